"""Pair the obs of `labelled.score` with its forecast: by their labels, and in one unit."""

import warnings
from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxpost._io import coordinates, statements, vocabulary
from jaxpost._io.inference import OBS_BESIDE_FORECASTS
from jaxpost._io.source import InputError, listing
from jaxpost._io.units import Conversion, conversion

if TYPE_CHECKING:
    import xarray as xr


def _are_numbers(*labels: Any) -> bool:
    return all(each.dtype.kind in "iuf" for each in labels)


def _positions(dim: Hashable, obs: "xr.DataArray", forecast: "xr.DataArray") -> np.ndarray:
    """Of each of the forecast's labels among those of the obs, or −1."""
    own, wanted = obs.indexes[dim], forecast.indexes[dim]
    if not own.is_unique:
        return np.array([-1])
    index = own.get_indexer(wanted)
    if (index < 0).any() and _are_numbers(own, wanted):
        index = np.where(index < 0, coordinates.same_values(dim, wanted, own), index)
    return index


def _are_same_labels(name: Hashable, ours: "xr.Variable", theirs: "xr.Variable") -> bool:
    """But for the rounding of float32, and for whole turns of a longitude."""
    if ours.broadcast_equals(theirs):
        return True
    if not coordinates.is_coordinate(name) or not _are_numbers(ours, theirs):
        return False
    apart = coordinates.degrees_apart(ours.astype(float), theirs)
    return bool(((apart <= coordinates.SAME_DEGREES) | (ours.isnull() & theirs.isnull())).all())


def obs_for(obs: "xr.DataArray", forecast: "xr.DataArray", member: Hashable | None) -> "xr.DataArray":
    """At the forecast's labels. Leaving out cases in silence would change a mean."""
    if stray := [dim for dim in obs.dims if dim not in forecast.dims or dim == member]:
        raise InputError(f"obs are on {listing(stray)}, which is not a dimension of the forecast's cases.")
    relabelled = []
    for dim in obs.dims:
        if (
            dim in obs.indexes
            and dim in forecast.indexes
            and not obs.indexes[dim].equals(forecast.indexes[dim])
        ):
            if (index := _positions(dim, obs, forecast)).min(initial=0) < 0:
                raise InputError(
                    f"obs must have each {dim!r} of the forecast once. Select or reindex them first."
                )
            obs = obs.isel({dim: index})
            if not obs.indexes[dim].equals(forecast.indexes[dim]):
                relabelled.append(dim)
        elif obs.sizes[dim] != forecast.sizes[dim]:
            raise InputError(
                f"{dim!r} has {obs.sizes[dim]} steps in obs, and {forecast.sizes[dim]} in the forecast."
            )
    for name in (name for name, each in obs.coords.items() if each.ndim and name in forecast.coords):
        if name not in obs.indexes:
            if not _are_same_labels(name, obs[name].variable, forecast[name].variable):
                raise InputError(
                    f"obs and the forecast differ in {name!r}. Put them in one order, or drop it."
                )
            relabelled.append(name)
    _check_times(obs, forecast)
    _warn_of_other_things(obs, forecast)
    return obs.drop_vars(relabelled)


def _check_times(obs: "xr.DataArray", forecast: "xr.DataArray") -> None:
    names = [*forecast.coords, *forecast.dims]
    valid = [
        name for name in vocabulary.named(vocabulary.VALID_TIME, forecast.coords) if name not in forecast.dims
    ]
    by_issue = (
        valid
        + vocabulary.named(vocabulary.ISSUE_TIME, names)
        + vocabulary.named(vocabulary.LEAD_FROM_ISSUE, names)
    )
    if not by_issue or vocabulary.named(vocabulary.VALID_TIME, obs.dims):
        return
    leads = set(vocabulary.named(vocabulary.LEAD, forecast.dims))
    if not leads.union(*(forecast[name].dims for name in valid)) <= set(obs.dims):
        raise InputError(
            "each lead has its own valid time, so obs need that dimension too. Select them by valid time."
        )
    if not leads and (clocks := vocabulary.named(vocabulary.ANY_TIME, obs.dims)):
        warnings.warn(OBS_BESIDE_FORECASTS.format(clocks[0]), UserWarning, stacklevel=4)


def _only_time(array: "xr.DataArray") -> tuple[str, ...]:
    """The valid time, if it is a scalar coordinate."""
    names = vocabulary.named(vocabulary.VALID_TIME, array.coords)
    if not names and not vocabulary.named(
        vocabulary.LEAD, array.coords
    ):  # beside a lead, it may be the issue
        names = vocabulary.named(vocabulary.ANY_TIME, array.coords)
    times = [array[name].to_numpy() for name in names[:1] if not array[name].ndim]
    return tuple(str(time.astype("datetime64[m]")) for time in times if time.dtype.kind == "M")


def _warn_of_other_things(obs: "xr.DataArray", forecast: "xr.DataArray") -> None:
    """Such as another place or day in a scalar coordinate, or a maximum beside a minimum."""
    from jaxpost._io.grids.source import Grid

    def stated(array: "xr.DataArray") -> statements.Statements:
        name, varying = ("values",), [name for name, each in array.coords.items() if each.ndim]
        found = statements.stated_by(Grid.of(array.to_dataset(name=name)), name, [*varying, *array.dims])
        return found | {"time": _only_time(array)}

    statements.warn_if_they_differ("obs", stated(obs), "the forecast's", stated(forecast))


def conversion_between(argument: str, given: str | None, wanted: str | None) -> Conversion:
    """None is for units that are not stated."""
    found = Conversion() if given is None or wanted is None else conversion(given, wanted)
    if found is None:
        raise InputError(
            f"obs and the forecast need one unit, and {given} cannot be converted to {wanted}. Check that "
            "they are the same quantity, and correct the units if they are."
        )
    if found != Conversion():
        # Arithmetic in xarray keeps the attributes, so the stated units may be out of date.
        warnings.warn(f"{argument}: converted from {given} to {wanted}.", UserWarning, stacklevel=3)
    return found
