"""Times as whole minutes, and an index of a batch of series by time. The index is planned on the host."""

import datetime
from typing import Any

import jax
import numpy as np

from jaxpost._numerics.arrays import as_array, common_shape
from jaxpost._runtime.tracing import host_or_traced

NO_TIME = np.iinfo(np.int64).min  # NaT
DAY = 24 * 60  # times are whole minutes
_RANGES_ALWAYS_KEPT = 12

AgeRanges = list[tuple[np.ndarray, np.ndarray]]
"""Pairs (youngest, oldest), both included, for each lead time. They do not overlap."""


def check_days(argument: str, value: Any) -> None:
    is_number = isinstance(value, int | float | np.integer | np.floating)
    if not is_number or isinstance(value, bool | np.timedelta64) or not 0 < value < 1e6:
        raise ValueError(f"{argument} must be a positive number of days; got {value!r}")


def _on_host(argument: str, value: Any) -> np.ndarray:
    if isinstance(value, jax.core.Tracer):
        raise TypeError(f"{argument} plans the windows, so it cannot be traced: close over it instead")
    return np.asarray(as_array(value))


def time_in_minutes(argument: str, time: Any) -> np.ndarray:
    """Round to the nearest minute. NaT becomes `NO_TIME`."""
    time = _on_host(argument, time)
    if time.dtype.kind in "OU" and all(isinstance(item, str | datetime.date) for item in time.flat):
        if any(getattr(item, "tzinfo", None) for item in time.flat):
            raise TypeError(f"{argument} has a time zone: convert it to UTC, as datetime64")
        try:
            time = time.astype("datetime64[s]")
        except ValueError as error:
            raise ValueError(f"{argument} must be datetime64, or text such as 2012-01-31: {error}") from None
    if time.dtype.kind != "M":
        raise TypeError(f"{argument} must be datetime64; got {time.dtype}")
    seconds = time.astype("datetime64[s]").astype(np.int64)
    return np.where(seconds == NO_TIME, NO_TIME, (seconds + 30) // 60)


def lead_in_minutes(lead: Any) -> np.ndarray:
    """Round up to at least a minute, so that no forecast ever trains on its own obs."""
    lead = _on_host("lead", lead)
    if lead.dtype == object and all(isinstance(item, datetime.timedelta) for item in lead.flat):
        lead = lead.astype("timedelta64[s]")
    if lead.dtype.kind != "m" or np.datetime_data(lead.dtype)[0] in ("generic", "M", "Y"):
        raise TypeError(f'lead must be a duration such as np.timedelta64(24, "h"); got {lead.dtype}')
    seconds = lead.astype("timedelta64[s]").astype(np.int64)
    if (seconds < 0).any():
        raise ValueError(f"lead must not be negative or missing; got {lead[seconds < 0].flat[0]}")
    return np.maximum(-(-seconds // 60), 1)


def counts_before(flags: Any) -> Any:
    """How many ordered rows are flagged before each position, the one past the end included."""
    xp = host_or_traced(flags)
    return xp.concatenate([xp.zeros(1, np.int32), xp.cumsum(flags)])


class Calendar:
    """The rows of series (..., t) in time order, and the distinct times that need a forecast.

    Rows of one series that share a time share a fit. That is how stations are pooled.
    """

    def __init__(self, shape: tuple[int, ...], time: Any, lead: Any, start: Any = None) -> None:
        time, lead = time_in_minutes("time", time), lead_in_minutes(lead)
        *batch, self.length = shape
        if time.shape[-1:] != shape[-1:] or common_shape(obs=shape, time=time.shape) != shape:
            raise ValueError(f"time must be (t,), or have the shape of obs {shape}; got {time.shape}")
        if common_shape(**{"obs (without its last axis)": tuple(batch), "lead": lead.shape}) != tuple(batch):
            raise ValueError(f"lead must be one duration, or one a series {tuple(batch)}; got {lead.shape}")
        self.series_count = int(np.prod(batch, dtype=int))
        time = np.broadcast_to(time, shape).reshape(self.series_count, self.length)
        self.has_time = time != NO_TIME
        self.wanted = self.has_time
        if start is not None:
            start = time_in_minutes("start", start)
            if start.shape not in ((), tuple(batch)) or (start == NO_TIME).any():
                raise ValueError(f"start must be one time, or one a series {tuple(batch)}")
            start = np.broadcast_to(start, batch).ravel()
            self.wanted = time >= start[:, None]
        self.start = start
        self.lead = np.broadcast_to(lead, batch).ravel()

        known = time[self.has_time]
        self.first, last = (int(known.min()), int(known.max())) if known.size else (0, 0)
        self._span = last - self.first + 2
        # One sorted key for all series turns every window into a slice. Rows with no time go last.
        keys = np.where(self.has_time, time, last + 1) - self.first
        keys += self._span * np.arange(self.series_count)[:, None]
        self.order = np.argsort(keys.ravel(), kind="stable")
        self._keys = keys.ravel()[self.order]

        wanted = self.wanted.ravel()[self.order]
        opens = wanted & (np.diff(self._keys, prepend=-1) > 0)
        self.fit_series, since_first = np.divmod(self._keys[opens], self._span)
        self.fit_time = since_first + self.first
        self.fit_lead = self.lead[self.fit_series]
        self.fit_of_row = np.empty(time.size, np.int32)
        """For each row as given, the index of its fit, or one past the last fit if it has none."""
        self.fit_of_row[self.order] = np.where(wanted, np.cumsum(opens) - 1, len(self.fit_time))

    @property
    def rank(self) -> np.ndarray:
        """Where each row as given stands among the ordered rows."""
        rank = np.empty(len(self.order), np.int32)
        rank[self.order] = np.arange(len(rank))
        return rank

    def minutes_and_series(self) -> tuple[np.ndarray, np.ndarray]:
        """For each ordered row, its time since the first, and its series."""
        series, minutes = np.divmod(self._keys, self._span)
        return minutes, series

    def position(self, series: np.ndarray, time: np.ndarray) -> np.ndarray:
        """Where the rows of a series from `time` on begin, among the ordered rows."""
        keys = series * self._span + np.clip(time - self.first, 0, self._span - 1)
        return np.searchsorted(self._keys, keys).astype(np.int32)

    def slices(self, ages: AgeRanges) -> tuple[np.ndarray, np.ndarray]:
        """The starts and lengths (fits, ranges) of each fit's training rows, among the ordered rows."""
        starts = np.stack([self.position(self.fit_series, self.fit_time - old) for _, old in ages], -1)
        ends = np.stack([self.position(self.fit_series, self.fit_time - young + 1) for young, _ in ages], -1)
        # Each range adds to what is compiled, and the oldest of very many may all lie before the archive.
        count = max(int(np.flatnonzero((ends > starts).any(0)).max(initial=0)) + 1, _RANGES_ALWAYS_KEPT)
        return starts[:, :count], (ends - starts)[:, :count]
