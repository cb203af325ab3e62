"""Forecast new data with a fitted model."""

import dataclasses
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from jaxpost import scores
from jaxpost._io.archive import Archive, read_archive
from jaxpost._io.columns import Columns, as_tuple
from jaxpost._io.new_data import new_input
from jaxpost._io.observations.matches import Awaited
from jaxpost._io.opening import Data, open_all
from jaxpost._io.places import respelled
from jaxpost._io.row_labels import Key
from jaxpost._io.runs import is_other_hour
from jaxpost._io.source import InputError, Rows
from jaxpost._numerics.arrays import check_made_by
from jaxpost._runtime.progress import Progress, Report
from jaxpost._status import has_result
from jaxpost.labelled import _intake, _model
from jaxpost.labelled._computing import computing
from jaxpost.labelled._flags import flagged, warn_of_results, warn_of_rows
from jaxpost.labelled._forecasts import QUANTILES, Products, results_of, status_counts
from jaxpost.labelled._job import Job, Part
from jaxpost.labelled._joining import Guide, Joining, Learnt, check_join, check_raw_members
from jaxpost.labelled._model import Model, PendingModel
from jaxpost.labelled._raw_summary import raw_summary
from jaxpost.labelled._replay import DailyReplay
from jaxpost.labelled._results import Prediction
from jaxpost.labelled._run import run
from jaxpost.labelled._run_rows import row_places, runs_of
from jaxpost.labelled._schemes import Entrant, as_calibrator
from jaxpost.labelled._screening import Reference, screened_against


def _for_archive(model: Model, archive: Archive) -> tuple[Model, Archive]:
    """The model with the archive's series, and the archive with the model's numbers for its stations."""
    stations = respelled(_model.station_keys(archive), model._stations, model._columns.pool)
    series = respelled(_model.series_keys(archive), model._series, model._key_names)
    if model._calibrator.learns_across_series:  # the obs of the others count too
        series = list(dict.fromkeys([*series, *model._series]))
    numbers = {key: number for number, key in enumerate(dict.fromkeys([*model._stations, *stations]))}
    model = _model.with_stations(_model.with_series(model, series), list(numbers))
    station = np.array([numbers[key] for key in stations])[archive.labels.station]
    return model, dataclasses.replace(archive, labels=archive.labels._replace(station=station))


def _place_keys(model: Model, archive: Archive) -> list[Key]:
    """The names of the archive's places, as the model spells them. Both come from `_for_archive`."""
    labels = archive.labels
    first = row_places(labels, archive.columns.groups)[0]
    return [
        _model.by_names(model._series[series], model._columns) + model._stations[station]
        for series, station in zip(labels.series[first], labels.station[first], strict=True)
    ]


def _join_for(model: Model | PendingModel, kind: str | None, members: int) -> Learnt | None:
    """With no `kind`, members take the join that the model was fitted with."""
    check_join(kind, members)
    if kind == "ecc":
        return Learnt(kind, None)
    if kind is not None and (model._join is None or model._join.kind != kind):
        raise InputError(f"--join {kind} is learnt from past errors. Fit the model again with --join {kind}.")
    return model._join._replace(lessons=()) if model._join is not None and members > 1 else None


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class _Apply(Job):
    title = "predict"
    trains = False
    forecasts = True

    model: Any = None

    @property
    def skipped(self) -> frozenset[Key]:
        return self.model._masked_cells

    def _screened(self, model: Model, archive: Archive, has_fit: np.ndarray) -> Archive:
        if self.keep_gross_errors or not model._reference:
            return archive
        usual = {
            name: np.where(has_fit.reshape(-1, *[1] * (each.ndim - 1)), each, np.nan)
            for name, each in model._reference.items()
        }
        return screened_against(archive, self.method, Reference(**usual))

    def run(self, table: Rows, columns: Columns, report: Report) -> Part:
        ((name, entrant),) = self.entrants.items()
        columns = dataclasses.replace(columns, runs=self.model._columns.runs)
        archive = read_archive(table, columns, self.method, rooted=self.model._rooted)
        model, archive = _for_archive(self.model, archive)
        labels, numbers = archive.labels, self.model._find(model._series)
        obs = archive.obs.copy()  # it outlives the call, and may be the caller's own memory
        rows, known = self.rows_wanted(table, labels.time), numbers[labels.series] >= 0
        is_far = _intake.is_beyond_a_pause(model, labels.time)
        warn_of_rows(model, archive, known, is_far & ~np.isnan(obs))
        archive = self._screened(model, archive, numbers >= 0)
        has_fit = known & has_result(model._summary.status)[labels.series]
        has_fit &= ~is_other_hour(columns.runs, labels.time, labels.lead)
        merged = _intake.merged(model, archive, has_fit, archive.misdated | is_far)
        with computing(table.workload, len(archive.predictors)):
            replay = DailyReplay(model, archive, merged, numbers, self.positions)
            result = replay.forecasts(entrant.calibrator)
            if entrant.calibrator._serves_new_sites:
                known = known | (replay.is_located & np.isin(labels.lead.view(np.int64), self.model._leads))
            warn_of_results(archive, result, known)
            result = flagged(
                result, model, labels, known, merged.rows.take(np.flatnonzero(merged.rows.has_obs))
            )
            raw_crps = obs if np.isnan(obs).all() else np.asarray(scores.crps(obs, archive.raw))
            results, _ = results_of(obs, raw_crps, result, entrant.method, self.products)
            results |= raw_summary(archive, rows, self.products)
            if self.joining is not None:
                lessons = () if model._join is None else model._join.lessons
                guide = Guide(archive.members, lessons, positions=self.positions)
                self.joining.reorder(results, runs_of(archive, _place_keys(model, archive)), guide)
            updated = replay.updated() if entrant.calibrator._updates else None
        statuses = {name: status_counts(results["status"])}
        return Part(
            rows, labels.frame, {name: results}, statuses, model=updated, fates=_intake.counted(merged.fates)
        )


def predict(
    model: Model | PendingModel,
    data: Data,
    *,
    observations: "Data | None" = None,
    quantiles: Sequence[float] = QUANTILES,
    thresholds: Sequence[float] = (),
    ensemble: int = 0,
    join: str | None = None,
    seed: int = 0,
    explain: bool = False,
    strict: bool = False,
    keep_gross_errors: bool = False,
    coords: str | Sequence[Hashable] | None = None,
    missing: float | str | Sequence[float | str] = (),
    date_order: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    progress: Progress = False,
) -> Prediction:
    """Forecast each row of a table or grid that has the columns of the model's own. It needs no obs.

    Groups are matched by name, and values are converted to the model's units. Obs update the running errors
    of `Adaptive`, for the forecasts issued after them, and go to the `update` of a calibrator that has one.
    They may come late, twice or corrected. A member or a predictor that the data lack counts as missing,
    with a warning.

    Args:
        model: What `fit` returned, or the `model` of the last run's result.
        data: The new forecasts, in any form that `hindcast` takes.
        observations: Obs for those forecasts, and for any that the model issued in earlier runs.
        quantiles: Give the quantile at each of these probabilities.
        thresholds: Give the probability of exceeding each.
        ensemble: Give this many calibrated members, the quantiles at even steps of probability.
        join: "gaussian", "schaake" or "ecc" orders the members, so that each is one scenario across the
            leads and places of a run. By default, the join that the model was fitted with, if any.
        seed: That of the join. The same seed and run give the same scenarios.
        explain: Give columns `why_…`, which say what each input added to the raw forecast.
        strict: Raise an error if a row has no forecast.
        keep_gross_errors: Take every value as it is, without the check for gross errors.
        coords, missing, date_order, encoding: Beyond those that the model was fitted with.
        sheet, progress: As in `hindcast`.

    Returns:
        The forecasts, their statuses, what became of the obs, and the updated model.

    Raises:
        InputError: If the data cannot be used or, with `strict`, if a row has no forecast.
    """
    check_made_by("model", model, Model | PendingModel, "labelled.fit")
    products, known = Products(as_tuple(quantiles), as_tuple(thresholds), ensemble), model._columns
    plan = _join_for(model, join, ensemble)
    columns = dataclasses.replace(
        known,
        missing=(*known.missing, *as_tuple(missing)),
        date_order=date_order or known.date_order,
        encoding=encoding or known.encoding,
    )
    given = open_all(data, observations, columns, sheet)
    if coords is not None:
        given = given._replace(columns=dataclasses.replace(columns, coords=coords))
    awaited = Awaited([], np.zeros(0, int), np.zeros(0, "datetime64[m]"))
    if given.observations is not None:
        awaited = _intake.awaited_by(model := model.compute())
    opened, fates = new_input(given, awaited), np.zeros(0, int)
    if given.observations is not None and opened.awaited_obs is not None:
        source = given.observations.source
        model, fates = _intake.with_awaited_obs(
            model.compute(), source, opened.awaited_obs, not keep_gross_errors
        )
    entrant = Entrant.of(as_calibrator(model.scheme, model._method), model._method, known, explain)
    entrants = {entrant.calibrator._title: entrant}
    check_raw_members(plan and plan.kind, opened)
    job = _Apply(
        method=model._method,
        products=dataclasses.replace(products, are_joined=plan is not None),
        entrants=entrants,
        keep_gross_errors=keep_gross_errors,
        joining=None if plan is None else Joining.of(plan, opened, seed, ensemble),
    )
    outcome = run(
        job, opened, progress, {"model": model._fitted if isinstance(model, PendingModel) else model}
    )
    result = Prediction(outcome, model, _intake.counted(fates))
    if strict and result._without_forecast:
        raise InputError(f"{opened.source.source}: {result._without_forecast} rows have no forecast.")
    return result
