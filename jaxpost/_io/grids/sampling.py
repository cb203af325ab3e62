"""Read a gridded field at stations."""

import dataclasses
import logging
import re
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from jaxpost._io import coordinates
from jaxpost._io.formats import reading
from jaxpost._io.grids import conventions
from jaxpost._io.grids.labels import flattened
from jaxpost._io.grids.source import Grid
from jaxpost._io.source import listing
from jaxpost._io.values import looks_like_a_code, without_declared

_VALUES_AT_ONCE = 20_000_000
_UNSTRUCTURED = ("values", "ncells")
"""What cfgrib and ICON call the one dimension of a grid that has no rows and columns."""


class _Stencil(NamedTuple):
    """For each station, the grid points round it and their weights: (points, stations)."""

    points: dict[Hashable, np.ndarray]
    weights: np.ndarray
    inside: np.ndarray
    method: str


def field_dims(grid: Grid) -> tuple[Hashable, ...]:
    """The dimensions of a field over longitude and latitude. There are none for a list of stations."""
    names = coordinates.coordinate_names(grid)[:2]
    dims = tuple(dict.fromkeys(dim for name in names for dim in grid.variable(name).dims))
    has_values = all(grid.variable(name).dtype.kind in "iuf" for name in names)
    return dims if has_values and (len(dims) == 2 or (len(dims) == 1 and dims[0] in _UNSTRUCTURED)) else ()


def _along_axis(axis: np.ndarray, wanted: np.ndarray, is_longitude: bool) -> tuple[np.ndarray, ...]:
    """The points (2, n) on each side, their weights, and whether there are such points."""
    slack, order = coordinates.SAME_DEGREES, np.argsort(axis % 360 if is_longitude else axis)
    nodes = (axis % 360 if is_longitude else axis)[order]
    if is_longitude:
        gaps = np.diff(nodes, append=nodes[0] + 360)
        order = np.roll(order, -gaps.argmax() - 1)  # the widest gap is the part of the globe that is left out
        nodes = (axis[order] - axis[order[0]]) % 360
        if len(gaps) > 2 and gaps.max() < 1.5 * np.median(gaps):  # a global grid wraps round
            order, nodes = np.append(order, order[0]), np.append(nodes, 360)
        wanted = (wanted - axis[order[0]] + slack) % 360 - slack
    below = np.clip(np.searchsorted(nodes, wanted, "right") - 1, 0, max(len(nodes) - 2, 0))
    above = np.minimum(below + 1, len(nodes) - 1)
    share = np.clip((wanted - nodes[below]) / np.maximum(nodes[above] - nodes[below], slack), 0, 1)
    share = np.where(wanted - nodes[below] <= slack, 0, np.where(nodes[above] - wanted <= slack, 1, share))
    inside = (wanted >= nodes[0] - slack) & (wanted <= nodes[-1] + slack)
    return order[[below, above]], np.stack([1 - share, share]), inside


def _stencil(grid: Grid, position: np.ndarray) -> _Stencil:
    lon, lat = (grid.loaded(name) for name in coordinates.coordinate_names(grid)[:2])
    if lon.ndim == lat.ndim == 1 and lon.dims != lat.dims:
        x, across, within_x = _along_axis(lon.to_numpy().astype(float), position[:, 0], True)
        y, up, within_y = _along_axis(lat.to_numpy().astype(float), position[:, 1], False)
        index = {lon.dims[0]: np.tile(x, (2, 1)), lat.dims[0]: np.repeat(y, 2, 0)}
        weights = np.tile(across, (2, 1)) * np.repeat(up, 2, 0)
        return _Stencil(index, weights, within_x & within_y, "by bilinear interpolation")
    from scipy.spatial import KDTree

    sizes = {dim: grid.dataset.sizes[dim] for dim in field_dims(grid)}
    points = coordinates.on_sphere(np.stack([flattened(lon, sizes), flattened(lat, sizes)], 1))
    found, km = coordinates.nearest(coordinates.on_sphere(position), points)
    # A station that is further from its point than that point's neighbours are lies outside the grid.
    spacing = KDTree(points[np.isfinite(points).all(1)]).query(points[found], 3)[0][:, -1]
    at = np.unravel_index(np.maximum(found, 0)[None], list(sizes.values()))
    return _Stencil(
        dict(zip(sizes, at, strict=True)), np.ones((1, len(km))), km <= spacing, "at the nearest point"
    )


def _weighted(corners: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """From (..., points, stations). A point that is missing, as at sea, leaves its weight to the others."""
    weights = np.where(np.isnan(corners), 0, weights)
    corners = np.where(weights > 0, corners, 0)
    total = weights.sum(-2)
    mean = (corners * weights).sum(-2) / np.where(total > 0, total, np.nan)
    coded = looks_like_a_code(corners)  # it must stay a code, to be refused
    return np.where(
        coded.any(-2), np.take_along_axis(corners, coded.argmax(-2)[..., None, :], -2)[..., 0, :], mean
    )


def _is_direction(attributes: Mapping[Any, Any]) -> bool:
    is_angle = re.fullmatch(r"°|deg(rees?)?([ _]true)?", str(attributes.get("units")), re.IGNORECASE)
    return bool(is_angle) or str(attributes.get("standard_name")).endswith("_direction")


def _sampled(grid: Grid, name: Hashable, stencil: _Stencil, dim: Hashable, missing: Any) -> xr.Variable:
    variable, fills = grid.variable(name), conventions.fills(grid.variable(name))
    conventions.check_decoded(grid.source, name, variable, missing)
    box = {key: slice(index.min(), index.max() + 1) for key, index in stencil.points.items()}
    points = tuple(index - index.min() for index in stencil.points.values())
    variable, others = variable.isel(box), [each for each in variable.dims if each not in box]
    weights = stencil.weights
    if _is_direction(variable.attrs):  # halfway from 350° to 10° is not 180°, so the nearest point is taken
        weights = (np.arange(len(weights))[:, None] == weights.argmax(0)).astype(float)
    longest = max(others, key=variable.sizes.__getitem__, default=None)
    length, parts = variable.sizes.get(longest, 1), []
    step = max(_VALUES_AT_ONCE * length // max(variable.size, 1), 1)
    for begin in range(0, length, step):
        with reading(grid.source):
            slab = variable.isel({longest: slice(begin, begin + step)} if others else {}).to_numpy()
        corners = slab.transpose(variable.get_axis_num([*others, *box]))[(..., *points)].astype(float)
        corners = np.where(conventions.is_fill(corners, fills), np.nan, corners)
        parts.append(_weighted(without_declared(corners, missing), weights))
    values = np.concatenate(parts, others.index(longest) if others else 0)
    stale = ("grid_mapping", "coordinates", "_FillValue", "missing_value")
    attributes = {
        key: value for key, value in conventions.decoded_attributes(variable).items() if key not in stale
    }
    return xr.Variable((*others, dim), values, attributes)


def at_stations(
    grid: Grid, sites: Mapping[str, Sequence[Any]], coords: Sequence[Hashable], missing: Any
) -> Grid:
    """The fields along one dimension of the `sites`, whose columns are any name and then the `coords`."""
    table, spatial = {name: np.array(each) for name, each in sites.items()}, set(field_dims(grid))
    dim = next((name for name in table if name not in coords), "station")
    stencil = _stencil(grid, np.stack([table[str(name)].astype(float) for name in coords[:2]], 1))
    inside = stencil.inside
    if not inside.any():
        first = ", ".join(f"{name} = {table[str(name)][0]:g}" for name in coords[:2])
        grid.fail(
            f"no station lies within this grid. The first has {first}. --coords takes the longitude first."
        )
    stencil = stencil._replace(
        points={key: index[:, inside] for key, index in stencil.points.items()},
        weights=stencil.weights[:, inside],
    )
    fields = {
        name: _sampled(grid, name, stencil, dim, missing)
        for name, each in grid.dataset.data_vars.items()
        if spatial <= set(each.dims) and each.dtype.kind in "biuf" and not coordinates.is_coordinate(name)
    }
    outside = "" if inside.all() else f" {(~inside).sum()} lie outside it"
    outside += f": {listing(table[dim][~inside], 5)}." if outside and dim in table else "." * bool(outside)
    note = "%s: the grid is read at %d stations, %s.%s"
    logging.getLogger("jaxpost").info(note, grid.source, inside.sum(), stencil.method, outside)
    described = (("longitude", "degrees_east"), ("latitude", "degrees_north"))
    stated = {
        name: {"standard_name": cf, "units": units}
        for name, (cf, units) in zip(coords, described, strict=False)
    }
    with reading(grid.source):
        rest = grid.dataset.drop_dims(spatial).drop_vars(list(table), errors="ignore").compute()
    labels = {name: (dim, each[inside], stated.get(name, {})) for name, each in table.items()}
    grid.release(())
    return dataclasses.replace(grid, dataset=rest.assign_coords(labels).assign(fields), lazy=False)
