"""Count in months of the calendar, whose lengths differ."""

import functools

import numpy as np

from jaxpost._io.vocabulary import MONTH


def is_monthly(unit: float | None) -> bool:
    return unit is not None and unit >= MONTH


def _first_day(months: np.ndarray) -> np.ndarray:
    return months.astype("datetime64[D]")


def add_months(time: np.ndarray, months: np.ndarray) -> np.ndarray:
    """The same day and hour of another month, or its last day if it is too short."""
    month, day = time.astype("datetime64[M]"), time.astype("datetime64[D]")
    target = month + months
    moved = np.minimum(_first_day(target) + (day - _first_day(month)), _first_day(target + 1) - 1)
    return moved + (time - day)


def months_between(issued: np.ndarray, valid: np.ndarray) -> np.ndarray:
    """How many whole months lie between each pair, or −1 where that is no whole number."""
    months = (valid.astype("datetime64[M]") - issued.astype("datetime64[M]")).astype(np.int64)
    day = np.timedelta64(1, "D")
    # The second test is for the ends of two months.
    is_whole = (add_months(issued, months) == valid) | (add_months(issued + day, months) == valid + day)
    return np.where(is_whole, months, -1)


@functools.cache
def _fewest_days(months: int) -> int:
    starts = np.arange("2001-01", "2005-01", dtype="datetime64[M]")
    return int((_first_day(starts + months) - _first_day(starts)).min().astype(int))


def lead_of_months(months: np.ndarray) -> np.ndarray:
    """One length for each number of months, so that they make one series: the shortest that it can have.

    With a longer one, the obs of the day of issue would count as not yet known.
    """
    counts, codes = np.unique(months, return_inverse=True)
    days = np.array([_fewest_days(int(count)) for count in counts], "timedelta64[D]")
    return days.astype("timedelta64[m]")[codes]


def months_in(lead: np.ndarray) -> np.ndarray:
    """To the nearest month."""
    return np.rint(lead / np.timedelta64(1, "m") / MONTH).astype(np.int64)
