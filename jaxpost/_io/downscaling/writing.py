"""Write forecasts that are too large for memory as they come, a block of days at a time."""

import io
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from jaxpost._io.grids import store
from jaxpost._io.grids.encoding import portable
from jaxpost._io.output import writing
from jaxpost._io.suffixes import format_to_write
from jaxpost._runtime.files import drafting

Blocks = Iterable[tuple[slice, Mapping[str, np.ndarray]]]


class _Forgiving(io.FileIO):
    """HDF5 crashes the process when a write fails. So it is told that all went well, and we look later."""

    failure: OSError | None = None

    def write(self, content: Any) -> int:
        left = memoryview(content).cast("B")
        size = len(left)
        try:
            while left:
                left = left[super().write(left) :]
        except OSError as error:
            self.failure = error
        return size

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = error
            return size or 0

    def check(self) -> None:
        if self.failure is not None:
            raise self.failure


def _to_netcdf(layout: xr.Dataset, names: Sequence[str], blocks: Blocks, path: Path) -> None:
    import h5netcdf  # type: ignore[import-untyped]

    layout, labels = portable(layout, for_netcdf=True), io.BytesIO()
    layout.drop_vars(names).to_netcdf(labels, engine="h5netcdf")
    with writing(path), drafting(path) as draft:
        draft.write_bytes(labels.getbuffer())
        with _Forgiving(draft, "r+") as raw:
            with h5netcdf.File(raw, "a") as file:
                for name in names:
                    own = layout[name]
                    fill = own.dtype.type(np.nan) if own.dtype.kind == "f" else None
                    variable = file.create_variable(
                        name, own.dims, own.dtype, fillvalue=fill, fill_time="never"
                    )
                    further = " ".join(str(each) for each in own.coords if each not in own.dims)
                    variable.attrs.update(own.attrs | {"coordinates": further})
                file.attrs.pop("coordinates", None)
                for days, arrays in blocks:
                    for name in names:
                        file[name][days] = arrays[name]
                    raw.check()
            raw.check()


def _to_zarr(layout: xr.Dataset, names: Sequence[str], blocks: Blocks, path: Path) -> None:
    import dask.array

    layout, dims = layout.copy(), {name: layout[name].dims for name in names}
    for variable in map(
        layout.variables.__getitem__, names
    ):  # a chunk for each day, so that any block is whole chunks
        variable.data = dask.array.empty(variable.shape, dtype=variable.dtype, chunks=(1, -1, -1))
    with store.zarr_to_fill(layout, names, path) as draft:
        for days, arrays in blocks:
            store.write_block(draft, dims, {dims[names[0]][0]: days}, {name: arrays[name] for name in names})


def write_blocks(layout: xr.Dataset, names: Sequence[str], blocks: Blocks, path: Path) -> None:
    """`layout` is the result, but for the values of the `names`, which are on (time, rows, columns)."""
    (_to_netcdf if format_to_write(path) == "netcdf" else _to_zarr)(layout, names, blocks, path)
