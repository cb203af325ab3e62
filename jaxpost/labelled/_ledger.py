"""The recent forecasts that a model has issued, with their obs once those have come.

A calibrator's state cannot give an obs back. So the obs of the last month stay here, where one may come late,
twice or corrected, and each daily run goes through them anew. Older ones are settled into the state.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from jaxpost._io.archive import Archive
from jaxpost._runtime.records import saved_as
from jaxpost.labelled._describe import take_rows
from jaxpost.labelled._states import concatenated

OPEN_TO_CORRECTION = np.timedelta64(31, "D")
AWAITED_FOR = np.timedelta64(366, "D")


@saved_as("ledger")
class Ledger(NamedTuple):
    """Each array has an entry for each forecast. The values are those that the calibrator sees."""

    series: np.ndarray
    station: np.ndarray
    time: np.ndarray
    obs: np.ndarray
    mean: np.ndarray
    spread: np.ndarray | None
    members: np.ndarray | None
    predictors: dict[str, np.ndarray]

    @classmethod
    def of(cls, archive: Archive, with_members: bool) -> "Ledger":
        labels, members = archive.labels, archive.members if with_members else None
        return cls(
            labels.series.astype(np.int32),
            labels.station.astype(np.int32),
            labels.time,
            archive.transformed_obs,
            archive.mean,
            archive.spread,
            members,
            archive.predictors,
        )

    @property
    def has_forecast(self) -> np.ndarray:
        return ~np.isnan(self.mean if self.spread is None else self.mean + self.spread)

    @property
    def has_obs(self) -> np.ndarray:
        return ~np.isnan(self.obs)

    def take(self, rows: np.ndarray) -> "Ledger":
        return take_rows(self, rows)

    def in_order(self) -> "Ledger":
        return self.take(np.lexsort((self.time, self.station, self.series)))

    def renumbered(self, field: str, old_numbers: np.ndarray, count: int) -> "Ledger":
        """Of `count` series or stations, `old_numbers[k]` becomes k. The rows of any other are left out."""
        new = np.full(count + 1, -1, np.int32)  # the last entry takes what is numbered −1
        new[old_numbers] = np.arange(len(old_numbers))
        numbers = new[getattr(self, field)]
        return self._replace(**{field: numbers}).take(np.flatnonzero(numbers >= 0))

    def find(self, other: "Ledger") -> np.ndarray:
        """Where each of the other's forecasts stands here, or −1."""
        if not len(self.time):
            return np.full(len(other.time), -1)
        ours, theirs = (
            pd.MultiIndex.from_arrays([*each[:2], each.time.view(np.int64)]) for each in (self, other)
        )
        return ours.get_indexer(theirs)

    def as_archive(self, like: Archive, leads: np.ndarray) -> Archive:
        """As far as `Archive.as_cases` reads one. `leads` are those of the series."""
        labels = like.labels._replace(
            time=self.time, lead=leads[self.series], series=self.series, station=self.station
        )
        values: dict[str, Any] = {
            name: getattr(self, name) for name in ("mean", "spread", "members", "predictors")
        }
        misdated = np.zeros(len(self.time), bool)
        return dataclasses.replace(like, labels=labels, transformed_obs=self.obs, misdated=misdated, **values)


def together(ledgers: Sequence[Ledger | None]) -> Ledger | None:
    """One after another. A model that has issued nothing yet has None."""
    present = [each for each in ledgers if each is not None]
    return jax.tree.map(np.asarray, concatenated(present)) if present else None
