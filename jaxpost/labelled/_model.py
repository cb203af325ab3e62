"""A fitted table model: what it holds, and how its groups are matched to a new table's by name."""

import dataclasses
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxpost.emos._schemes import Scheme
from jaxpost.labelled._archive import Archive
from jaxpost.labelled._columns import Columns
from jaxpost.labelled._forecasts import STATUS_NAMES
from jaxpost.labelled._method import Method
from jaxpost.labelled._values import as_name

Key = tuple[str, ...]


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Model:
    """A fit for each lead and group of a table. It remembers the table's columns."""

    scheme: Scheme
    _method: Method
    _columns: Columns
    _until: np.datetime64
    _series: tuple[Key, ...]
    """Each fit's lead in minutes, then its names in the `by` columns."""
    _stations: tuple[Key, ...]
    """The names in the `pool` columns."""
    _mean_range: tuple[float, float]
    _trained: Any = dataclasses.field(repr=False)
    _verified: np.ndarray = dataclasses.field(repr=False)
    """(series, stations): the last time with an obs and a forecast."""

    @property
    def until(self) -> pd.Timestamp:
        """The model has seen no obs later than this."""
        return pd.Timestamp(self._until)

    @property
    def fits(self) -> pd.DataFrame:
        """Each fit's status, training rows and log-likelihood, indexed by lead in hours and by group."""
        keys = [(int(lead) / 60, *names) for lead, *names in self._series]
        index = pd.MultiIndex.from_tuples(keys, names=["lead_hours", *self._columns.by])
        status = STATUS_NAMES[self._trained.status].to_numpy()
        return pd.DataFrame(
            {"status": status, "training_rows": self._trained.n, "loglik": self._trained.loglik}, index
        )


def _keys(archive: Archive, columns: Sequence[Hashable], numbers: np.ndarray) -> tuple[list[Key], np.ndarray]:
    """The names of each number, and a row that has it."""
    first = np.unique(numbers, return_index=True)[1]
    names = [[as_name(label) for label in archive.labels[column].iloc[first]] for column in columns]
    return [tuple(column[index] for column in names) for index in range(len(first))], first


def series_keys(archive: Archive) -> tuple[Key, ...]:
    names, first = _keys(archive, archive.columns.by, archive.series)
    return tuple((str(lead), *key) for lead, key in zip(archive.lead[first].astype(int), names, strict=True))


def station_keys(archive: Archive) -> tuple[Key, ...]:
    return tuple(_keys(archive, archive.columns.pool, archive.station)[0])


def positions(keys: Sequence[Key], among: Sequence[Key]) -> np.ndarray:
    """Where each key stands among the others, or −1."""
    index = {key: position for position, key in enumerate(among)}
    return np.array([index.get(key, -1) for key in keys], int)
