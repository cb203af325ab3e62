"""Forecast new data with a fitted model."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxpost import scores
from jaxpost._io.archive import Archive, read_archive
from jaxpost._io.columns import Columns, as_tuple
from jaxpost._io.inference import Needs
from jaxpost._io.opening import Data, open_source, with_roles
from jaxpost._io.row_labels import Key, RowLabels
from jaxpost._io.source import Rows, listing
from jaxpost._numerics.arrays import check_made_by
from jaxpost._runtime.progress import Progress, Report
from jaxpost._status import Status, has_result
from jaxpost.calibration import Calibrated
from jaxpost.calibration._results import withheld
from jaxpost.labelled import _model
from jaxpost.labelled._describe import take_rows
from jaxpost.labelled._forecasts import QUANTILES, Products, results_of, status_counts
from jaxpost.labelled._job import Job, Part, computing
from jaxpost.labelled._model import Model, PendingModel
from jaxpost.labelled._results import Prediction
from jaxpost.labelled._run import run
from jaxpost.labelled._schemes import Entrant, as_calibrator
from jaxpost.labelled._states import on_host

_DAY = np.timedelta64(1, "D")


def _for_archive(model: Model, archive: Archive) -> tuple[Model, Archive]:
    """The model with the archive's series, and the archive with the model's numbers for its stations."""
    stations = _model.station_keys(archive)
    numbers = {key: number for number, key in enumerate(dict.fromkeys([*model._stations, *stations]))}
    model = _model.with_stations(_model.with_series(model, _model.series_keys(archive)), list(numbers))
    station = np.array([numbers[key] for key in stations])[archive.labels.station]
    return model, dataclasses.replace(archive, labels=archive.labels._replace(station=station))


def _is_stale(model: Model, labels: RowLabels, fresh: np.ndarray) -> np.ndarray:
    """Whether the last obs that the model had seen at a row's issue time was too old."""
    issue, calibrator = labels.time - labels.lead, model._calibrator
    if not calibrator._updates:
        age = issue - np.fmax.reduce(model._verified, 1)[labels.series]
        return age / _DAY > calibrator._stale_days
    rows = pd.DataFrame({"series": labels.series, "station": labels.station, "at": issue})
    errors = rows.assign(at=labels.time, latest=labels.time)[fresh].sort_values("at")
    rows = rows.sort_values("at")
    latest = pd.merge_asof(rows, errors, on="at", by=["series", "station"])["latest"].set_axis(rows.index)
    before = model._verified[labels.series, labels.station]
    return ~((issue - np.fmax(latest.sort_index().to_numpy(), before)) / _DAY <= calibrator._stale_days)


def _carried_on(model: Model, labels: RowLabels, fresh: np.ndarray, state: Any) -> Model:
    """With the `state` that has taken in the `fresh` obs."""
    time, index = labels.time[fresh], (labels.series[fresh], labels.station[fresh])
    return dataclasses.replace(
        model,
        _state=on_host(state, model._calibrator, len(model._series)),
        _until=time.max(initial=model._until),
        _verified=np.fmax(model._verified, _model.last_verified(model._verified.shape, index, time)),
    )


def _updated(whole: Model | PendingModel, parts: list[Part]) -> Model:
    return _model.overwritten(whole.compute(), [part.model for part in parts if part.model is not None])


def _flagged(
    result: Calibrated, model: Model, labels: RowLabels, known: np.ndarray, fresh: np.ndarray
) -> Calibrated:
    """With the statuses that depend on the model's age and on its groups. Each array is flat."""
    in_sample = labels.time - np.maximum(labels.lead, np.timedelta64(1, "m")) < model._until
    fitted = model._summary.status[labels.series]
    status = np.select(
        [~known, ~has_result(result.status), ~has_result(fitted), in_sample, _is_stale(model, labels, fresh)],
        [Status.UNKNOWN_GROUP, result.status, fitted, Status.IN_SAMPLE, Status.STALE],
        result.status,
    )
    return withheld(result, status)._replace(
        training_rows=np.where(known, model._summary.rows[labels.series], 0),
        coefficients=jax.tree.map(lambda values: np.where(known, values, np.nan), result.coefficients),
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

    def run(self, table: Rows, columns: Columns, report: Report) -> Part:
        ((name, entrant),) = self.entrants.items()
        archive = read_archive(table, columns, self.method, rooted=self.model._rooted)
        (model, archive), calibrator = _for_archive(self.model, archive), entrant.calibrator
        labels, (least, most), numbers = archive.labels, model._mean_range, self.model._find(model._series)
        obs = archive.obs.copy()  # it outlives the call, and may be the caller's own memory
        rows, known = self.rows_wanted(table, labels.time), numbers[labels.series] >= 0
        archive.table.warn(
            np.abs(archive.mean - (least + most) / 2) > 3 * (most - least),
            "the forecast is far outside all that the model was fitted on. Check its units, such as kelvin.",
        )
        fresh = known & archive.complete & ~(labels.time <= model._verified[labels.series, labels.station])
        with computing(table.workload, len(archive.predictors)):
            cases = archive.as_cases(calibrator._needs_members, fresh)._replace(series=np.maximum(numbers, 0))
            result, state = calibrator._follow(model._state, cases)
            result = take_rows(result, (labels.series, archive.slot))
            if archive.predictors:  # `stale` would hide the status that says so
                doubt = "a predictor or the forecast is far outside its training range. Check its units."
                archive.table.warn(known & (result.status == Status.EXTRAPOLATED), doubt)
            result = _flagged(result, model, labels, known, fresh)
            raw_crps = obs if np.isnan(obs).all() else np.asarray(scores.crps(obs, archive.raw))
            results, _ = results_of(obs, raw_crps, result, entrant.method, self.products)
        updated = _carried_on(model, labels, fresh, state) if calibrator._updates else None
        return Part(
            rows, labels.frame, {name: results}, {name: status_counts(results["status"])}, model=updated
        )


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
    forecasts issued after them, and go to the `update` of a calibrator that has one. A predictor
    that the data lack counts as missing, with a warning.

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
    entrant = Entrant.of(as_calibrator(model.scheme, model._method), model._method, known)
    job = _Apply(method=model._method, products=products, entrants={entrant.calibrator._title: entrant})
    outcome = run(
        job, opened, progress, {"model": model._fitted if isinstance(model, PendingModel) else model}
    )
    return Prediction(outcome, functools.partial(_updated, model))
