"""Run one part of a blend on cases whose series may be others than those it was fitted on."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxpost._runtime.records import saved_as
from jaxpost._status import Status, has_result
from jaxpost.calibration import Calibrated, Calibrator, Cases
from jaxpost.calibration._results import padded_to


@saved_as("blend_part")
class FittedPart(NamedTuple):
    state: Any
    status: np.ndarray
    """Like `rows`, of each series' fit."""
    rows: np.ndarray


def fitted(part: Calibrator, cases: Cases, until: np.datetime64, start: Any) -> FittedPart:
    state = part._train(cases, until, start, None)
    return FittedPart(state, *map(np.asarray, part._summary(state, cases, until)[:2]))


def _put(whole: np.ndarray, index: np.ndarray, rows: Any) -> np.ndarray:
    tail = tuple(map(max, whole.shape[1:], np.shape(rows)[1:]))
    whole = padded_to(np.array(whole), (len(whole), *tail))
    whole[index[index >= 0]] = padded_to(np.asarray(rows), (len(index), *tail))[index >= 0]
    return whole


def followed(
    part: Calibrator, fit: FittedPart, cases: Cases, index: np.ndarray
) -> tuple[Calibrated, FittedPart]:
    """As `Calibrator._follow`. `index` is where each series of the cases is among those fitted, or −1."""
    if part.learns_across_series:
        result, state = part._follow(fit.state, cases)
        status, rows = np.full(len(index), fit.status.min()), np.full(len(index), fit.rows.max())
    else:
        result, state = part._follow(jax.tree.map(lambda leaf: np.asarray(leaf)[index], fit.state), cases)
        # A series with no fit may come under another's number. It brings no obs, and must not undo any.
        is_silent = ~np.asarray(cases.complete).any(1)
        target = np.where(is_silent & np.isin(index, index[~is_silent]), -1, index)
        state = jax.tree.map(lambda whole, own: _put(whole, target, own), fit.state, state)
        status, rows = np.where(index < 0, Status.UNKNOWN_GROUP, fit.status[index]), fit.rows[index]
    status = np.where(has_result(status)[:, None], result.status, status[:, None])
    rows = (
        np.broadcast_to(rows[:, None], status.shape) if result.training_rows is None else result.training_rows
    )
    return result._replace(status=status, training_rows=rows), fit._replace(state=state)
