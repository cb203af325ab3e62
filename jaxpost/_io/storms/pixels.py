"""A grid's pixels as the rows of a table, and results back on that grid."""

import dataclasses
import math
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxpost._io import limits, vocabulary
from jaxpost._io.columns import Columns, as_tuple
from jaxpost._io.grids import references
from jaxpost._io.grids.conventions import check_decoded, fills, is_fill
from jaxpost._io.grids.labels import flattened
from jaxpost._io.grids.source import Grid
from jaxpost._io.source import Table, listing
from jaxpost._io.storms.roles import clocks


@dataclasses.dataclass(frozen=True, eq=False)
class Pixels(Table):
    template: xr.Dataset = dataclasses.field(default_factory=xr.Dataset)
    """The grid's coordinates and attributes."""
    sizes: Mapping[Hashable, int] = dataclasses.field(default_factory=dict)
    """In the order of the rows."""

    noun = "variable"

    def place(self, rows: np.ndarray) -> str:
        return " ".join(f"{dim}={self.frame[dim].iloc[rows.argmax()]}" for dim in self.sizes)

    def as_dataset(self, arrays: Mapping[Hashable, np.ndarray], stated: Mapping[Hashable, Any]) -> xr.Dataset:
        """`arrays` have an entry for each row, and `stated` holds their attributes."""
        shape, dims = tuple(self.sizes.values()), tuple(self.sizes)
        dataset = self.template.drop_vars(list(arrays), errors="ignore").copy()
        dataset = dataset.assign(
            {
                name: xr.Variable(dims, values.reshape(shape), stated.get(name))
                for name, values in arrays.items()
            }
        )
        references.drop_dangling(dataset, set(dataset.variables))
        return dataset


def _values(grid: Grid, name: Hashable, sizes: Mapping[Hashable, int], columns: Columns) -> np.ndarray:
    variable, loaded = grid.variable(name), grid.loaded(name)
    loaded = loaded.squeeze([dim for dim in loaded.dims if dim not in sizes and loaded.sizes[dim] == 1])
    if further := [dim for dim in loaded.dims if dim not in sizes]:
        grid.fail(
            f"{name!r} has the dimension {listing(further)}, which {columns.forecast!r} lacks. Put both on "
            "one grid, at the same times."
        )
    if loaded.dtype.kind in "iuf" and name not in sizes:
        check_decoded(grid.source, name, variable, columns.missing)
        if codes := fills(variable):
            loaded = loaded.where(~is_fill(loaded.data, codes))
    return flattened(loaded, sizes)


def as_pixels(grid: Grid, columns: Columns, further: Sequence[Hashable]) -> tuple[Pixels, Columns]:
    """Each step along a dimension that the coordinates lack, such as time, is another storm."""
    sizes = dict(grid.variable(columns.forecast).sizes)
    if members := [dim for dim in vocabulary.named(vocabulary.MEMBER_ID, sizes) if sizes[dim] > 1]:
        grid.fail(f"{columns.forecast!r} has members along {members[0]!r}. Give one of them, or their mean.")
    if not math.prod(sizes.values()):
        grid.fail(f"{columns.forecast!r} has no values.")
    in_space = {dim for name in columns.coords for dim in grid.variable(name).dims}
    steps = [dim for dim, size in sizes.items() if dim not in in_space and size > 1]

    def is_within(name: Hashable, dims: Any) -> bool:
        return set(grid.variable(name).dims) <= set(dims)

    labels = [name for name in columns.by if is_within(name, sizes)]
    # Of a dimension that a label runs along, the label is enough.
    labels += [dim for dim in steps if not any(grid.variable(name).dims == (dim,) for name in labels)]
    times = [name for name in clocks(grid) if is_within(name, sizes)]
    rain = [columns.forecast, *as_tuple(columns.obs)]
    names = list(dict.fromkeys([*labels, *times, *sizes, *columns.coords, *further, *rain]))
    limits.VALUES.check(grid.source, math.prod(sizes.values()) * len(names), "Give fewer storms at a time.")
    frame = pd.DataFrame({name: _values(grid, name, sizes, columns) for name in names}, copy=False)

    mapping = grid.attributes(columns.forecast).get("grid_mapping")
    kept = [name for name in grid.dataset.variables if name in (*grid.dataset.coords, mapping, *names)]
    kept = [name for name in kept if is_within(name, sizes) and name not in rain]
    grid.release(kept)
    template = grid.dataset.drop_vars([name for name in grid.dataset.variables if name not in kept]).compute()
    template.attrs = references.global_attributes(template.attrs)
    stated: Any = {name: grid.attributes(name) for name in names}
    pixels = Pixels(frame, grid.source, ".", grid.path, stated, template, sizes)
    return pixels, dataclasses.replace(columns, by=labels)
