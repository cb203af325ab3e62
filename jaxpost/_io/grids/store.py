"""Write a grid's forecasts as Zarr or NetCDF. They get their name only once they are complete."""

import contextlib
import json
from collections.abc import Hashable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxpost._io.grids.conventions import decoded_attributes
from jaxpost._io.grids.plan import Where
from jaxpost._io.output import format_to_write, writing
from jaxpost._io.source import InputError
from jaxpost._runtime.files import drafting

# Version 3 has no standard yet for text, or for consolidated metadata.
_ZARR: dict[str, Any] = {"zarr_format": 2, "consolidated": True, "mode": "w-"}
_TIME_ENCODING = ("units", "calendar", "dtype", "_FillValue", "missing_value")


def region(dims: Sequence[Hashable], where: Where) -> tuple[slice, ...]:
    return tuple(where.get(dim, slice(None)) for dim in dims)


def _attribute(value: Any, for_netcdf: bool) -> Any:
    """As valid Unicode. NetCDF holds only text, numbers, and lists of one of those."""
    if isinstance(value, str | bytes):
        raw = value if isinstance(value, bytes) else value.encode(errors="surrogateescape")
        try:
            return raw.decode()
        except UnicodeDecodeError:
            return raw.decode("latin-1")
    items = value if isinstance(value, list | tuple) else [value]
    kinds = {np.asarray(item).dtype.kind if np.isscalar(item) or item is value else "O" for item in items}
    return (
        value if not for_netcdf or kinds <= set("iuf") or kinds == {"U"} else json.dumps(value, default=str)
    )


def _portable(dataset: xr.Dataset, for_netcdf: bool = False) -> xr.Dataset:
    """Without the chunks and compression of the input, which may be of another format."""
    stacked = [dim for dim in dataset.dims if isinstance(dataset.indexes.get(dim), pd.MultiIndex)]
    dataset = dataset.reset_index(stacked).copy()
    dataset.attrs = {key: _attribute(value, for_netcdf) for key, value in dataset.attrs.items()}
    for variable in dataset.variables.values():
        stated = decoded_attributes(variable)
        variable.attrs = {key: _attribute(value, for_netcdf) for key, value in stated.items()}
        kept = ("grid_mapping", "bounds", *(_TIME_ENCODING if variable.dtype.kind in "mM" else ()))
        variable.encoding = {key: value for key, value in variable.encoding.items() if key in kept}
    return dataset


@contextlib.contextmanager
def zarr_to_fill(dataset: xr.Dataset, fields: Sequence[str], path: Path) -> Iterator[Path]:
    """A store that holds all but the values of the `fields`."""
    dataset = _portable(dataset)
    for name, variable in dataset.variables.items():
        if name not in fields:
            variable.load()
    with writing(path), drafting(path) as draft:
        dataset.to_zarr(draft, compute=False, **_ZARR)
        yield draft


def write_block(
    draft: Path, dims: Mapping[str, Sequence[Hashable]], where: Where, arrays: Mapping[str, np.ndarray]
) -> None:
    """A block is a whole chunk, so no two tasks write one file, and one that runs twice does no harm."""
    import zarr

    if not draft.is_dir():
        raise InputError(f"{draft.parent}: a worker cannot see this folder. Write where all workers can.")
    for name, values in arrays.items():
        array = zarr.open_array(draft / name, mode="r+", zarr_format=2)
        array.with_config({"write_empty_chunks": True})[region(dims[name], where)] = values


def write_whole(dataset: xr.Dataset, chunks: Mapping[Hashable, int], path: Path) -> None:
    dataset = _portable(dataset, format_to_write(path) == "netcdf").compute()
    with writing(path), drafting(path) as draft:
        if format_to_write(path) == "zarr":
            for each in dataset.data_vars.values():
                each.encoding["chunks"] = [chunks.get(dim, size) for dim, size in each.sizes.items()]
            dataset.to_zarr(draft, write_empty_chunks=True, **_ZARR)
        else:
            dataset.to_netcdf(draft, engine="h5netcdf")
