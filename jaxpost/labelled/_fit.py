"""Fit an archive once, to forecast other data later."""

import dataclasses
import functools
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from jaxpost._io.accumulations import has_own_periods
from jaxpost._io.archive import Archive
from jaxpost._io.columns import Columns
from jaxpost._io.method import Method
from jaxpost._io.opening import Data, open_input
from jaxpost._io.options import input_options
from jaxpost._io.source import InputError, Rows
from jaxpost._io.times import single_time
from jaxpost._runtime.progress import Progress, Report, silent
from jaxpost._scenarios.history import History
from jaxpost._scenarios.lessons import FEWEST_RUNS, of_all_blocks, with_errors
from jaxpost._status import has_result
from jaxpost.calibration import Calibrated, Cases
from jaxpost.labelled._computing import computing
from jaxpost.labelled._first_pass import with_lessons
from jaxpost.labelled._forecasts import check_names, named_counts, status_counts
from jaxpost.labelled._job import Job, Part
from jaxpost.labelled._joining import Joining, Learnt, check_join, earlier_scores, planned
from jaxpost.labelled._ledger import OPEN_TO_CORRECTION, Ledger
from jaxpost.labelled._model import (
    Model,
    PendingModel,
    joined,
    last_verified,
    series_keys,
    station_keys,
    with_sites,
)
from jaxpost.labelled._run import rooted_predictors, run
from jaxpost.labelled._run_rows import runs_of
from jaxpost.labelled._schemes import Entrant, as_calibrator, as_scheme
from jaxpost.labelled._screening import screened
from jaxpost.labelled._sites import Sites, warn_if_coords_are_lost
from jaxpost.labelled._states import on_host


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class _Train(Job):
    title = "fit"

    scheme: Any
    until: np.datetime64 | None
    path_start: np.datetime64 | None

    def _checked(self, table: Rows, columns: Columns) -> tuple[Archive, np.datetime64, dict[str, np.ndarray]]:
        """The archive without its gross errors, the time of its last obs, and what is usual in it."""
        archive = self.read(table, columns)
        observed = ~np.isnan(archive.obs) & ~archive.misdated
        if not observed.any():
            table.fail(f"{table.noun} {columns.obs!r} holds no obs, so there is nothing to fit.")
        until = archive.labels.time[observed].max() if self.until is None else self.until
        if self.keep_gross_errors:
            return archive, until, {}
        archive, usual = screened(archive, self.method, until)
        return archive, until, usual._asdict()

    def _history(self, archive: Archive, cases: Cases, until: np.datetime64, report: Report) -> History:
        ((name, (calibrator, *_)),) = self.entrants.items()

        def replay(cases: Cases, start: Any) -> Calibrated:
            return calibrator._checked_hindcast(cases, start, lambda _, done: report(f"{name}'s past", done))

        return History(
            runs_of(archive), earlier_scores(archive, cases, replay, until + np.timedelta64(1, "m"))
        )

    def histories(self, table: Rows, columns: Columns) -> dict[str, History]:
        ((name, (calibrator, *_)),), (archive, until, _) = (
            self.entrants.items(),
            self._checked(table, columns),
        )
        with computing(table.workload, len(archive.predictors)):
            return {name: self._history(archive, archive.as_cases(calibrator._needs_members), until, silent)}

    def _learnt(self, name: str, source: str, history: History | None) -> Learnt | None:
        if self.joining is None:
            return None
        lessons = self.joining.lessons_of(name, source, history)
        if self.joining.learns and not lessons:
            raise InputError(
                f"{source}: --join learns from {FEWEST_RUNS} runs or more that have obs and were forecast "
                "from their own past, and there are fewer. Give a longer archive."
            )
        if history is not None:
            lessons = tuple(with_errors(each, history) for each in lessons)
        return self.joining.join._replace(lessons=lessons)

    def run(self, table: Rows, columns: Columns, report: Report) -> Part:
        ((name, (calibrator, *_)),) = self.entrants.items()
        archive, until, reference = self._checked(table, columns)
        labels = archive.labels
        with computing(table.workload, len(archive.predictors)):
            cases, sites = archive.as_cases(calibrator._needs_members), Sites()
            if calibrator.learns_across_series:
                cases, sites = with_sites(cases, archive, self.positions)
            state = calibrator._train(cases, until, self.path_start, functools.partial(report, name))
            summary = calibrator._summary(state, cases, until)
            needs_history = self.joining is not None and self.joining.needs_history
            history = self._history(archive, cases, until, report) if needs_history else None
        series, stations = series_keys(archive), station_keys(archive)
        state = calibrator._for_stations(state, np.arange(len(stations)))
        used = archive.complete & (labels.time <= until)
        index = labels.series[used], labels.station[used]
        verified = last_verified((len(series), len(stations)), index, labels.time[used])
        rows = Ledger.of(archive, calibrator._needs_members)
        is_awaited = (
            rows.has_forecast & ~rows.has_obs & ~archive.misdated & (rows.time > until - OPEN_TO_CORRECTION)
        )
        is_awaited &= ~(rows.time <= verified[rows.series, rows.station])
        model = Model(
            scheme=self.scheme,
            _method=self.method,
            _columns=archive.columns,
            _rooted=self.rooted,
            _until=until,
            _series=series,
            _stations=stations,
            _mean_range=(archive.mean[used].min(initial=np.inf), archive.mean[used].max(initial=-np.inf)),
            _state=on_host(state, calibrator, len(series)),
            _summary=summary,
            _verified=verified,
            _trained_until=until,
            _has_own_periods=has_own_periods(archive),
            _reference=reference,
            _sites=sites,
            _join=self._learnt(name, table.source, history),
            _ledger=rows.take(np.flatnonzero(is_awaited)) if calibrator._updates else None,
        )
        return Part(model=model)


def _whole_model(source: str, columns: Columns, min_rows: int, parts: list[Part]) -> Model:
    models = [part.model for part in parts if part.model is not None]
    model = joined(models)
    if model._join is not None:
        lessons = of_all_blocks([each._join.lessons for each in models if each._join is not None])
        model = dataclasses.replace(model, _join=model._join._replace(lessons=lessons))
    if not has_result(model._summary.status).any():
        reasons = ", ".join(named_counts(status_counts(model._summary.status)).index)
        raise InputError(
            f"{source}: nothing could be fitted ({reasons}). Each lead and group needs {min_rows} complete "
            f"rows in its window up to {model._until}. Give a longer archive, or --pool in place of --by."
        )
    order = columns.date_order or model._columns.date_order
    columns = dataclasses.replace(columns, date_order=order, runs=model._columns.runs)
    return dataclasses.replace(
        model, _columns=columns, _masked=tuple(key for part in parts for key in part.masked)
    )


def fit(
    data: Data,
    *,
    observations: "Data | None" = None,
    obs: Hashable | None = None,
    time: Hashable | None = None,
    issue_time: Hashable | None = None,
    lead: Any = None,
    members: str | Sequence[Hashable] | None = None,
    member_id: Hashable | None = None,
    mean: Hashable | None = None,
    sd: Hashable | None = None,
    forecast: Hashable | None = None,
    predictors: str | Sequence[Hashable] = (),
    other_members: str | Sequence[str | Sequence[Hashable]] = (),
    by: Hashable | Sequence[Hashable] = (),
    pool: Hashable | Sequence[Hashable] = (),
    scheme: Any = "adaptive",
    family: Any = "normal",
    lower: float | None = None,
    upper: float | None = None,
    transform: str | None = None,
    loss: str = "log",
    start: Any = None,
    until: Any = None,
    join: str | None = None,
    min_rows: int = 10,
    seed: int = 0,
    keep_gross_errors: bool = False,
    coords: str | Sequence[Hashable] | None = None,
    missing: float | str | Sequence[float | str] = (),
    date_order: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    progress: Progress = False,
) -> Model | PendingModel:
    """Fit each lead and group as a hindcast would for the first forecast issued from `until` on.

    Args:
        scheme: one of those that `hindcast` takes.
        until: later rows are ignored. By default, the last time that has an obs.
        start: where the path of `Regularized` begins. By default, at this forecast.
        join: learn this join from forecasts of the archive's last two years, for the members of `predict`.

    The other arguments are those of `hindcast`. On Dask arrays, nothing is fitted until the model is used.
    """
    options, method = input_options("fit", locals()), Method.checked(family, lower, upper, transform, loss)
    scheme = as_scheme(scheme, method, min_rows, seed)
    calibrator = as_calibrator(scheme, method, min_rows)
    check_join(join)
    last = None if until is None else single_time(until, "--until")
    path_start = None if start is None else single_time(start, "--from")
    opened = open_input(data, options, for_model=True)
    warn_if_coords_are_lost(coords, opened, [calibrator])
    entrant = Entrant.of(calibrator, method, opened.columns)
    check_names(opened.source, opened.columns, [entrant])
    plan = planned(join, opened)
    job = _Train(
        joining=None if plan is None else Joining.of(plan, opened, seed, 0),
        scheme=scheme,
        method=method,
        entrants={calibrator._title: entrant},
        until=last,
        path_start=path_start,
        keep_gross_errors=keep_gross_errors,
    )
    later = {"rooted": rooted_predictors(opened, method, last)}
    if opened.layout is not None and until is None:
        from jaxpost.labelled._grids.survey import last_obs_time

        later["until"] = last_obs_time(opened.source, opened.layout)
    finish = functools.partial(_whole_model, opened.source.source, opened.columns, calibrator.min_rows)
    model = run(job, opened, progress, with_lessons(job, opened, progress, later)).reduced(finish)
    if isinstance(model, Model):
        return model
    return PendingModel(scheme=scheme, _method=method, _columns=opened.columns, _join=plan, _fitted=model)
