"""Join obs that are on the forecasts' own grid, such as an analysis. They are read only block by block."""

import math
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxpost._io import coordinates, vocabulary
from jaxpost._io.formats import reading
from jaxpost._io.grids.labels import flattened
from jaxpost._io.grids.layout import GridLayout
from jaxpost._io.inputs import Input
from jaxpost._io.observations.matches import Awaited, Matches, wanted_times
from jaxpost._io.observations.timing import minutes, nearest_in_time, tolerance_for
from jaxpost._io.places import respelled, same_names, text_of
from jaxpost._io.row_labels import label_keys
from jaxpost._io.several.pieces import Piece, Pieced
from jaxpost._io.source import fold
from jaxpost._io.values import without_declared

OBS_TIME = "obs_time"
Dims = dict[Hashable, Hashable]
"""For each dimension of the obs' cells, that of the forecasts."""


def _kind(dim: Hashable) -> Any:
    patterns = (coordinates.LONGITUDE, coordinates.LATITUDE)
    return next((each for each in patterns if vocabulary.named(each, [dim])), fold(dim))


def shared_dims(forecasts: Input, obs: Input) -> Dims | None:
    """None unless both are fields on the same kind of dimensions."""
    if forecasts.layout is None or obs.layout is None:
        return None
    ours = {_kind(dim): dim for dim in forecasts.layout.cells + forecasts.layout.pooled}
    theirs = [dim for dim in obs.layout.cells if obs.layout.sizes[dim] > 1 or _kind(dim) in ours]
    has_stations = vocabulary.named(vocabulary.STATION, obs.source.names)
    if len(theirs) < 2 or has_stations or any(_kind(dim) not in ours for dim in theirs):
        return None
    return {dim: ours[_kind(dim)] for dim in theirs}


def _cells_along(ours: Any, theirs: Any, dim: Hashable, other: Hashable) -> np.ndarray:
    """For each of our cells along `dim`, the obs' cell along `other`, or −1."""
    if dim not in ours.dataset.variables or other not in theirs.dataset.variables:
        sizes = ours.dataset.sizes[dim], theirs.dataset.sizes[other]
        if sizes[0] != sizes[1]:
            theirs.fail(
                f"{other!r} has {sizes[1]} cells, and the forecasts' {sizes[0]}. Put them on one grid."
            )
        return np.arange(sizes[0])
    own, their = ours.loaded(dim).to_numpy(), theirs.loaded(other).to_numpy()
    if own.dtype.kind in "iuf" and their.dtype.kind in "iuf":
        return coordinates.same_values(dim, own, their)
    return same_names(list(map(text_of, own)), list(map(text_of, their)))


def _check_positions(ours: Any, theirs: Any, dims: Dims, cells: dict[Hashable, np.ndarray]) -> None:
    """Cells that agree in x and y, or have no labels, may still differ in longitude and latitude."""
    for name, other in zip(
        *(coordinates.coordinate_names(grid)[:2] for grid in (ours, theirs)), strict=False
    ):
        own, their = ours.loaded(name), theirs.loaded(other)
        if set(own.dims) == {dims.get(dim) for dim in their.dims}:
            their = their.isel({dim: cells[dim][cells[dim] >= 0] for dim in their.dims})
            own = own.isel({dims[dim]: cells[dim] >= 0 for dim in their.dims})
            own = own.transpose(*map(dims.get, their.dims))
            if (coordinates.degrees_apart(own.to_numpy(), their.to_numpy()) > 0.01).any():
                theirs.fail(f"its {other!r} differs from the forecasts'. Put them on one grid.")


def _along_time(grid: Any, name: Hashable, layout: GridLayout, kept: dict[Hashable, Any]) -> xr.Variable:
    """The `kept` cells of the obs with one dimension of time, in the order of the flattened valid times."""
    variable, rows = grid.variable(name).isel({dim: kept.get(dim, 0) for dim in layout.cells}), layout.rows
    if len(rows) != 1:
        with reading(grid.source):
            variable = variable.compute()
        return (
            variable.stack({OBS_TIME: rows}) if rows else variable.set_dims({OBS_TIME: 1, **variable.sizes})
        )
    variable.dims = [OBS_TIME if dim in rows else dim for dim in variable.dims]
    return variable


def _awaited_obs(layout: GridLayout, joined: xr.Variable, step: np.ndarray, awaited: Awaited) -> np.ndarray:
    groups, sizes = layout.columns.groups, {dim: layout.sizes[dim] for dim in layout.cells + layout.pooled}
    keys = label_keys(pd.DataFrame({name: flattened(layout.labels[name], sizes) for name in groups}), groups)
    cells = {key: cell for cell, key in enumerate(respelled(keys, awaited.groups, groups))}
    cell = np.array([cells.get(key, -1) for key in awaited.groups])[awaited.group]
    found = np.full(len(step), np.nan)
    for number in np.unique(step[step >= 0]):
        rows = (step == number) & (cell >= 0)
        found[rows] = flattened(joined.isel({OBS_TIME: number}).compute(), sizes)[cell[rows]]
    return without_declared(found, layout.columns.missing)


def join_field(
    forecasts: Input, obs: Input, dims: Dims, awaited: Awaited | None
) -> tuple[xr.Variable, xr.Variable, np.ndarray | None, Matches]:
    """The obs on the forecasts' cells, each forecast's step along their time or −1, and the `awaited` obs."""
    layout, theirs = forecasts.layout, obs.layout
    assert layout is not None
    assert theirs is not None
    cells = {other: _cells_along(forecasts.source, obs.source, dim, other) for other, dim in dims.items()}
    _check_positions(forecasts.source, obs.source, dims, cells)
    valid, known = minutes(layout.valid.to_numpy()), minutes(theirs.valid.to_numpy()).ravel()
    wanted = wanted_times(valid, awaited)
    tolerance = tolerance_for(wanted)
    steps = nearest_in_time(np.zeros_like(known), known, np.zeros_like(wanted), wanted, tolerance)
    found = {dim: index[index >= 0] for dim, index in cells.items()}
    pieces, name, shared = [], obs.columns.obs, math.prod(map(len, found.values()))
    sizes = {OBS_TIME: max(int((steps >= 0).sum()), 1), **{dim: layout.sizes[dim] for dim in dims.values()}}
    if (steps >= 0).any() and shared:
        variable = _along_time(obs.source, name, theirs, found).isel({OBS_TIME: steps[steps >= 0]})
        variable.dims = [dims.get(dim, dim) for dim in variable.dims]
        positions = (None, *(np.flatnonzero(cells[other] >= 0) for other in dims))
        pieces.append(Piece(obs.source.source, variable, positions, theirs.fills[name]))
    joined = Pieced(name, sizes, pieces, (), True).as_variable({}, {})
    number = np.where(steps >= 0, np.cumsum(steps >= 0) - 1, -1)
    step, earlier = np.asarray(number[np.searchsorted(wanted, valid)]), None
    if awaited is not None and len(awaited.time):
        earlier = _awaited_obs(
            layout, joined, number[np.searchsorted(wanted, minutes(awaited.time))], awaited
        )
    spare = {dim: theirs.sizes[dim] - len(set(each)) for dim, each in found.items()}
    matches = Matches(
        by=", ".join(map(str, dims.values())),
        tolerance=tolerance,
        forecasts=valid.size * layout.count(list(dims.values())),
        forecasts_matched=int((step >= 0).sum()) * shared,
        obs=len(np.unique(known)) * theirs.count(list(dims)),
        obs_matched=int((steps >= 0).sum()) * shared,
        places_without_obs=[
            f"{(each < 0).sum()} values of {dims[dim]}" for dim, each in cells.items() if each.min() < 0
        ],
        places_without_forecasts=[f"{count} values of {dim}" for dim, count in spare.items() if count],
        times=(wanted, known),
    )
    return joined, layout.valid.copy(data=step), earlier, matches
