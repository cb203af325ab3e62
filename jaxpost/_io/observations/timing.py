"""Find each forecast's obs in time, where the obs may be a few minutes off."""

import numpy as np

LONGEST_TOLERANCE = 15
"""In minutes. Airports report up to ten minutes before the hour."""


def minutes(time: np.ndarray) -> np.ndarray:
    return np.asarray(time).astype("datetime64[m]").view(np.int64)


def tolerance_for(wanted: np.ndarray) -> int:
    """Under half the step between the `wanted` minutes, so that no obs serves two of them."""
    steps = np.diff(np.unique(wanted))
    return int(min(LONGEST_TOLERANCE, (steps.min(initial=np.iinfo(np.int64).max) - 1) // 2))


def nearest_in_time(
    place: np.ndarray, time: np.ndarray, wanted_place: np.ndarray, wanted_time: np.ndarray, tolerance: int
) -> np.ndarray:
    """For each wanted place and minute, the nearest obs there within the tolerance, or −1.

    The earlier of two that are as near is taken. A wanted place of −1 has no obs.
    """
    if not len(time) or not np.size(wanted_time):
        return np.full(np.shape(wanted_time), -1)
    first = min(time.min(), wanted_time.min())
    # One sorted number for place and time, with the places further apart than the tolerance.
    span = max(time.max(), wanted_time.max()) - first + tolerance + 1
    keys, wanted = place * span + (time - first), wanted_place * span + (wanted_time - first)
    order = np.argsort(keys, kind="stable")
    keys = keys[order]
    after = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
    before = np.maximum(after - 1, 0)
    best = np.where(np.abs(keys[before] - wanted) <= np.abs(keys[after] - wanted), before, after)
    return np.where(np.abs(keys[best] - wanted) <= tolerance, order[best], -1)
