"""Fit an archive once, to forecast other data later."""

import dataclasses
import functools
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from jaxpost._io.columns import Columns
from jaxpost._io.inference import Needs
from jaxpost._io.opening import Data, open_source, with_roles
from jaxpost._io.source import InputError, Table
from jaxpost._io.times import single_time
from jaxpost._runtime.progress import Progress, Report
from jaxpost._status import has_result
from jaxpost.emos import _operation
from jaxpost.emos._model import Model as Regression
from jaxpost.emos._schemes import Scheme, scheme_name
from jaxpost.labelled._archive import computing, read_archive
from jaxpost.labelled._forecasts import check_label_names, named_counts, status_counts
from jaxpost.labelled._job import Job, Part
from jaxpost.labelled._method import Method, as_scheme
from jaxpost.labelled._model import Model, PendingModel, joined, last_verified, series_keys, station_keys
from jaxpost.labelled._outcome import run


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class _Train(Job):
    title = "fit"

    scheme: Scheme
    until: np.datetime64 | None
    path_start: np.datetime64 | None
    min_rows: int

    def run(self, table: Table, columns: Columns, report: Report) -> Part:
        archive, method = read_archive(table, columns, self.method, self.time_is_guessed), self.method
        cases, observed = archive.cases, ~np.isnan(archive.obs)
        if not observed.any():
            table.fail(f"{table.noun} {columns.obs!r} holds no obs, so there is nothing to fit.")
        until = cases.time[observed].max() if self.until is None else self.until
        with computing(table.workload):
            trained = _operation.train(
                Regression(method.fitted_family, method.loss, self.min_rows),
                self.scheme,
                archive.as_series(),
                until,
                self.path_start,
                functools.partial(report, scheme_name(self.scheme)),
            )
        series, stations = series_keys(archive), station_keys(archive)
        used = archive.complete & (cases.time <= until)
        index = cases.series[used], cases.station[used]
        model = Model(
            scheme=self.scheme,
            _method=method,
            _columns=archive.columns,
            _until=until,
            _series=series,
            _stations=stations,
            _mean_range=(archive.mean[used].min(initial=np.inf), archive.mean[used].max(initial=-np.inf)),
            _trained=trained,
            _verified=last_verified((len(series), len(stations)), index, cases.time[used]),
        )
        return Part(model=model)


def _whole_model(source: str, columns: Columns, min_rows: int, parts: list[Part]) -> Model:
    model = joined([part.model for part in parts if part.model is not None])
    if not has_result(model._trained.status).any():
        reasons = ", ".join(named_counts(status_counts(model._trained.status)).index)
        raise InputError(
            f"{source}: nothing could be fitted ({reasons}). Each lead and group needs {min_rows} complete "
            f"rows in its window up to {model._until}. Give a longer archive, or --pool in place of --by."
        )
    columns = dataclasses.replace(columns, date_order=columns.date_order or model._columns.date_order)
    return dataclasses.replace(
        model, _columns=columns, _masked=tuple(key for part in parts for key in part.masked)
    )


def fit(
    data: Data,
    *,
    obs: Hashable | None = None,
    time: Hashable | None = None,
    issue_time: Hashable | None = None,
    lead: Any = None,
    members: str | Sequence[Hashable] | None = None,
    member_id: Hashable | None = None,
    mean: Hashable | None = None,
    sd: Hashable | None = None,
    by: Hashable | Sequence[Hashable] = (),
    pool: Hashable | Sequence[Hashable] = (),
    scheme: str | Scheme = "adaptive",
    family: str = "normal",
    lower: float | None = None,
    upper: float | None = None,
    transform: str | None = None,
    loss: str = "log",
    start: Any = None,
    until: Any = None,
    min_rows: int = 10,
    missing: float | str | Sequence[float | str] = (),
    date_order: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    progress: Progress = False,
) -> Model | PendingModel:
    """Fit each lead and group as a hindcast would for the first forecast issued from `until` on.

    Args:
        until: later rows are ignored. By default, the last time that has an obs.
        start: where the path of `Regularized` begins. By default, at this forecast.

    The other arguments are those of `hindcast`. On Dask arrays, nothing is fitted until the model is used.
    """
    job = _Train(
        scheme=as_scheme(scheme),
        method=Method.checked(family, lower, upper, transform, loss),
        until=None if until is None else single_time(until, "--until"),
        path_start=None if start is None else single_time(start, "--from"),
        min_rows=min_rows,
    )
    columns = Columns(
        obs, time, lead, members, mean, sd, by, pool, missing, date_order, encoding, issue_time, member_id
    )
    opened = with_roles(open_source(data, columns, sheet), columns, Needs())
    check_label_names(opened.source, opened.columns)
    later = {}
    if opened.layout is not None and until is None:
        from jaxpost.labelled._grids.outcome import last_obs_time

        later["until"] = last_obs_time(opened.source, opened.layout)
    finish = functools.partial(_whole_model, opened.source.source, opened.columns, min_rows)
    model = run(job, opened, progress, later).reduced(finish)
    if isinstance(model, Model):
        return model
    return PendingModel(scheme=job.scheme, _method=job.method, _columns=opened.columns, _fitted=model)
