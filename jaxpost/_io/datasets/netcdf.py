"""Open NetCDF or Zarr: first as it is stored, to check its size and its fill values, and then decoded."""

import base64
import contextlib
import json
import struct
import warnings
from collections.abc import Hashable
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from jaxpost._io import limits
from jaxpost._io.datasets import unwritten
from jaxpost._io.extras import is_installed
from jaxpost._io.source import InputError
from jaxpost._io.times import REAL_CALENDARS

_FILTERS_OF_H5PY = {1, 2, 3, 4, 5, 6, 32000}
_COMPRESSORS = {307: "bzip2", 32001: "Blosc", 32004: "LZ4", 32015: "Zstandard"}


def _as_stored(opened: Any, **options: Any) -> xr.Dataset:
    """Nothing is read yet, not even the axes."""
    return xr.open_dataset(opened, cache=False, decode_cf=False, create_default_indexes=False, **options)


def _measured(path: Path, stored: xr.Dataset) -> xr.Dataset:
    stored.encoding["source"] = str(path.resolve())
    for dim, size in stored.sizes.items():
        if size > limits.AXIS.most:
            cure = f"{dim!r} has {size:,}. Was a value written at a wrong index? Otherwise split the file."
            limits.AXIS.check(path, size, cure)
    return stored


def _is_decodable(name: Hashable, variable: xr.Variable) -> bool:
    try:
        decoded = xr.conventions.decode_cf_variable(name, variable, decode_timedelta=False)
        if " since " in str(variable.attrs.get("units")):
            decoded.to_numpy()
    except (ValueError, OverflowError):
        return False
    return True


def _decoded(stored: xr.Dataset) -> xr.Dataset:
    """Times in units that xarray does not know, such as months, stay numbers with their `units`."""
    options: dict[str, Any] = {"decode_timedelta": xr.coders.CFTimedeltaCoder(decode_via_units=False)}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*has multiple fill values", xr.SerializationWarning)
        try:
            return xr.decode_cf(stored, **options)
        except (ValueError, OverflowError):
            options["decode_times"] = {
                name: _is_decodable(name, each) for name, each in stored.variables.items()
            }
            return xr.decode_cf(stored, **options)


def _decoded_netcdf(stored: xr.Dataset) -> xr.Dataset:
    """A time that was never written is missing, and not a date in 1901."""
    clocks = [
        name
        for name, each in stored.variables.items()
        if " since " in str(each.attrs.get("units"))
        and str(each.attrs.get("calendar", "standard")).lower() in REAL_CALENDARS
        and not {"_FillValue", "missing_value"} & set(each.attrs)
        and each.dtype.name in unwritten.DEFAULT_FILLS
        and each.dtype.itemsize > 1
    ]
    for name in clocks:
        variable = stored.variables[name]
        fill = variable.dtype.type(unwritten.DEFAULT_FILLS[variable.dtype.name])
        if variable.size <= limits.AXIS.most and (variable.load().to_numpy() == fill).any():
            variable.attrs["_FillValue"] = fill
    return _decoded(stored)


def open_netcdf3(path: Path) -> xr.Dataset:
    with contextlib.ExitStack() as on_failure:
        stored = on_failure.enter_context(_as_stored(path.resolve(), engine="scipy"))
        dataset = _decoded_netcdf(_measured(path, stored))
        on_failure.pop_all()
    return dataset


def _engine(path: Path, arrays: dict[str, Any]) -> str:
    """The library netCDF4 brings compressors that h5py lacks."""
    import h5py  # type: ignore[import-untyped]

    for name, array in arrays.items():
        properties = array.id.get_create_plist()
        used = {properties.get_filter(index)[0] for index in range(properties.get_nfilters())}
        for number in used - _FILTERS_OF_H5PY:
            if is_installed("netCDF4"):
                return "netcdf4"
            if not h5py.h5z.filter_avail(number):
                raise InputError(
                    f"{path}: {name!r} is compressed with {_COMPRESSORS.get(number, f'filter {number}')}. "
                    "Install a library that reads it with pip install netCDF4, or convert it with nccopy -d1."
                )
    return "h5netcdf"


def _mark_unwritten(dataset: xr.Dataset, arrays: dict[str, Any]) -> None:
    """Where HDF5's fill value is not the declared one, xarray gives it as a value."""
    for name in [name for name in dataset.data_vars if name in arrays]:
        variable, array = dataset.variables[name], arrays[str(name)]
        if variable.dtype.kind not in "iuf" or not variable.ndim or not variable.size:
            continue
        declared, fill = variable.encoding.get("_FillValue"), array.fillvalue
        if declared is not None and np.array_equal(np.ravel(declared), [fill], equal_nan=True):
            continue
        if fill not in (0, unwritten.DEFAULT_FILLS.get(array.dtype.name)):
            variable.encoding["fill_value"] = fill
        if chunks := unwritten.in_hdf5(array, variable.shape):
            dataset[name] = unwritten.masked(variable, chunks)


def open_netcdf4(path: Path) -> xr.Dataset:
    from jaxpost._io.datasets import hdf5

    with contextlib.ExitStack() as on_failure:
        on_failure.callback((file := hdf5.open_file(path)).close)
        arrays = hdf5.arrays_in(file)
        engine = _engine(path, arrays)
        stored = plain = hdf5.as_stored(file, arrays) if engine == "h5netcdf" else None
        if stored is None:
            options = {"phony_dims": "access"} if engine == "h5netcdf" else {}
            stored = on_failure.enter_context(_as_stored(path.resolve(), engine=engine, **options))
        dataset = _decoded_netcdf(_measured(path, stored))
        _mark_unwritten(dataset, arrays)
        if plain is None:
            file.close()
        on_failure.pop_all()
    return dataset


def _zarr3_code(written: Any) -> Any:
    """xarray writes a float's `_FillValue` in base 64, and refuses the plain number that others write."""
    if not isinstance(written, str):
        return written
    with contextlib.suppress(ValueError):
        return float(written)
    with contextlib.suppress(ValueError, struct.error):
        return struct.unpack("<d", base64.b64decode(written, validate=True))[0]
    return None


def open_zarr(path: Path) -> xr.Dataset:
    # With this option xarray leaves the attribute `_FillValue` unread, and puts the store's fill value there.
    store = xr.backends.ZarrStore.open_group(
        str(path.resolve()), mode="r", consolidated=False, use_zarr_fill_value_as_mask=True
    )
    stored = _measured(path, _as_stored(store, engine="store"))
    for name, variable in stored.variables.items():
        if (metadata := path / str(name) / "zarr.json").is_file():
            variable.encoding["fill_value"] = variable.attrs.pop("_FillValue", None)
            code = json.loads(metadata.read_bytes()).get("attributes", {}).get("_FillValue")
            if variable.dtype.kind in "iuf" and (code := _zarr3_code(code)) is not None:
                variable.attrs["_FillValue"] = code
    return unwritten.with_zarr_gaps(path, _decoded(stored))
