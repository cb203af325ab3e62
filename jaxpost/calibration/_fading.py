"""Sums that fade with time, kept on the host for any number of keys, and read as they stood at any time."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxpost._runtime.records import saved_as
from jaxpost.calibration._calendar import DAY


@saved_as("events")
class Events(NamedTuple):
    """Terms that are added to the sums of a key at a time. A sum so far is itself one such event."""

    key: np.ndarray
    minute: np.ndarray
    terms: np.ndarray
    """(events, columns)"""


class FadingSums:
    """Each column halves in its own number of days. The events may come in any order."""

    def __init__(self, half_lives: Sequence[float], new: Events, earlier: Events | None = None) -> None:
        """`earlier` is the `latest` of the events before these."""
        self._rates = math.log(2) / (DAY * np.array(half_lives))
        events = new if earlier is None else Events(*map(np.concatenate, zip(earlier, new, strict=True)))
        self._keys, number = np.unique(events.key, return_inverse=True)
        self._first = int(events.minute.min(initial=0))
        self._span = int(events.minute.max(initial=0)) - self._first + 2
        self._settled = np.full(len(self._keys) + 1, self._first - 1)
        if earlier is not None:
            self._settled[number[: len(earlier.key)]] = earlier.minute
        self._index, merged = np.unique(
            number * self._span + (events.minute - self._first), return_inverse=True
        )
        self._number, self._minute = self._index // self._span, self._index % self._span + self._first
        # The last row stays 0, for a key or a time that has no event.
        self._sums = np.stack([np.bincount(merged, each, len(self._index) + 1) for each in events.terms.T], 1)
        self._accumulate()

    def _fading(self, minutes: np.ndarray, columns: slice = slice(None)) -> np.ndarray:
        """(minutes, columns). Most ages come many times, and each is worked out once."""
        distinct, each = np.unique(minutes, return_inverse=True)
        return np.exp(-distinct[:, None] * self._rates[columns])[each]

    def _accumulate(self) -> None:
        """All keys at once: their second events, then their third, and so on."""
        rank = np.arange(len(self._number)) - np.searchsorted(self._number, self._number)
        fading = self._fading(np.maximum(np.diff(self._minute, prepend=self._first), 0))
        for rows in np.split(np.argsort(rank, kind="stable"), np.cumsum(np.bincount(rank)))[1:-1]:
            self._sums[rows] += fading[rows] * self._sums[rows - 1]

    def at(self, key: np.ndarray, minute: np.ndarray, columns: slice = slice(None)) -> np.ndarray:
        """The sums of the events up to each minute. What came `earlier` cannot be taken apart again."""
        if not len(self._keys):
            return np.zeros((len(key), len(self._rates)))[:, columns]
        number = np.minimum(np.searchsorted(self._keys, key), len(self._keys) - 1)
        minute = np.maximum(minute, self._settled[number])
        wanted = number * self._span + np.clip(minute - self._first, -1, self._span - 2)
        last = np.searchsorted(self._index, wanted, "right") - 1
        last = np.where((self._keys[number] == key) & (self._number[last] == number), last, -1)
        age = np.where(last >= 0, minute - self._minute[last], 0)
        sums = self._sums[last, columns]
        sums *= self._fading(age, columns)
        return sums

    @property
    def latest(self) -> Events:
        """One event for each key, which stands for all of its events."""
        last = np.flatnonzero(np.diff(self._number, append=-1))
        return Events(self._keys, self._minute[last], self._sums[last])
