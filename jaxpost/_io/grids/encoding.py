"""Turn a Dataset into one that NetCDF and Zarr can hold, encoded as the CF conventions ask."""

import contextlib
import json
import warnings
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxpost._io.grids.conventions import decoded_attributes
from jaxpost._io.times import REAL_CALENDARS

_REFERENCES = ("grid_mapping", "bounds", "climatology", "cell_measures", "formula_terms")
_STEPS = ("hours", "minutes", "seconds", "milliseconds", "microseconds")


def _text(value: str | bytes) -> str:
    """As valid Unicode."""
    raw = value if isinstance(value, bytes) else value.encode(errors="surrogateescape")
    try:
        return raw.decode()
    except UnicodeDecodeError:
        return raw.decode("latin-1")


def _attribute(value: Any, for_netcdf: bool) -> Any:
    """NetCDF holds only text, numbers, and lists of one of those. Zarr holds what JSON can."""
    if isinstance(value, str | bytes):
        return _text(value)
    items = value if isinstance(value, list | tuple) else [value]
    kinds = {np.asarray(item).dtype.kind if np.isscalar(item) or item is value else "O" for item in items}
    if (kinds <= set("iuf") or kinds == {"U"}) and np.ndim(value) <= 1:
        return value
    as_json = json.dumps(value, default=lambda each: each.tolist() if hasattr(each, "tolist") else str(each))
    return as_json if for_netcdf else json.loads(as_json)


def calendar_of(variable: xr.Variable) -> str | None:
    """None if the variable holds no dates."""
    if variable.dtype.kind == "M":
        stated = str(variable.encoding.get("calendar")).lower()
        return stated if stated in REAL_CALENDARS else "proleptic_gregorian"
    if variable.dtype != object or not variable.size:
        return None
    return getattr(variable.to_numpy().flat[0], "calendar", None)  # that of a cftime date


def _plain_values(variable: xr.Variable) -> Any:
    """NumPy's own types in place of pandas': times in UTC, categories as their values, and else text."""
    if isinstance(variable.dtype, np.dtype) and (variable.dtype != object or calendar_of(variable)):
        return variable.data
    cells = np.asarray(variable.to_index() if variable.ndim == 1 else variable.data, object)
    index = pd.Index(cells.ravel().tolist(), tupleize_cols=False)
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    if index.inferred_type in ("datetime64", "datetime", "date"):
        index = pd.to_datetime(index, utc=True).tz_convert(None)
    elif pd.api.types.infer_dtype(index) in ("integer", "floating", "mixed-integer-float"):
        index = pd.Index(pd.to_numeric(index.where(index.notna(), np.nan)))
    if index.dtype.kind in "biufmM":
        return index.to_numpy().reshape(cells.shape)
    texts = [
        _text(cell) if isinstance(cell, str | bytes) else "" if is_missing else str(cell)
        for cell, is_missing in zip(index, index.isna(), strict=True)
    ]
    return np.array(texts, object).reshape(cells.shape)


def _time_encoding(variable: xr.Variable, peers: list[xr.Variable]) -> dict[str, Any]:
    """The input's unit, or else the longest one, in which the `peers` are all whole numbers."""
    calendar = calendar_of(variable)
    coder = xr.coders.CFDatetimeCoder() if calendar else xr.coders.CFTimedeltaCoder()
    common: dict[str, Any] = {"calendar": calendar} if calendar else {}
    own = [variable.encoding["units"]] if "units" in variable.encoding else []
    for units in [*own, *(f"{step} since 1970-01-01" if calendar else step for step in _STEPS)]:
        trial = {**common, "units": units, "dtype": np.dtype(float)}
        with (
            contextlib.suppress(ValueError, OverflowError, KeyError),
            warnings.catch_warnings(action="ignore"),
        ):
            coded = [coder.encode(xr.Variable(each.dims, each.to_numpy(), None, trial)) for each in peers]
            counts = np.concatenate([np.ravel(each.data) for each in coded])
            if not np.nansum(counts % 1):
                return trial if np.isnan(counts).any() else trial | {"dtype": np.dtype(np.int64)}
    return common


def portable(dataset: xr.Dataset, for_netcdf: bool = False) -> xr.Dataset:
    """Without the chunks and compression of the input, which may be of another format."""
    variables = {}
    for name, variable in dataset.variables.items():
        if variable.dims == (name,) and isinstance(variable.to_index(), pd.MultiIndex):
            continue  # its levels are variables too
        attributes = {key: _attribute(each, for_netcdf) for key, each in decoded_attributes(variable).items()}
        variables[name] = xr.Variable(variable.dims, _plain_values(variable), attributes, variable.encoding)
    bounds = {
        name: found
        for name, each in variables.items()
        if (found := (each.encoding | each.attrs).get("bounds")) in variables
    }
    encodings = {}
    for name, variable in variables.items():
        encodings[name] = {key: value for key, value in variable.encoding.items() if key in _REFERENCES}
        owner = next((key for key, value in bounds.items() if value == name), name)
        if variable.dtype.kind == "m" or calendar_of(variable):  # times and their bounds share one unit
            peers = [variables[owner], variables[bounds.get(owner, owner)]]
            encodings[name] |= _time_encoding(peers[0], peers)
            variable.attrs = {key: each for key, each in variable.attrs.items() if key not in encodings[name]}
        if (name in dataset.coords or owner != name) and not variable.isnull().any():
            encodings[name]["_FillValue"] = None  # CF allows no missing value in a coordinate
    for name, variable in variables.items():
        variable.encoding = encodings[name]
    attributes = {key: _attribute(value, for_netcdf) for key, value in dataset.attrs.items()}
    return xr.Dataset(variables, attrs=attributes).set_coords(variables.keys() & dataset.coords.keys())
