"""A Dataset as a source of named columns."""

import dataclasses
import os
from collections.abc import Hashable, Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxpost._io import limits
from jaxpost._io.datasets.unwritten import warn_of_zarr_gaps
from jaxpost._io.grids.conventions import decoded_attributes
from jaxpost._io.source import Source, reading


@dataclasses.dataclass(frozen=True, eq=False)
class Grid(Source):
    dataset: xr.Dataset
    source: str
    path: Path | None
    lazy: bool
    """Whether work on it goes through Dask."""

    noun = "variable"

    @classmethod
    def of(cls, dataset: xr.Dataset) -> "Grid":
        origin = str(dataset.encoding.get("source", "")).removeprefix("file://")
        path = Path(origin) if os.path.exists(origin) else None  # it may be a URL, or gone since it was read
        if path is not None and path.is_dir():
            warn_of_zarr_gaps(path, dataset)
        lazy = any(each.chunks is not None for each in dataset.data_vars.values())
        return cls(dataset, "Dataset", path, lazy)

    def release(self, kept: Iterable[Hashable]) -> None:
        """Read the variables that are `kept`, and close a file that was opened for this grid."""
        if self.source != "Dataset":
            with reading(self.source), self.dataset:
                for name in kept:
                    self.dataset.variables[name].load()

    @property
    def names(self) -> list[Hashable]:
        return list(dict.fromkeys([*self.dataset.data_vars, *self.dataset.coords, *self.dataset.dims]))

    def variable(self, name: Hashable) -> xr.Variable:
        if name in self.dataset.variables:
            return self.dataset.variables[name]
        # With the size in its name, a cell cannot be taken for one of a grid that was cut otherwise.
        size = self.dataset.sizes[name]
        return xr.Variable((name,), [f"{position} of {size}" for position in range(1, size + 1)])

    def loaded(self, name: Hashable) -> xr.Variable:
        variable = self.variable(name)
        limits.VALUES.check(self.source, variable.size, f"{name!r} alone has {variable.size:,}.")
        with reading(self.source):
            values = variable.to_numpy()
        return xr.Variable(variable.dims, values)

    def cells(self, name: Hashable) -> pd.Series:
        return pd.Series(np.ravel(self.loaded(name).data))

    def attributes(self, name: Hashable) -> Mapping[Any, Any]:
        variable = self.variable(name)
        mapping = variable.encoding.get("grid_mapping")  # where decode_coords="all" puts it
        return decoded_attributes(variable) | ({} if mapping is None else {"grid_mapping": mapping})


def read_block(
    source: str, variables: Mapping[Hashable, xr.Variable], where: Mapping[Hashable, slice]
) -> dict[Hashable, xr.Variable]:
    with reading(source):
        cut = {name: each.isel(where, missing_dims="ignore") for name, each in variables.items()}
        return {name: xr.Variable(each.dims, each.to_numpy()) for name, each in cut.items()}
