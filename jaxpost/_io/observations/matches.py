"""What a join is asked for beside the forecasts, and what it says of the result."""

import logging
import warnings
from typing import NamedTuple

import numpy as np

from jaxpost._io.observations.timing import minutes
from jaxpost._io.source import InputError, listing


class Awaited(NamedTuple):
    """The forecasts that a model issued earlier, whose obs may come now."""

    groups: list[tuple[str, ...]]
    """The names in the model's `by` and `pool` columns."""
    group: np.ndarray
    time: np.ndarray


def wanted_times(valid: np.ndarray, awaited: Awaited | None) -> np.ndarray:
    """The different minutes at which an obs is wanted, in order."""
    return np.union1d(valid, valid.ravel()[:0] if awaited is None else minutes(awaited.time))


class Matches(NamedTuple):
    by: str
    tolerance: int
    forecasts: int
    forecasts_matched: int
    obs: int
    obs_matched: int
    places_without_obs: list[str]
    places_without_forecasts: list[str]
    times: tuple[np.ndarray, np.ndarray]
    """The minutes of the forecasts, and those of the obs."""


def _span(times: np.ndarray) -> str:
    ends = (str(np.datetime64(int(end), "m")).replace("T", " ") for end in (times.min(), times.max()))
    return " to ".join(dict.fromkeys(ends))


def _left_over(count: int, what: str, places: list[str], lack: str) -> list[str]:
    where = f" ({lack} at {listing(places, 5)})" if places else ""
    return [f"{count} {what}{where}"] if count or places else []


def report(source: str, found: Matches, is_daily: bool) -> None:
    """In a daily run, most forecasts have no obs yet, and that is no fault."""
    by = f"by {found.by} and " * bool(found.by) + f"by valid time within {found.tolerance} minutes"
    left = _left_over(found.obs - found.obs_matched, "obs", found.places_without_forecasts, "no forecast")
    if is_daily:
        note = f"{source}: matched {found.obs_matched} of {found.obs} obs to new or earlier forecasts, {by}."
    else:
        lacking = found.forecasts - found.forecasts_matched
        left = _left_over(lacking, "forecasts", found.places_without_obs, "no obs") + left
        note = (
            f"{source}: matched {found.obs_matched} of {found.obs} obs to {found.forecasts_matched} of "
            f"{found.forecasts} forecasts, {by}."
        )
    note += f" Left over: {' and '.join(left)}." if left else " Nothing is left over."
    if found.obs_matched if is_daily else 2 * found.forecasts_matched >= found.forecasts:
        logging.getLogger("jaxpost").info("%s", note)
        return
    if found.obs:
        note += f" The forecasts are valid {_span(found.times[0])}, and the obs {_span(found.times[1])}."
    if not found.forecasts_matched and not is_daily:
        raise InputError(f"{note} Check the stations, the time zone, and which time is the valid one.")
    warnings.warn(note + " Most forecasts have no obs." * (not is_daily), UserWarning, stacklevel=2)
