"""The places of a table or a Dataset, and the obs that were made at them, as flat arrays."""

import math
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxpost._io import coordinates, limits, values, vocabulary
from jaxpost._io.inputs import Input
from jaxpost._io.observations.timing import minutes
from jaxpost._io.places import Places
from jaxpost._io.row_times import read_times
from jaxpost._io.source import Source, Table, fold, listing


class Reports(NamedTuple):
    """With an entry for each obs that has a value."""

    places: Places
    place: np.ndarray
    time: np.ndarray
    value: np.ndarray


def _as_numbers(source: Source, cells: Any) -> np.ndarray:
    column = pd.Series(cells)
    if column.dtype.kind not in "iuf":
        column = column.astype(str).str.replace(getattr(source, "decimal", "."), ".")
    found = pd.to_numeric(column, errors="coerce").to_numpy(float, na_value=np.nan)
    return np.where(values.looks_like_a_code(found), np.nan, found)


def _position(source: Source, cells: dict[Hashable, Any]) -> list[np.ndarray]:
    position = [_as_numbers(source, each) for each in cells.values()] if len(cells) > 1 else []
    for name, degrees, most in zip(cells, position, (360, 90), strict=False):
        if (is_beyond := np.abs(degrees) > most).any():
            source.fail(
                f"{name!r} holds {degrees[is_beyond][0]:g}, which is past {most}°. --coords takes the "
                "longitude and then the latitude, in degrees."
            )
    return position


def places_in(
    source: Any,
    further: Sequence[Hashable],
    coords: Sequence[Hashable],
    dims: Sequence[Hashable] | None = None,
) -> tuple[Places, Any]:
    """The places by their identifiers, their coordinates and the `further` labels, and each entry's place.

    That is an array for a table, and for a grid a variable on some of the `dims`.
    """
    wanted, position = set(map(fold, further)), coordinates.coordinate_names(source, coords)
    stations = vocabulary.named(vocabulary.STATION, source.names)
    labels = [
        name for name in source.names if (fold(name) in wanted or name in stations) and name not in position
    ]
    if isinstance(source, Table):
        located = _position(source, {name: source.cells(name) for name in position})
        return Places.of({name: source.cells(name) for name in labels}, located, len(source))
    import xarray as xr

    from jaxpost._io.grids.labels import flattened

    def on_dims(names: Sequence[Hashable]) -> list[Hashable]:
        return [name for name in names if dims is None or set(source.variable(name).dims) <= set(dims)]

    labels = on_dims([name for name in labels if name in source.dataset.variables or fold(name) in wanted])
    used = [*labels, *on_dims(position)]
    sizes = {dim: size for name in used for dim, size in source.variable(name).sizes.items()}
    cells = {name: flattened(source.loaded(name), sizes) for name in used}
    located = _position(source, {name: cells.pop(name) for name in on_dims(position)})
    places, entry = Places.of(cells, located, math.prod(sizes.values()))
    return places, xr.Variable(tuple(sizes), entry.reshape(list(sizes.values())))


def read_reports(obs: Input, groups: Sequence[Hashable], coords: Sequence[Hashable]) -> Reports:
    """`groups` are the forecasts' labels, which tell obs apart too where they have them."""
    source: Any = obs.source
    name, missing = obs.columns.obs, obs.columns.missing
    if obs.layout is None:
        time, value = read_times(source, obs.columns)[0], values.numbers(source, name, missing)
        places, place = places_in(source, groups, coords)
    else:
        from jaxpost._io.grids import conventions
        from jaxpost._io.grids.labels import Coordinates, flattened

        sizes, cure = obs.layout.sizes, "Keep only the stations and the years that the forecasts have."
        limits.VALUES.check(source.source, 4 * source.variable(name).size, cure)
        places, entry = places_in(source, groups, coords, list(sizes))
        if spare := [dim for dim in obs.layout.cells if dim not in entry.dims and sizes[dim] > 1]:
            source.fail(
                f"{name!r} is along {listing(spare)}, and nothing says which forecast each entry is for. "
                "Select one entry, or give both inputs an identifier such as station_id."
            )
        time, place, value = (
            flattened(each, sizes) for each in (obs.layout.valid, entry, source.loaded(name))
        )
        value = np.where(conventions.is_fill(value, obs.layout.fills[name]), np.nan, value)
        value = values.numbers(Coordinates(pd.DataFrame({name: value}), source.source), name, missing)
        source.release(())
    present = ~np.isnan(value)
    return Reports(places, place[present], minutes(time)[present], value[present])
