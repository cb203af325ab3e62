"""Forecast new data with a fitted model."""

import dataclasses
from collections.abc import Hashable, Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxpost import scores
from jaxpost._io.accumulations import warn_of_new_sums
from jaxpost._io.archive import Archive, read_archive
from jaxpost._io.columns import Columns, as_tuple
from jaxpost._io.new_data import new_input
from jaxpost._io.observations.matches import Awaited
from jaxpost._io.opening import Data, open_all
from jaxpost._io.places import respelled
from jaxpost._io.row_labels import Key, RowLabels
from jaxpost._io.runs import is_other_hour
from jaxpost._io.source import InputError, Rows, listing
from jaxpost._numerics.arrays import check_made_by
from jaxpost._runtime.progress import Progress, Report
from jaxpost._status import Status, has_result
from jaxpost.calibration import Calibrated
from jaxpost.calibration._results import withheld
from jaxpost.labelled import _intake, _model
from jaxpost.labelled._forecasts import QUANTILES, Products, results_of, status_counts
from jaxpost.labelled._job import Job, Part, computing
from jaxpost.labelled._ledger import Ledger
from jaxpost.labelled._model import Model, PendingModel
from jaxpost.labelled._replay import DailyReplay
from jaxpost.labelled._results import Prediction
from jaxpost.labelled._run import run
from jaxpost.labelled._schemes import Entrant, as_calibrator
from jaxpost.labelled._screening import Reference, screened_against

_DAY = np.timedelta64(1, "D")
_FURTHEST_FORECAST = 1.5  # from the middle of the training range, in its widths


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


def _is_stale(model: Model, labels: RowLabels, verified: Ledger) -> np.ndarray:
    """Whether the last obs that the model had seen at a row's issue time was too old."""
    issue, calibrator = labels.time - labels.lead, model._calibrator
    if not calibrator._updates:
        age = issue - np.fmax.reduce(model._verified, 1)[labels.series]
        return age / _DAY > calibrator._stale_days
    width = len(model._stations)
    rows = pd.DataFrame({"group": labels.series * width + labels.station, "at": issue}).sort_values("at")
    group = verified.series.astype(np.int64) * width + verified.station
    errors = pd.DataFrame({"group": group, "at": verified.time, "latest": verified.time}).sort_values("at")
    latest = pd.merge_asof(rows, errors, on="at", by="group")["latest"].set_axis(rows.index)
    before = model._verified[labels.series, labels.station]
    return ~((issue - np.fmax(latest.sort_index().to_numpy(), before)) / _DAY <= calibrator._stale_days)


def _flagged(
    result: Calibrated, model: Model, labels: RowLabels, known: np.ndarray, verified: Ledger
) -> Calibrated:
    """With the statuses that depend on the model's age and on its groups. Each array is flat."""
    settled = np.fmax(np.fmax.reduce(model._verified, 1)[labels.series], model._trained_until)
    settled = settled.max() if model._calibrator.learns_across_series else settled
    fitted = model._summary.status[labels.series]
    flags = [
        (~known, Status.UNKNOWN_GROUP),
        (~has_result(result.status), result.status),
        (~has_result(fitted), fitted),
        (labels.time - np.maximum(labels.lead, np.timedelta64(1, "m")) < settled, Status.IN_SAMPLE),
        (result.status == Status.NEW_SITE, Status.NEW_SITE),
        (_is_stale(model, labels, verified), Status.STALE),
        (is_other_hour(model._columns.runs, labels.time, labels.lead), Status.EXTRAPOLATED),
    ]
    status = np.select([where for where, _ in flags], [flag for _, flag in flags], result.status)
    return withheld(result, status)._replace(
        training_rows=np.where(known, model._summary.rows[labels.series], 0),
        coefficients=jax.tree.map(lambda values: np.where(known, values, np.nan), result.coefficients),
    )


def _warn_of_rows(model: Model, archive: Archive, known: np.ndarray, is_far: np.ndarray) -> None:
    labels, (least, most), warn = archive.labels, model._mean_range, archive.table.warn
    is_outside = np.abs(archive.mean - (least + most) / 2) > _FURTHEST_FORECAST * (most - least)
    warn(
        is_outside,
        "the forecast is far outside all that the model was fitted on. Check its units, such as kelvin.",
    )
    if model._has_own_periods:
        warn_of_new_sums(archive)
    hours = listing(f"{hour:02}" for each in model._columns.runs or () for hour in each)
    warn(
        known & is_other_hour(model._columns.runs, labels.time, labels.lead),
        f"the run is of an hour that the model has not seen. It was fitted on {hours} UTC, and the nearest "
        "of those stands in. Fit again with such runs.",
    )
    warn(
        is_far & ~archive.misdated,
        f"the time is years after the model's last obs, at {model._until}, so no obs is taken in. Mend the "
        "date, or fit again.",
    )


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
        _warn_of_rows(model, archive, known, is_far & ~np.isnan(obs))
        archive = self._screened(model, archive, numbers >= 0)
        has_fit = known & has_result(model._summary.status)[labels.series]
        has_fit &= ~is_other_hour(columns.runs, labels.time, labels.lead)
        merged = _intake.merged(model, archive, has_fit, archive.misdated | is_far)
        with computing(table.workload, len(archive.predictors)):
            replay = DailyReplay(model, archive, merged, numbers, self.positions)
            result = replay.forecasts(entrant.calibrator)
            if entrant.calibrator._serves_new_sites:
                known = known | (replay.is_located & np.isin(labels.lead.view(np.int64), self.model._leads))
            if not known.any():  # where only some are new, their status says so
                doubt = (
                    "the model has no fit for the lead or group, so there is no forecast. Check the names."
                )
                archive.table.warn(~known, doubt)
            if archive.predictors:  # `stale` would hide the status that says so
                doubt = "a predictor or the forecast is far outside its training range. Check its units."
                stands_in = (result.coefficients or {}).get(
                    "b1", 1
                ) == 0  # the raw forecast, after a dry spell
                archive.table.warn(
                    known & (result.status == Status.EXTRAPOLATED) & ~np.asarray(stands_in), doubt
                )
            result = _flagged(
                result, model, labels, known, merged.rows.take(np.flatnonzero(merged.rows.has_obs))
            )
            raw_crps = obs if np.isnan(obs).all() else np.asarray(scores.crps(obs, archive.raw))
            results, _ = results_of(obs, raw_crps, result, entrant.method, self.products)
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
    job = _Apply(
        method=model._method, products=products, entrants=entrants, keep_gross_errors=keep_gross_errors
    )
    outcome = run(
        job, opened, progress, {"model": model._fitted if isinstance(model, PendingModel) else model}
    )
    result = Prediction(outcome, model, _intake.counted(fates))
    if strict and result._without_forecast:
        raise InputError(f"{opened.source.source}: {result._without_forecast} rows have no forecast.")
    return result
