"""A fitted model: what it holds, and how its groups are matched to new data's by name."""

import dataclasses
import functools
from collections.abc import Hashable, Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxpost._io.columns import Columns
from jaxpost._io.values import as_name
from jaxpost.emos._schemes import Adaptive, Scheme
from jaxpost.labelled._archive import Archive
from jaxpost.labelled._deferred import Deferred
from jaxpost.labelled._describe import take_rows
from jaxpost.labelled._forecasts import STATUS_NAMES
from jaxpost.labelled._method import Method

Key = tuple[str, ...]


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Model:
    """A fit for each lead and group of a table, or cell of a grid. It remembers the columns."""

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
    _masked: tuple[Key, ...] = dataclasses.field(default=(), repr=False)
    """The names in the `by` columns of the grid cells that were skipped."""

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

    def compute(self) -> "Model":
        """Itself. A model of Dask arrays is fitted when this is called."""
        return self

    @functools.cached_property
    def _positions(self) -> dict[Key, int]:
        return {key: position for position, key in enumerate(self._series)}

    @functools.cached_property
    def _masked_cells(self) -> frozenset[Key]:
        return frozenset(self._masked)

    def _find(self, series: Sequence[Key]) -> np.ndarray:
        """Where each stands among the fits, or −1."""
        return np.array([self._positions.get(key, -1) for key in series], int)


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class PendingModel:
    """The model of Dask arrays, which is fitted when it is first needed. `predict` and `save` take it."""

    scheme: Scheme
    _method: Method
    _columns: Columns
    _fitted: Deferred = dataclasses.field(repr=False)

    def compute(self) -> Model:
        return self._fitted.value

    @property
    def until(self) -> pd.Timestamp:
        return self.compute().until

    @property
    def fits(self) -> pd.DataFrame:
        return self.compute().fits


def label_keys(labels: pd.DataFrame, columns: Sequence[Hashable]) -> list[Key]:
    names = [list(map(as_name, labels[column])) for column in columns]
    return [tuple(column[row] for column in names) for row in range(len(labels))]


def series_keys(archive: Archive) -> tuple[Key, ...]:
    cases = archive.cases.take(np.unique(archive.cases.series, return_index=True)[1])
    names = label_keys(cases.labels, archive.columns.by)
    return tuple((str(lead), *key) for lead, key in zip(cases.lead.astype(int), names, strict=True))


def station_keys(archive: Archive) -> tuple[Key, ...]:
    first = np.unique(archive.cases.station, return_index=True)[1]
    return tuple(label_keys(archive.cases.labels.iloc[first], archive.columns.pool))


def last_verified(
    shape: tuple[int, ...], index: tuple[np.ndarray, np.ndarray], time: np.ndarray
) -> np.ndarray:
    never = np.datetime64("NaT", "m").astype(np.int64)  # the least integer
    latest = np.full(shape, never)
    np.maximum.at(latest, index, time.astype(np.int64))
    return latest.astype(time.dtype)


def with_sums(model: Model, sums: np.ndarray, **changes: Any) -> Model:
    """With other running errors, for `Adaptive`."""
    trained = model._trained._replace(memory=model._trained.memory._replace(sums=sums))
    return dataclasses.replace(model, _trained=trained, **changes)


def with_stations(model: Model, stations: Sequence[Key]) -> Model:
    """These stations in this order. A pooled fit serves a new one too, which has no running errors yet."""
    known = {key: position for position, key in enumerate(model._stations)}
    index = [known.get(key, -1) for key in stations]
    verified = np.pad(model._verified, [(0, 0), (0, 1)], constant_values=np.datetime64("NaT", "m"))[:, index]
    model = dataclasses.replace(model, _stations=tuple(stations), _verified=verified)
    if not isinstance(model.scheme, Adaptive):
        return model
    return with_sums(model, np.pad(model._trained.memory.sums, [(0, 0), (0, 1), (0, 0)])[:, index])


def all_stations(models: Sequence[Model]) -> list[Key]:
    return list(dict.fromkeys(key for model in models for key in model._stations))


def with_series(model: Model, series: Sequence[Key]) -> Model:
    """The fits of these series in this order. One that the model lacks has no coefficients."""
    index = model._find(series)
    trained = take_rows(model._trained, index)
    trained = trained._replace(coef=np.where(index[:, None] >= 0, trained.coef, np.nan))
    return dataclasses.replace(
        model, _series=tuple(series), _trained=trained, _verified=model._verified[index]
    )


def joined(models: Sequence[Model]) -> Model:
    """One model from those of different series."""
    stations, ranges = all_stations(models), np.array([model._mean_range for model in models])
    models = [with_stations(model, stations) for model in models]
    return dataclasses.replace(
        models[0],
        _series=tuple(key for model in models for key in model._series),
        _mean_range=(ranges[:, 0].min(), ranges[:, 1].max()),
        _trained=jax.tree.map(lambda *leaves: np.concatenate(leaves), *(model._trained for model in models)),
        _verified=np.concatenate([model._verified for model in models]),
    )
