"""Name a grid's cells, so that a model finds them again in other data."""

import warnings
from collections.abc import Hashable, Mapping, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from jaxpost._io import values, vocabulary
from jaxpost._io.grids.source import Grid
from jaxpost._io.label_tables import Coordinates
from jaxpost._io.source import listing
from jaxpost._io.vocabulary import named

_NO_IDENTIFIER = ("", "none", "nan", "null", "<na>", "--", "-1", "-999", "-9999", "-99999", "99999")
"""What files hold for a site that has none."""


def flattened(variable: xr.Variable, sizes: Mapping[Hashable, int]) -> np.ndarray:
    return variable.set_dims(dict(sizes)).transpose(*sizes).to_numpy().ravel()


def _rounded(value: np.floating) -> float:
    """So that a cell has one name in float32 and float64. A whole number may be a station's id."""
    if value.is_integer():
        return float(value) + 0.0
    return round(float(str(value) if value.itemsize < 8 else f"{value:.10g}"), 10) + 0.0


def _along(grid: Grid, dim: Hashable) -> list[Hashable]:
    return [name for name, each in grid.dataset.variables.items() if each.dims == (dim,) and name != dim]


def _is_identifier(grid: Grid, name: Hashable) -> bool:
    return "cf_role" in grid.attributes(name) or bool(named(vocabulary.STATION, [name]))


def _lacking(grid: Grid, name: Hashable) -> np.ndarray:
    """Which sites have no value of this identifier."""
    codes, cells = pd.factorize(grid.cells(name))
    texts = (cell.decode("latin-1") if isinstance(cell, bytes) else values.as_name(cell) for cell in cells)
    return np.array([*(text.strip().casefold() in _NO_IDENTIFIER for text in texts), True])[codes]


def _as_names(grid: Grid, name: Hashable, cells: np.ndarray) -> np.ndarray:
    column = {"f": lambda: list(map(_rounded, cells)), "S": cells.tolist}.get(cells.dtype.kind, cells.copy)()
    return values.names(Coordinates(pd.DataFrame({name: column}), grid.source), name)[0].to_numpy()


def label(grid: Grid, name: Hashable) -> xr.Variable:
    """A site that lacks its identifier is named by its coordinates, such as "at 52.1 11.6"."""
    variable = grid.loaded(name)
    cells = variable.to_numpy().ravel()
    is_site = variable.ndim == 1 and variable.dims != (name,) and _is_identifier(grid, name)
    position = named(vocabulary.POSITION, _along(grid, variable.dims[0])) if is_site else []
    if position and (lacking := _lacking(grid, name)).any():
        filled = np.empty(len(cells), object)
        if not lacking.all():
            filled[~lacking] = list(map(values.as_name, _as_names(grid, name, cells[~lacking])))
        places = np.array([grid.cells(each)[lacking] for each in sorted(position, key=str)], np.float32)
        filled[lacking] = [" ".join(["at", *map(str, place)]) for place in places.T]
        cells = filled
    return xr.Variable(variable.dims, _as_names(grid, name, cells).reshape(variable.shape))


def _told_apart(labels: Sequence[xr.Variable], dim: Hashable) -> bool:
    for sizes in (each.sizes for each in labels if dim in each.dims):
        within = [flattened(each, sizes) for each in labels if set(each.dims) <= set(sizes)]
        if not pd.DataFrame(dict(enumerate(within))).duplicated().any():
            return True
    return False


def _is_position(grid: Grid, dim: Hashable) -> bool:
    """Whether a dimension's own labels merely count its cells, so that another file may count otherwise."""
    variable = grid.dataset.variables.get(dim)
    if variable is None or (variable.dtype.kind == "O" and isinstance(grid.cells(dim)[0], tuple)):
        return True
    is_id = named(vocabulary.STATION, [dim]) and named(vocabulary.IDENTIFIER, [dim])
    if variable.dtype.kind not in "iuf" or is_id or "cf_role" in variable.attrs:
        return False
    if named(vocabulary.INDEX, [dim]):
        return True
    counts = np.sort(grid.cells(dim)) - np.arange(variable.size)
    return not named(vocabulary.POSITION, [dim]) and counts[0] in (0, 1) and not np.ptp(counts)


def _candidates(grid: Grid, dim: Hashable, peers: Sequence[Hashable]) -> list[list[Hashable]]:
    """What may name the cells better than their position: an identifier, or coordinates."""
    along = _along(grid, dim)
    gaps = {name: _lacking(grid, name) for name in along if _is_identifier(grid, name)}
    stations = sorted(
        (name for name, lacking in gaps.items() if not lacking.all()),
        key=lambda name: (
            gaps[name].any(),
            "cf_role" not in grid.attributes(name),
            not named(vocabulary.IDENTIFIER, [name]),
            str(name),
        ),
    )
    across = [name for name in grid.dataset.variables if {dim} <= set(grid.variable(name).dims) <= set(peers)]
    position = [name for name in named(vocabulary.POSITION, across) if name != dim]
    others = [name for name in along if name in grid.dataset.coords and name not in gaps]
    is_stacked = dim in grid.dataset.variables and grid.variable(dim).dtype.kind == "O"
    places = [position, position and position + named(vocabulary.HEIGHT, along)]
    if is_stacked or dim not in grid.dataset.variables:
        places.insert(0 if is_stacked else 2, others)
    complete = [names for names in places if names and not any(grid.cells(each).hasnans for each in names)]
    can_fill = bool(named(vocabulary.POSITION, along))
    return [*([name] for name in stations if can_fill or not gaps[name].any()), *complete]


def _better_labels(grid: Grid, dim: Hashable, peers: Sequence[Hashable]) -> dict[Hashable, xr.Variable]:
    """Those that take the place of a dimension's own, if that is a mere position."""
    for names in _candidates(grid, dim, peers) if _is_position(grid, dim) else []:
        found = {name: label(grid, name) for name in names}
        if _told_apart(list(found.values()), dim):
            return found
    return {}


def in_place_of_positions(grid: Grid, names: Sequence[Hashable], taken: Sequence[Hashable]) -> list[Hashable]:
    """The `names`, with the identifier or the coordinates of each dimension that has no better labels."""
    dims = [name for name in names if name in grid.dataset.dims]
    better = {dim: [each for each in _better_labels(grid, dim, dims) if each not in taken] for dim in dims}
    return list(dict.fromkeys(each for name in names for each in better.get(name) or [name]))


def warn_of_positions(grid: Grid, names: Sequence[Hashable]) -> None:
    """`names` are those by which a model knows its cells."""
    dims = [name for name in names if name in grid.dataset.dims]
    for dim in dims:
        if better := [name for name in _better_labels(grid, dim, dims) if name not in names]:
            warnings.warn(
                f"{grid.source}: the model knows its cells by their position along {dim!r}, so they must be "
                f"in the order in which it was fitted. Fit again to match them by {listing(better)}.",
                UserWarning,
                stacklevel=2,
            )
            return


def further_labels(
    grid: Grid, dim: Hashable, peers: Sequence[Hashable], known: Mapping[Hashable, xr.Variable]
) -> dict[Hashable, xr.Variable]:
    """What it takes, beside the `known` labels, to tell cells apart along one of the dimensions `peers`."""
    if _told_apart(list(known.values()), dim):
        return {}
    if found := _better_labels(grid, dim, peers):
        return {name: each for name, each in found.items() if name not in known}
    found = {dim: label(grid, dim)}
    if not _told_apart([found[dim]], dim):
        grid.fail(f"{dim!r} has the same value twice, so two cells have one name. Remove the repeat.")
    return found
