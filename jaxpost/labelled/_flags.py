"""The statuses and the warnings of a daily run that depend on what the model has seen."""

import jax
import numpy as np
import pandas as pd

from jaxpost._io.accumulations import warn_of_new_sums
from jaxpost._io.archive import Archive
from jaxpost._io.row_labels import RowLabels
from jaxpost._io.runs import is_other_hour
from jaxpost._io.source import listing
from jaxpost._status import Status, has_result
from jaxpost.calibration import Calibrated
from jaxpost.calibration._results import withheld
from jaxpost.labelled._ledger import Ledger
from jaxpost.labelled._model import Model

_DAY = np.timedelta64(1, "D")
_FURTHEST_FORECAST = 1.5  # from the middle of the training range, in its widths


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


def flagged(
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


def warn_of_rows(model: Model, archive: Archive, known: np.ndarray, is_far: np.ndarray) -> None:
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


def warn_of_results(archive: Archive, result: Calibrated, known: np.ndarray) -> None:
    if not known.any():  # where only some are new, their status says so
        doubt = "the model has no fit for the lead or group, so there is no forecast. Check the names."
        archive.table.warn(~known, doubt)
    if archive.predictors:  # `stale` would hide the status that says so
        # With a slope of 0 the raw forecast stands in, as after a dry spell, and no predictor is to blame.
        has_slope = np.asarray((result.coefficients or {}).get("b1", 1)) != 0
        doubt = "a predictor or the forecast is far outside its training range. Check its units."
        archive.table.warn(known & (result.status == Status.EXTRAPOLATED) & has_slope, doubt)
