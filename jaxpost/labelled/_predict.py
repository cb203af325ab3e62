"""Forecast new data with a fitted model."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxpost import scores
from jaxpost._io.columns import Columns, as_tuple
from jaxpost._io.inference import Needs
from jaxpost._io.opening import Data, open_source, with_roles
from jaxpost._io.rows import RowLabels
from jaxpost._io.source import Table, listing
from jaxpost._numerics.arrays import check_made_by
from jaxpost._runtime.progress import Progress, Report
from jaxpost._status import Status, has_result
from jaxpost.emos import Hindcast, _operation
from jaxpost.emos._schemes import Adaptive, scheme_name
from jaxpost.labelled import _model
from jaxpost.labelled._archive import Archive, computing, read_archive
from jaxpost.labelled._describe import take_rows
from jaxpost.labelled._forecasts import QUANTILES, Products, results_of, status_counts
from jaxpost.labelled._job import Job, Part
from jaxpost.labelled._model import Key, Model, PendingModel
from jaxpost.labelled._outcome import rows_from, run
from jaxpost.labelled._results import Prediction

_ERRORS_GO_STALE = np.timedelta64(7, "D")


def _for_archive(model: Model, archive: Archive) -> tuple[Model, Archive]:
    """The model with the archive's series, and the archive with the model's numbers for its stations."""
    stations = _model.station_keys(archive)
    numbers = {key: number for number, key in enumerate(dict.fromkeys([*model._stations, *stations]))}
    model = _model.with_stations(_model.with_series(model, _model.series_keys(archive)), list(numbers))
    station = np.array([numbers[key] for key in stations])[archive.cases.station]
    return model, dataclasses.replace(archive, cases=archive.cases._replace(station=station))


def _is_stale(model: Model, cases: RowLabels, fresh: np.ndarray) -> np.ndarray:
    issue = cases.time - cases.lead
    if not isinstance(model.scheme, Adaptive):
        age = issue - np.fmax.reduce(model._verified, 1)[cases.series]
        return age / np.timedelta64(1, "D") > model.scheme.days
    rows = pd.DataFrame({"series": cases.series, "station": cases.station, "at": issue})
    errors = rows.assign(at=cases.time, latest=cases.time)[fresh].sort_values("at")
    rows = rows.sort_values("at")
    latest = pd.merge_asof(rows, errors, on="at", by=["series", "station"])["latest"].set_axis(rows.index)
    before = model._verified[cases.series, cases.station]
    return ~(issue - np.fmax(latest.sort_index().to_numpy(), before) <= _ERRORS_GO_STALE)


def _faded(model: Model, until: np.datetime64) -> np.ndarray:
    days = (until - model._until) / np.timedelta64(1, "D")
    return _operation.faded(model._method.fitted_family, model.scheme, model._trained.memory.sums, days)


def _carried_on(model: Model, cases: RowLabels, fresh: np.ndarray, sums: Any) -> Model:
    until, index = cases.time[fresh].max(initial=model._until), (cases.series[fresh], cases.station[fresh])
    verified = np.fmax(model._verified, _model.last_verified(model._verified.shape, index, cases.time[fresh]))
    return _model.with_sums(model, _faded(model, until) + np.asarray(sums), _until=until, _verified=verified)


def _updated(whole: Model | PendingModel, parts: list[Part]) -> Model:
    """Each part holds the model of its own series, carried on to its own last obs."""
    model, pieces = whole.compute(), [part.model for part in parts if part.model is not None]
    if not pieces:
        return model
    stations, until = _model.all_stations([model, *pieces]), max(piece._until for piece in pieces)
    model = _model.with_stations(model, stations)
    sums, verified = _faded(model, until), model._verified.copy()
    for piece in (_model.with_stations(each, stations) for each in pieces):
        index = whole.compute()._find(piece._series)
        known = index >= 0
        sums[index[known]], verified[index[known]] = _faded(piece, until)[known], piece._verified[known]
    return _model.with_sums(model, sums, _until=until, _verified=verified)


def _flagged(replay: Hindcast, known: np.ndarray, stale: np.ndarray, in_sample: np.ndarray) -> Hindcast:
    flag = np.where(in_sample, Status.IN_SAMPLE, np.where(stale, Status.STALE, replay.status))
    status = np.where(known, np.where(has_result(replay.status), flag, replay.status), Status.UNKNOWN_GROUP)
    return dataclasses.replace(replay, status=status, n=np.where(known, replay.n, 0))  # type: ignore[arg-type]


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class _Apply(Job):
    title = "predict"
    trains = False

    name: str
    model: Any = None

    @property
    def names(self) -> list[str]:
        return [self.name]

    @property
    def skipped(self) -> frozenset[Key]:
        return self.model._masked_cells

    def run(self, table: Table, columns: Columns, report: Report) -> Part:
        model, archive = _for_archive(self.model, read_archive(table, columns, self.method))
        cases, (least, most) = archive.cases, model._mean_range
        obs = archive.obs.copy()  # it outlives the call, and may be the caller's own memory
        rows, known = rows_from(table, cases.time, self), self.model._find(model._series)[cases.series] >= 0
        archive.table.warn(
            np.abs(archive.mean - (least + most) / 2) > 3 * (most - least),
            "the forecast is far outside all that the model was fitted on. Check its units, such as kelvin.",
        )
        fresh = known & archive.complete & ~(cases.time <= model._verified[cases.series, cases.station])
        in_sample = cases.time - np.maximum(cases.lead, np.timedelta64(1, "m")) < model._until
        with computing(table.workload):
            replay, sums = _operation.apply(
                self.method.fitted_family,
                model.scheme,
                model._trained,
                archive.as_series(fresh),
                model._until,
            )
            replay = take_rows(replay, (cases.series, archive.slot))
            replay = _flagged(replay, known, _is_stale(model, cases, fresh), in_sample)
            raw_crps = obs if np.isnan(obs).all() else np.asarray(scores.crps(obs, archive.raw))
            results, _ = results_of(obs, raw_crps, replay, self.method, self.products)
        statuses = {self.name: status_counts(results["status"])}
        updated = None if sums is None else _carried_on(model, cases, fresh, sums)
        return Part(rows, cases.labels, {self.name: results}, statuses, model=updated)


def predict(
    model: Model | PendingModel,
    data: Data,
    *,
    quantiles: Sequence[float] = QUANTILES,
    thresholds: Sequence[float] = (),
    ensemble: int = 0,
    missing: float | str | Sequence[float | str] = (),
    date_order: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    progress: Progress = False,
) -> Prediction:
    """Forecast each row of a table or grid that has the columns of the model's own. It needs no obs.

    Groups are matched by name. Rows with an obs update the running errors of `Adaptive`, for the
    forecasts issued after them.

    Args:
        thresholds: give the probability of exceeding each.
        ensemble: give this many calibrated members, the quantiles at even steps of probability.
        missing, date_order, encoding: beyond those that the model was fitted with.
        sheet, progress: as in `hindcast`.
    """
    check_made_by("model", model, Model | PendingModel, "labelled.fit")
    products, known = Products(as_tuple(quantiles), as_tuple(thresholds), ensemble), model._columns
    columns = dataclasses.replace(
        known,
        missing=(*known.missing, *as_tuple(missing)),
        date_order=date_order or known.date_order,
        encoding=encoding or known.encoding,
    )
    opened = with_roles(open_source(data, columns, sheet), columns, Needs(obs=False, guess=False))
    if further := opened.columns.by[len(known.by) :] + opened.columns.pool[len(known.pool) :]:
        opened.source.fail(
            f"the model was not fitted by {listing(further)}. Select one value of it, or fit again."
        )
    job = _Apply(method=model._method, products=products, name=scheme_name(model.scheme))
    outcome = run(
        job, opened, progress, {"model": model._fitted if isinstance(model, PendingModel) else model}
    )
    return Prediction(outcome, functools.partial(_updated, model))
