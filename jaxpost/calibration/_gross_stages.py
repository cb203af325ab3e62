"""The order in which the check for gross errors sees an archive's rows, so that it never looks ahead.

A series' first rows are judged against each other, as no forecast is made before all of them are known.
Each later stage is judged against the stages before it.
"""

from typing import NamedTuple

import numpy as np

from jaxpost.calibration._calendar import DAY

_GROWTH = 1.4  # of the rows seen, from one stage to the next


class Stage(NamedTuple):
    is_first: bool
    series: np.ndarray
    """(n,), each at most once."""
    rows: np.ndarray
    """(width, n): the rows of each of those series, padded with −1."""
    days: np.ndarray
    """(n,): the days from each series' first row to its last in this stage, both included."""

    def of(self, values: np.ndarray) -> np.ndarray:
        """(width, n), with NaN for the padding."""
        taken = values[self.rows]
        taken[self.rows < 0] = np.nan
        return taken


def in_order(series: np.ndarray, minutes: np.ndarray) -> np.ndarray:
    """The rows by series, and within it by time."""
    order = np.argsort(series.astype(np.min_scalar_type(series.max())), kind="stable")
    if ((np.diff(minutes[order]) >= 0) | (np.diff(series[order]) > 0)).all():
        return order
    return np.lexsort((minutes, series))


def stages(
    rows: np.ndarray, series: np.ndarray, minutes: np.ndarray, first_rows: int, known_until: np.ndarray
) -> list[Stage]:
    """Cut `rows`, which are `in_order`, into stages. Rows of one series and time share a stage.

    The first stage holds `first_rows` rows, or all up to the series' `known_until` if those are more.
    """
    if not len(rows):
        return []
    series, minutes = series[rows], minutes[rows]
    starts = np.flatnonzero(np.diff(series, prepend=-1))
    ends, present, start_time = np.append(starts[1:], len(rows)), series[starts], minutes[starts]
    span = int(np.ptp(minutes)) + 2
    keys = series * span + (minutes - minutes.min())
    last_known = present * span + np.clip(known_until[present] - minutes.min(), -1, span - 1)
    known = np.searchsorted(keys, last_known, "right") - starts

    found: list[Stage] = []
    begin, count, is_first = starts, np.maximum(known, first_rows), True
    while len(present):
        end = np.searchsorted(keys, keys[np.minimum(starts + count, ends) - 1], "right")
        sizes = np.frexp(end - begin)[1] // 2  # series of like lengths go together, to need little padding
        for size in np.unique(sizes):
            some = np.flatnonzero(sizes == size)
            positions = begin[some] + np.arange((end - begin)[some].max())[:, None]
            padded = np.where(positions < end[some], rows.take(positions, mode="clip"), -1)
            days = (minutes[end[some] - 1] - start_time[some]) / DAY + 1
            found.append(Stage(is_first, present[some], padded, days))
        count, is_first = np.ceil((end - starts) * _GROWTH).astype(int), False
        present, starts, ends, start_time, begin, count = (
            each[end < ends] for each in (present, starts, ends, start_time, end, count)
        )
    return found
