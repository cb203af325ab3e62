"""Find the chunks of NetCDF and Zarr arrays that were never written, and read them as missing."""

import math
import os
import re
import warnings
from collections.abc import Hashable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

DEFAULT_FILLS = {
    "int8": -127,
    "uint8": 255,
    "int16": -32767,
    "uint16": 65535,
    "int32": -2147483647,
    "uint32": 4294967295,
    "int64": -9223372036854775806,
    "uint64": 18446744073709551614,
    "float32": 9.969209968386869e36,
    "float64": 9.969209968386869e36,
}
"""What NetCDF gives the cells that were never written, if the variable has no `_FillValue`."""
_SAMPLED_CHUNKS = 8
_SHARE_OF_ZEROS_IN_AMOUNTS = 0.05


class Chunks(NamedTuple):
    shape: tuple[int, ...]
    is_written: np.ndarray
    """An entry for each chunk."""

    @classmethod
    def of(cls, size: tuple[int, ...], shape: tuple[int, ...], written: list[Any]) -> "Chunks | None":
        """None if all are written. `written` holds the chunks' positions."""
        is_written = np.zeros(
            [math.ceil(whole / part) for whole, part in zip(size, shape, strict=True)], bool
        )
        for position in written:
            if len(position) == is_written.ndim and all(np.less(position, is_written.shape)):
                is_written[tuple(position)] = True
        return None if is_written.all() else cls(shape, is_written)


class _Masked(BackendArray):
    def __init__(self, variable: xr.Variable, chunks: Chunks) -> None:
        self.variable, self.chunks = variable, chunks
        self.shape, self.dtype = variable.shape, np.result_type(variable.dtype, np.float32)

    def __getitem__(self, key: Any) -> np.ndarray:
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.BASIC, self._read)

    def _read(self, key: tuple[Any, ...]) -> np.ndarray:
        values = self.variable[key].to_numpy().astype(self.dtype)
        along = zip(key, self.shape, self.chunks.shape, strict=True)
        positions = [np.atleast_1d(np.arange(size)[part]) // chunk for part, size, chunk in along]
        values[~self.chunks.is_written[np.ix_(*positions)].reshape(values.shape)] = np.nan
        return values


def masked(variable: xr.Variable, chunks: Chunks) -> xr.Variable:
    values = indexing.LazilyIndexedArray(_Masked(variable, chunks))
    return xr.Variable(variable.dims, values, variable.attrs, variable.encoding)


def in_hdf5(stored: Any, size: tuple[int, ...]) -> Chunks | None:
    """`stored` is h5py's dataset, which may be shorter than its variable's `size` along a growing axis."""
    if stored.chunks is None:
        return None if stored.id.get_storage_size() else Chunks.of(size, size, [])
    shape = stored.chunks
    if stored.id.get_num_chunks() == math.prod(map(math.ceil, np.divide(size, shape))):
        return None
    written: list[Any] = []
    stored.id.chunk_iter(lambda chunk: written.append(np.floor_divide(chunk.chunk_offset, shape)))
    return Chunks.of(size, shape, written)


def _in_zarr(folder: Path, size: tuple[int, ...], encoding: dict[Any, Any]) -> Chunks | None:
    shape = encoding.get("shards") or encoding.get("chunks", ())
    if len(shape) != len(size) or not all(isinstance(each, int) for each in shape) or not folder.is_dir():
        return None
    keys = (
        os.path.join(parent, name)[len(str(folder)) :]
        for parent, _, names in os.walk(folder, followlinks=True)
        for name in names
    )
    return Chunks.of(size, shape, [[int(each) for each in re.findall(r"\d+", key)] for key in keys])


def _may_hide_gaps(dataset: xr.Dataset) -> list[Hashable]:
    """The values along time in which an absent chunk reads as zeros."""
    if {"loc", "scale", "status"} <= set(dataset.variables):
        return []  # our own output, which is written whole, and whose statuses are mostly 0
    times = [
        each for each in dataset.variables.values() if each.dtype.kind == "M" or "calendar" in each.encoding
    ]
    time_dims = {dim for each in times for dim in each.dims}
    return [
        name
        for name, each in dataset.data_vars.items()
        if each.dtype.kind in "iuf"
        and time_dims & set(each.dims)
        and "flag_meanings" not in each.attrs
        and each.encoding.get("fill_value", each.encoding.get("_FillValue")) in (0, None)
        and not np.array_equal(each.encoding.get("_FillValue", 1), 0)
    ]


def _is_often_zero(variable: xr.Variable, chunks: Chunks) -> bool:
    """As rain is, so that a whole chunk may well be."""
    positions, zero = np.argwhere(chunks.is_written), variable.encoding.get("add_offset", 0)
    shares = []
    for position in positions[:: max(len(positions) // _SAMPLED_CHUNKS, 1)]:
        key = tuple(slice(n * size, (n + 1) * size) for n, size in zip(position, chunks.shape, strict=True))
        shares.append(np.mean(variable[key].to_numpy() == zero))
    return bool(np.mean(shares) > _SHARE_OF_ZEROS_IN_AMOUNTS) if shares else zero == 0


def _warn(path: Path, name: Hashable, chunks: str, reading: str) -> None:
    warnings.warn(
        f"{path}: {chunks} of {name!r} are absent, so they either hold only zeros or were never written. "
        f"{reading} To settle it, store the variable with a fill_value other than 0.",
        UserWarning,
        stacklevel=2,
    )


def _count(chunks: Chunks) -> str:
    return f"{(~chunks.is_written).sum()} of the {chunks.is_written.size} chunks"


def with_zarr_gaps(path: Path, dataset: xr.Dataset) -> xr.Dataset:
    """Zarr does not store a chunk that holds only its fill value, which is 0 unless it is told otherwise."""
    for name in _may_hide_gaps(dataset):
        variable = dataset.variables[name]
        if (chunks := _in_zarr(path / str(name), variable.shape, variable.encoding)) is None:
            continue
        if _is_often_zero(variable, chunks):
            _warn(path, name, _count(chunks), "They are read as zeros, which are common in its other chunks.")
        else:
            _warn(path, name, _count(chunks), "They are read as missing.")
            dataset[name] = masked(variable, chunks)
    return dataset


def warn_of_zarr_gaps(path: Path, dataset: xr.Dataset) -> None:
    """For a Dataset that the user opened, and may have cut or reordered since."""
    import zarr

    for name in _may_hide_gaps(dataset):
        encoding, folder = dataset.variables[name].encoding, path / str(name)
        if "chunks" not in encoding or not folder.is_dir():
            continue
        if chunks := _in_zarr(folder, zarr.open_array(folder, mode="r").shape, encoding):
            _warn(path, name, _count(chunks), "xarray reads them as zeros.")
