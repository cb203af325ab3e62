"""Open a plain NetCDF-4 file straight through h5py.

h5netcdf looks up each variable many times over, which is most of the time that a small daily file takes. It
still opens every file that has something unusual, such as a type of its own or a dimension with no name.
"""

import math
from pathlib import Path
from typing import Any

import h5py  # type: ignore[import-untyped]
import numpy as np
import xarray as xr
from xarray.backends import BackendArray, CachingFileManager
from xarray.backends.locks import HDF5_LOCK
from xarray.core import indexing

_BOOKKEEPING = frozenset(
    {"CLASS", "NAME", "REFERENCE_LIST", "DIMENSION_LIST", "_NCProperties", "_nc3_strict"}
)
_DIMENSION_IDS = ("_Netcdf4Dimid", "_Netcdf4Coordinates")
_ONLY_A_DIMENSION = "This is a netCDF dimension but not a netCDF variable"
_VALUES_READ_AT_ONCE = 2048  # reading so few is quicker than finding the variable again


class _UnusualError(Exception):
    pass


def _values(array: Any, key: tuple[Any, ...]) -> np.ndarray:
    return np.asarray((array.asstr() if array.dtype == object else array)[key], array.dtype)


class _Array(BackendArray):
    def __init__(self, file: CachingFileManager, name: str, shape: tuple[int, ...], dtype: np.dtype) -> None:
        self.file, self.name, self.shape, self.dtype = file, name, shape, dtype

    def __getitem__(self, key: Any) -> np.ndarray:
        support = indexing.IndexingSupport.OUTER_1VECTOR
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._read)

    def _read(self, key: tuple[Any, ...]) -> np.ndarray:
        with HDF5_LOCK:
            return _values(self.file.acquire(needs_lock=False)[self.name], key)


def _attribute(value: Any) -> Any:
    if isinstance(value, h5py.Empty):
        return "" if value.dtype.kind == "S" else np.array([], value.dtype)
    if isinstance(value, np.ndarray) and value.dtype.kind in "SO":
        texts = [_attribute(each) for each in value.flat]
        return texts[0] if len(texts) == 1 else texts
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    return value[0] if isinstance(value, np.ndarray) and len(value) == 1 else value


def _attributes(owner: Any, names: list[str]) -> dict[str, Any]:
    stored = owner.attrs
    return {name: _attribute(stored[name]) for name in names if name not in (*_BOOKKEEPING, *_DIMENSION_IDS)}


def _dims(name: str, array: Any, keys: list[str], scales: dict[str, Any]) -> tuple[str, ...]:
    if not array.shape or (name in scales and len(array.shape) == 1):
        return (name,) * len(array.shape)
    if "DIMENSION_LIST" not in keys:
        raise _UnusualError
    named = {each.id: dim for dim, each in scales.items()}
    references = [each[-1] for each in array.attrs["DIMENSION_LIST"] if len(each)]
    dims = tuple(named.get(h5py.h5r.dereference(each, array.id), "") for each in references)
    if len(dims) != len(array.shape) or "" in dims:
        raise _UnusualError
    return dims


def _variable(file: CachingFileManager, name: str, array: Any, keys: list[str], dims: Any) -> xr.Variable:
    dtype, attributes, chunks = array.dtype, _attributes(array, keys), array.chunks
    is_text = h5py.check_vlen_dtype(dtype) is str
    if not is_text and (dtype.kind not in "iufS" or h5py.check_enum_dtype(dtype)):
        raise _UnusualError
    if dtype.kind == "S":
        attributes |= {key: attributes[key].encode() for key in ("_FillValue",) if key in attributes}
    encoding = {"dtype": str if is_text else dtype, "chunksizes": chunks, "original_shape": array.shape}
    if chunks:
        encoding["preferred_chunks"] = dict(zip(dims, chunks, strict=True))
    values: Any = indexing.LazilyIndexedArray(_Array(file, name, array.shape, dtype))
    if math.prod(array.shape) <= _VALUES_READ_AT_ONCE:
        values = _values(array, ())
    return xr.Variable(dims, values, attributes, encoding)


def _variables(file: CachingFileManager, arrays: dict[str, Any]) -> dict[str, xr.Variable]:
    keys = {name: list(array.attrs) for name, array in arrays.items()}
    scales = {name: array for name, array in arrays.items() if "CLASS" in keys[name] and array.is_scale}
    variables = {}
    sizes: dict[str, int] = {}
    for name, array in arrays.items():
        if name in scales and _ONLY_A_DIMENSION in str(_attribute(array.attrs.get("NAME", ""))):
            continue
        dims = _dims(name, array, keys[name], scales)
        # Along a dimension that can grow, a variable may be shorter than the others.
        is_even = all(
            sizes.setdefault(dim, size) == size for dim, size in zip(dims, array.shape, strict=True)
        )
        if not is_even or name.startswith("_nc4_non_coord_") or (name in scales and dims != (name,)):
            raise _UnusualError
        variables[name] = _variable(file, name, array, keys[name], dims)
    return variables


def open_file(path: Path) -> CachingFileManager:
    """xarray closes the file if too many are open, and opens it again when it is read, as on a worker."""
    return CachingFileManager(h5py.File, str(path.resolve()), mode="r")


def arrays_in(file: CachingFileManager) -> dict[str, Any]:
    return {name: each for name, each in file.acquire().items() if isinstance(each, h5py.Dataset)}


def as_stored(file: CachingFileManager, arrays: dict[str, Any]) -> xr.Dataset | None:
    """Undecoded, with its larger arrays unread. None if the file is not plain."""
    try:
        variables = _variables(file, arrays)
    except _UnusualError:
        return None
    root = file.acquire()
    coordinates = xr.Coordinates(variables, indexes={})  # an index would read its axis
    dataset = xr.Dataset(coords=coordinates, attrs=_attributes(root, list(root.attrs)))
    dataset = dataset.reset_coords([name for name, each in variables.items() if each.dims != (name,)])
    dataset.set_close(file.close)
    return dataset
