"""The forecasts and obs that a calibrator learns from, or forecasts."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from jaxpost._numerics.arrays import as_array, common_shape, float_dtype
from jaxpost._numerics.mistakes import check_paired
from jaxpost._runtime.tracing import broadcast, host_or_traced
from jaxpost.calibration._calendar import lead_in_minutes, time_in_minutes

_ARRAYS = ("obs", "mean", "spread", "members", "predictors")
_LABELS = ("time", "lead", "station", "series", "site", "coords")
NO_TIME = np.datetime64("NaT", "m")


class _HostLabels:
    """The labels as a pytree's static part. Cases with equal labels share a compilation."""

    def __init__(self, cases: "Cases") -> None:
        self.values = [getattr(cases, name) for name in _LABELS]

    def __hash__(self) -> int:
        return hash(self.values[0].shape)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _HostLabels) and all(
            ours is theirs
            or (
                np.shape(ours) == np.shape(theirs)
                and np.asarray(ours).tobytes() == np.asarray(theirs).tobytes()
            )
            for ours, theirs in zip(self.values, other.values, strict=True)
        )


def _whole_numbers(argument: str, value: Any, shape: tuple[int, ...]) -> np.ndarray:
    value = np.asarray(value)
    if value.dtype.kind not in "iu" or value.min(initial=0) < 0:
        raise ValueError(f"{argument} must be whole numbers from 0; got {value.dtype}")
    common_shape(**{argument: value.shape, "the cases": shape})
    return np.broadcast_to(value, shape)


def _checked_coords(coords: Any, sites: int) -> np.ndarray:
    coords = np.array(coords, float)
    if coords.ndim != 2 or coords.shape[1] not in (2, 3) or len(coords) < sites:
        raise ValueError(f"coords must be ({sites}, 2) or ({sites}, 3), for each site; got {coords.shape}")
    if (np.abs(coords[:, 1]) > 90).any():
        raise ValueError("coords must have the longitude first, and then a latitude within ±90")
    return np.pad(coords, [(0, 0), (0, 3 - coords.shape[1])], constant_values=np.nan)


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Cases:
    """Raw forecasts and their obs, as arrays of shape (series, rows).

    A series is what is fitted together: one lead, at one station or at several that are pooled. Its rows
    are in any order. NaN means missing, and a row whose time is NaT is padding. Each argument broadcasts
    to that shape, so a single series may be given as (rows,).

    It is a pytree. The arrays can be traced, and the labels from `time` on stay on the host.

    Args:
        obs: The observations.
        mean: The ensemble's mean, or a deterministic forecast.
        spread: The ensemble's standard deviation, or None for a deterministic forecast.
        members: (series, rows, members), or None where only the moments are known.
        predictors: Further inputs by name. They are kept in sorted order.
        time: The valid times, as datetime64. They are rounded to whole minutes.
        lead: (series,): how long before its valid time each forecast was issued, as timedelta64.
        station: For pooled rows, which station each is from, as a whole number from 0.
        series: (series,): a number for each series, by default its position. In a saved model each
            series keeps its number, which matters to a calibrator that learns across series.
        site: Which place each row is of, as a whole number from 0, so that a calibrator can relate one
            place's leads. By default each series, and each station in it, is a place of its own.
        coords: (sites, 3): the longitude, latitude and altitude in m of each site, or NaN. The altitude may
            be left out. None if no position is known.

    Raises:
        TypeError, ValueError: If the shapes disagree, or a label is of the wrong kind.

    Example:
        >>> time = np.datetime64("2020-01-01") + np.arange(3)
        >>> cases = jp.calibration.Cases(
        ...     obs=[1.0, 2.0, 4.0], mean=[1.5, 2.5, 3.0], time=time, lead=np.timedelta64(24, "h")
        ... )
        >>> cases.obs.shape
        (1, 3)
    """

    obs: Any
    mean: Any
    spread: Any = None
    members: Any = None
    predictors: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    time: np.ndarray
    lead: np.ndarray
    station: Any = 0
    series: Any = None
    site: Any = None
    coords: Any = None

    def __post_init__(self) -> None:
        given = {name: getattr(self, name) for name in _ARRAYS[:-1]}
        arrays = {name: as_array(value) for name, value in given.items() if value is not None}
        further = {str(name): as_array(self.predictors[name]) for name in sorted(self.predictors, key=str)}
        time = time_in_minutes("time", self.time).view("datetime64[m]")
        shapes = {
            name: np.shape(value)[: -1 if name == "members" else None] for name, value in arrays.items()
        }
        shapes |= {f"predictors[{name!r}]": np.shape(value) for name, value in further.items()}
        check_paired(False, **shapes)
        shape = np.broadcast_shapes((1, 1), common_shape(**shapes, time=time.shape))
        if len(shape) != 2 or shape[-1:] != time.shape[-1:]:
            raise ValueError(
                f"cases must be (series, rows), with a time for each row; got {shape}, time {time.shape}"
            )
        lead_in_minutes(self.lead)
        lead = np.asarray(self.lead).astype("timedelta64[s]")
        if lead.shape not in ((), (1,), shape[:1]):
            raise ValueError(
                f"lead must be one duration, or one for each of {shape[0]} series; got {lead.shape}"
            )
        dtype = float_dtype(*arrays.values(), *further.values())
        self.__dict__.update(
            {
                name: broadcast(each, shape + np.shape(each)[-1:] * (name == "members"), dtype)
                for name, each in arrays.items()
            },
            predictors={name: broadcast(value, shape, dtype) for name, value in further.items()},
            time=np.broadcast_to(time, shape),
            lead=np.broadcast_to((-(-lead.astype(np.int64) // 60)).astype("timedelta64[m]"), shape[:1]),
            station=_whole_numbers("station", self.station, shape),
            series=_whole_numbers(
                "series", np.arange(shape[0]) if self.series is None else self.series, shape[:1]
            ),
            site=None if self.site is None else _whole_numbers("site", self.site, shape),
        )
        if self.coords is not None:
            self.__dict__["coords"] = _checked_coords(self.coords, int(self._sites.max()) + 1)

    @property
    def _sites(self) -> np.ndarray:
        """(series, rows): `site`, or its default."""
        if self.site is not None:
            return self.site
        return self.series[:, None] * (int(self.station.max()) + 1) + self.station

    @property
    def complete(self) -> Any:
        """(series, rows): where there is a time, an obs and a forecast, and so something to learn from."""
        xp = host_or_traced(self.obs, self.mean, self.spread)
        has_forecast = xp.isfinite(self.mean) & (self.spread is None or xp.isfinite(self.spread))
        return xp.isfinite(self.obs) & has_forecast & ~np.isnat(self.time)

    @property
    def _known_until(self) -> np.ndarray:
        """Each row's issue time. With a lead of 0 it is a minute earlier, so no row sees its own obs."""
        return self.time - np.maximum(self.lead, np.timedelta64(1, "m"))[:, None]

    def _last_obs(self) -> np.datetime64:
        times = self.time[np.asarray(self.complete)]
        if not len(times):
            raise ValueError(
                "the cases have no row with both an obs and a forecast, so there is nothing to fit"
            )
        return times.max()

    def _replace(self, **fields: Any) -> "Cases":
        """A copy that skips the constructor's checks."""
        copy = object.__new__(Cases)
        copy.__dict__.update(vars(self) | fields)
        return copy

    def _map(self, function: Callable[[Any, Any], Any]) -> "Cases":
        """With `function(values, what stands for a missing one)` of all that has the axes (series, rows)."""
        arrays = jax.tree.map(
            lambda leaf: function(leaf, np.nan), {name: getattr(self, name) for name in _ARRAYS}
        )
        labels = {"time": function(self.time, NO_TIME), "station": function(self.station, 0)}
        return self._replace(**arrays, **labels, site=None if self.site is None else function(self.site, 0))

    def _with_obs(self, kept: Any) -> "Cases":
        return self._replace(obs=host_or_traced(self.obs).where(kept, self.obs, np.nan))

    def _only(self, kept: np.ndarray) -> "Cases":
        """Of the same shape, with padding in place of the other rows."""

        def mask(values: Any, filler: Any) -> Any:
            return host_or_traced(values).where(
                kept.reshape(kept.shape + (1,) * (values.ndim - 2)), values, filler
            )

        return self._map(mask)

    def _packed(self, kept: np.ndarray) -> tuple["Cases", np.ndarray]:
        """The kept rows alone, in one of a few widths, and for each the row that it was, or −1."""
        series, rows = np.nonzero(kept)
        slot = np.arange(len(series)) - np.searchsorted(series, series)
        origin = np.full((len(kept), 1 << int(slot.max(initial=0)).bit_length()), -1)
        origin[series, slot] = rows
        return self._map(lambda values, _: values[np.arange(len(kept))[:, None], origin])._only(
            origin >= 0
        ), origin


def _flatten(cases: Cases) -> tuple[list[Any], _HostLabels]:
    return [getattr(cases, name) for name in _ARRAYS], _HostLabels(cases)


def _unflatten(labels: _HostLabels, arrays: Any) -> Cases:
    cases = object.__new__(Cases)
    cases.__dict__.update(zip((*_ARRAYS, *_LABELS), (*arrays, *labels.values), strict=True))
    return cases


jax.tree_util.register_pytree_node(Cases, _flatten, _unflatten)
