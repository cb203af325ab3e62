"""A fitted model: what it holds, and how its groups are matched to new data's by name."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxpost._io.archive import Archive
from jaxpost._io.columns import Columns
from jaxpost._io.method import Method
from jaxpost._io.row_labels import Key, label_keys
from jaxpost._io.runs import run_numbers
from jaxpost._io.written import STATUS_NAMES
from jaxpost._runtime.records import saved_as
from jaxpost.calibration import Calibrator, Cases
from jaxpost.calibration._calibrator import FitSummary
from jaxpost.labelled._deferred import Deferred
from jaxpost.labelled._describe import take_rows
from jaxpost.labelled._joining import Learnt
from jaxpost.labelled._ledger import Ledger, together
from jaxpost.labelled._schemes import as_calibrator
from jaxpost.labelled._sites import Positions, Sites, located
from jaxpost.labelled._states import concatenated


@saved_as("labelled.Model")
@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Model:
    """A fit for each lead and group of a table, or cell of a grid. It remembers the columns."""

    scheme: Any
    """The scheme of `emos`, or the `Calibrator`, that was fitted."""
    _method: Method
    _columns: Columns
    _rooted: tuple[str, ...]
    """The predictors that take the transform."""
    _until: np.datetime64
    _trained_until: np.datetime64
    _series: tuple[Key, ...]
    """Each fit's lead in minutes, its names in the `by` columns, and its hour if there are several runs."""
    _stations: tuple[Key, ...]
    """The names in the `pool` columns."""
    _mean_range: tuple[float, float]
    _has_own_periods: bool
    """Whether the forecasts were amounts that were plainly not summed from the issue time."""
    _state: Any = dataclasses.field(repr=False)
    _summary: FitSummary = dataclasses.field(repr=False)
    _verified: np.ndarray = dataclasses.field(repr=False)
    """(series, stations): the last time of an obs that the state has taken in."""
    _reference: dict[str, np.ndarray] = dataclasses.field(repr=False)
    """What is usual in each series, to tell gross errors by. It is empty if there is no such check."""
    _sites: Sites = dataclasses.field(default=Sites(), repr=False)
    """The places by their numbers, for a calibrator that learns across series."""
    _ledger: Ledger | None = dataclasses.field(default=None, repr=False)
    _join: Learnt | None = dataclasses.field(default=None, repr=False)
    _masked: tuple[Key, ...] = dataclasses.field(default=(), repr=False)
    """The names in the `by` columns of the grid cells that were skipped."""

    @property
    def until(self) -> pd.Timestamp:
        """The model has seen no obs later than this."""
        return pd.Timestamp(self._until)

    @property
    def fits(self) -> pd.DataFrame:
        """Each fit's status, training rows and log-likelihood, indexed by lead in hours and by group.

        If runs of several hours were fitted apart, the last level is `run_hour`.
        """
        keys = [(int(lead) / 60, *names) for lead, *names in self._series]
        index = pd.MultiIndex.from_tuples(keys, names=["lead_hours", *self._key_names[1:]])
        status, rows, loglik = self._summary
        return pd.DataFrame(
            {"status": STATUS_NAMES[status].to_numpy(), "training_rows": rows, "loglik": loglik}, index
        )

    def compute(self) -> "Model":
        """Itself. A model of Dask arrays is fitted when this is called."""
        return self

    @functools.cached_property
    def _calibrator(self) -> Calibrator:
        return as_calibrator(self.scheme, self._method)

    @property
    def _leads(self) -> list[int]:
        """In minutes."""
        return sorted({int(key[0]) for key in self._series})

    @property
    def _key_names(self) -> list[Any]:
        """What each part of a key in `_series` is."""
        return [None, *self._columns.by, *["run_hour"] * (len(self._columns.runs or ()) > 1)]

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

    scheme: Any
    _method: Method
    _columns: Columns
    _join: Learnt | None = dataclasses.field(repr=False)
    """Without its lessons."""
    _fitted: Deferred = dataclasses.field(repr=False)

    def compute(self) -> Model:
        return self._fitted.value

    @property
    def until(self) -> pd.Timestamp:
        return self.compute().until

    @property
    def fits(self) -> pd.DataFrame:
        return self.compute().fits


def series_keys(archive: Archive) -> tuple[Key, ...]:
    labels, first = archive.labels, np.unique(archive.labels.series, return_index=True)[1]
    names = label_keys(labels.at(first), archive.columns.by)
    runs = archive.columns.runs or ()
    for numbers in run_numbers(runs, labels.time[first], labels.lead[first]):
        names = [(*key, f"{runs[number][0]:02}") for key, number in zip(names, numbers, strict=True)]
    return tuple((str(lead), *key) for lead, key in zip(labels.lead[first].astype(int), names, strict=True))


def by_names(series: Key, columns: Columns) -> Key:
    """The names in the `by` columns. A series' key has them after its lead, and before any hour of issue."""
    return series[1 : 1 + len(columns.by)]


def station_keys(archive: Archive) -> tuple[Key, ...]:
    if archive.labels.stations is not None:
        return archive.labels.stations
    first = np.unique(archive.labels.station, return_index=True)[1]
    return tuple(label_keys(archive.labels.at(first), archive.columns.pool))


def with_sites(cases: Cases, archive: Archive, positions: Positions | None) -> tuple[Cases, Sites]:
    """The archive's cases, with a number for each place."""
    names = [by_names(key, archive.columns) for key in series_keys(archive)]
    return located(cases, names, station_keys(archive), Sites(), positions)


def last_verified(
    shape: tuple[int, ...], index: tuple[np.ndarray, np.ndarray], time: np.ndarray
) -> np.ndarray:
    never = np.datetime64("NaT", "m").astype(np.int64)  # the least integer
    latest = np.full(shape, never)
    np.maximum.at(latest, index, time.astype(np.int64))
    return latest.astype(time.dtype)


def with_stations(model: Model, stations: Sequence[Key]) -> Model:
    """These stations in this order. A pooled fit serves a new one too, which has no running errors yet."""
    if tuple(stations) == model._stations:
        return model
    known = {key: position for position, key in enumerate(model._stations)}
    index = np.array([known.get(key, -1) for key in stations])
    verified = np.pad(model._verified, [(0, 0), (0, 1)], constant_values=np.datetime64("NaT", "m"))[:, index]
    state = model._calibrator._for_stations(model._state, index)
    ledger = None if model._ledger is None else model._ledger.renumbered("station", index, len(known))
    return dataclasses.replace(
        model, _stations=tuple(stations), _verified=verified, _state=state, _ledger=ledger
    )


def _take(model: Model, index: np.ndarray, series: Sequence[Key]) -> Model:
    state = model._state if model._calibrator.learns_across_series else take_rows(model._state, index)
    return dataclasses.replace(
        model,
        _series=tuple(series),
        _state=state,
        _summary=take_rows(model._summary, index),
        _verified=model._verified[index],
        _reference=take_rows(model._reference, index),
        _ledger=None
        if model._ledger is None
        else model._ledger.renumbered("series", index, len(model._series)),
    )


def with_series(model: Model, series: Sequence[Key]) -> Model:
    """The fits of these series in this order. Another's stands in for one that the model lacks."""
    return _take(model, model._find(series), series)


def joined(models: Sequence[Model]) -> Model:
    """One model with the series of several, in turn. A state that spans all series is that of the last."""
    stations = list(dict.fromkeys(key for model in models for key in model._stations))
    models, ranges = (
        [with_stations(model, stations) for model in models],
        np.array([each._mean_range for each in models]),
    )
    states, starts = [each._state for each in models], np.cumsum([0, *(len(each._series) for each in models)])
    ledgers = [
        None if each._ledger is None else each._ledger._replace(series=each._ledger.series + np.int32(start))
        for each, start in zip(models, starts, strict=False)
    ]
    return dataclasses.replace(
        models[0],
        _series=tuple(key for model in models for key in model._series),
        _until=max(model._until for model in models),
        _trained_until=max(model._trained_until for model in models),
        _has_own_periods=any(model._has_own_periods for model in models),
        _sites=models[-1]._sites,
        _reference=concatenated([model._reference for model in models]),
        _ledger=together(ledgers),
        _mean_range=(ranges[:, 0].min(), ranges[:, 1].max()),
        _state=states[-1] if models[0]._calibrator.learns_across_series else concatenated(states),
        _summary=concatenated([model._summary for model in models]),
        _verified=np.concatenate([model._verified for model in models]),
    )


def overwritten(model: Model, pieces: Sequence[Model]) -> Model:
    """The model, in which each series that a piece holds is as it is there."""
    if not pieces:
        return model
    both = joined([model, *pieces])
    whole = _take(both, both._find(model._series), model._series)  # the last of equal keys is found
    return whole if whole._ledger is None else dataclasses.replace(whole, _ledger=whole._ledger.in_order())
