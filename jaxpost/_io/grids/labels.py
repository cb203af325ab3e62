"""Name a grid's cells, so that a model finds them again in other data."""

import dataclasses
from collections.abc import Hashable, Mapping, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from jaxpost._io import values, vocabulary
from jaxpost._io.grids.source import Grid
from jaxpost._io.source import Table


@dataclasses.dataclass(frozen=True, eq=False)
class Coordinates(Table):
    noun = "variable"

    def place(self, rows: np.ndarray) -> str:
        return f"position {rows.argmax()}"


def flattened(variable: xr.Variable, sizes: Mapping[Hashable, int]) -> np.ndarray:
    return variable.set_dims(dict(sizes)).transpose(*sizes).to_numpy().ravel()


def _rounded(value: np.floating) -> float:
    """So that a cell has one name in float32 and float64. A whole number may be a station's id."""
    if value.is_integer():
        return float(value) + 0.0
    return round(float(str(value) if value.itemsize < 8 else f"{value:.10g}"), 10) + 0.0


def label(grid: Grid, name: Hashable) -> xr.Variable:
    variable = grid.loaded(name)
    cells = variable.to_numpy().ravel()
    column = {"f": lambda: list(map(_rounded, cells)), "S": cells.tolist}.get(cells.dtype.kind, cells.copy)()
    labels, _ = values.names(Coordinates(pd.DataFrame({name: column}), grid.source), name)
    return xr.Variable(variable.dims, labels.to_numpy().reshape(variable.shape))


def _told_apart(labels: Sequence[xr.Variable], dim: Hashable) -> bool:
    for sizes in (each.sizes for each in labels if dim in each.dims):
        within = [flattened(each, sizes) for each in labels if set(each.dims) <= set(sizes)]
        if not pd.DataFrame(dict(enumerate(within))).duplicated().any():
            return True
    return False


def _candidates(grid: Grid, dim: Hashable, peers: Sequence[Hashable]) -> list[list[Hashable]]:
    """For a dimension with no index: a station's name, its other coordinates, or a 2-D lat and lon."""
    along = [name for name, each in grid.dataset.variables.items() if each.dims == (dim,) and name != dim]
    stations = [name for name in along if "cf_role" in grid.attributes(name)]
    stations += vocabulary.named(vocabulary.STATION, along)
    across = [name for name in grid.dataset.variables if {dim} <= set(grid.variable(name).dims) <= set(peers)]
    return [
        *([name] for name in stations),
        [name for name in along if name in grid.dataset.coords],
        vocabulary.named(vocabulary.POSITION, across),
    ]


def further_labels(
    grid: Grid, dim: Hashable, peers: Sequence[Hashable], known: Mapping[Hashable, xr.Variable]
) -> dict[Hashable, xr.Variable]:
    """What it takes, beside the `known` labels, to tell cells apart along one of the dimensions `peers`."""
    if _told_apart(list(known.values()), dim):
        return {}
    index = grid.dataset.indexes.get(dim)
    is_indexed = index is not None and not isinstance(index, pd.MultiIndex)
    for names in [] if is_indexed else _candidates(grid, dim, peers):
        if not any(grid.cells(name).isna().any() for name in names):
            found = {name: label(grid, name) for name in names}
            if _told_apart(list(found.values()), dim):
                return {name: each for name, each in found.items() if name not in known}
    found = {dim: label(grid, dim)}
    if not _told_apart([found[dim]], dim):
        grid.fail(f"{dim!r} has the same value twice, so two cells have one name. Remove the repeat.")
    return found
