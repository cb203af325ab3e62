"""Climatology and persistence: forecasts from the obs that were known when each forecast was issued.

Both take the obs of the case's own place and time of day.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxpost._io import limits
from jaxpost._io.observations.timing import nearest_in_time, tolerance_for
from jaxpost.distributions import Ensemble
from jaxpost.labelled._judging.forecasts import Forecast
from jaxpost.labelled._judging.systems import Batch

REFERENCES = ("climatology", "persistence")
_DAY = 1440
_OLDEST_PERSISTED = 31  # days before the issue time
_HALF_WINDOW, _MOST_YEARS = 15, 30
_MEMBERS, _FEWEST_MEMBERS = 128, 10


def _on_clocks(minute: np.ndarray, clocks: np.ndarray) -> np.ndarray:
    """Obs a few minutes off one of these times of day count as made then."""
    around = np.concatenate([clocks - _DAY, clocks, clocks + _DAY])
    every = np.arange(_DAY)
    nearest = nearest_in_time(0 * around, around, 0 * every, every, tolerance_for(around))
    return minute + np.where(nearest >= 0, around[nearest] - every, 0)[minute % _DAY]


class PastObs:
    """The obs, with a row for each place and time of day of the `cases`, and a column for each day."""

    def __init__(self, cases: Batch, sources: Sequence[Batch]) -> None:
        minute = cases.valid.view(np.int64)
        self._series, found = pd.factorize(cases.place * _DAY + minute % _DAY)
        last = minute.max() // _DAY
        first = min(each.valid.view(np.int64).min() for each in (cases, *sources)) // _DAY
        first = max(first, minute.min() // _DAY - 366 * _MOST_YEARS - _HALF_WINDOW)
        limits.VALUES.check("The references", len(found) * (last - first + 2), "Check the dates of the rows.")
        self._table = np.full(
            (len(found), last - first + 2), np.nan
        )  # its last column stands for earlier days
        for source in reversed(sources):
            day, clock = np.divmod(_on_clocks(source.valid.view(np.int64), np.unique(found % _DAY)), _DAY)
            series = pd.Index(found).get_indexer(pd.Index(source.place * _DAY + clock))
            used = (series >= 0) & (day >= first) & (day <= last) & ~np.isnan(source.obs)
            self._table[series[used], day[used] - first] = source.forecast.change(source.obs[used])
        self._day = minute // _DAY - first
        # With a lead of 0, a forecast does not know its own obs.
        self._last_known = self._day - np.maximum(-((cases.issued - cases.valid).view(np.int64) // _DAY), 1)

    def _at(self, rows: np.ndarray, days: np.ndarray) -> Any:
        is_known = (days >= 0) & (days <= self._last_known[rows, None])
        return self._table[self._series[rows, None], np.where(is_known, days, -1)]

    def persistence(self) -> Forecast:
        """The latest obs."""
        days = np.arange(self._table.shape[1])
        latest = np.maximum.accumulate(np.where(np.isnan(self._table), -1, days), 1)
        day = latest[self._series, np.maximum(self._last_known, 0)]
        day[self._last_known - day > _OLDEST_PERSISTED] = -1
        return Forecast(Ensemble(self._at(np.arange(len(day)), day[:, None])))

    def climatology(self) -> Forecast:
        """The known obs within 15 days of the same date, in this year and in earlier ones.

        Neighbouring days are much alike, so with many years it takes every second or third day, and so on.
        """
        start = np.argmax(~np.isnan(self._table), 1)[self._series]
        years = np.clip((self._day - start + _HALF_WINDOW) // 365, 0, _MOST_YEARS)
        members: Any = np.full((len(years), _MEMBERS), np.nan)
        for count in np.unique(years):
            rows, window = np.flatnonzero(years == count), np.arange(-_HALF_WINDOW, _HALF_WINDOW + 1)
            ages = (np.rint(365.25 * np.arange(count + 1))[:, None] + window).astype(int).ravel()
            ages = ages[ages > 0]
            ages = ages[np.linspace(0, len(ages) - 1, min(len(ages), _MEMBERS)).round().astype(int)]
            members[rows, : len(ages)] = self._at(rows, self._day[rows, None] - ages)
        members[(~np.isnan(members)).sum(1) < _FEWEST_MEMBERS] = np.nan
        return Forecast(Ensemble(members))
