"""What NetCDF and the CF conventions say of a variable's values, and xarray does not apply."""

import re
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxpost._io.datasets.unwritten import DEFAULT_FILLS
from jaxpost._io.source import InputError
from jaxpost._io.values import without_declared

_OTHER_NAMES_OF_FILLS = ("fill_value", "FillValue", "missing_values", "MissingValue", "nodata", "NoDataValue")
_SMALLEST_UNPACKED_CODE = 99
_PACKING, _FILLS = ("scale_factor", "add_offset"), ("_FillValue", "missing_value")
_RANGES = ("valid_range", "valid_min", "valid_max")


def is_packed(variable: xr.Variable) -> bool:
    return any(key in variable.encoding for key in _PACKING)


def decoded_attributes(variable: xr.Variable) -> dict[Any, Any]:
    """Without those that describe the numbers as they were packed."""
    stale = _RANGES if is_packed(variable) else ()
    return {key: value for key, value in variable.attrs.items() if key not in stale}


def check_decoded(
    source: str, name: Hashable, variable: xr.Variable, missing: Sequence[float | str] = ()
) -> None:
    if variable.attrs.get("scale_factor", 1) != 1 or variable.attrs.get("add_offset", 0) != 0:
        raise InputError(f"{source}: {name!r} is still packed. Open the data with mask_and_scale=True.")
    hides_zeros = not is_packed(variable) and np.array_equal(variable.encoding.get("_FillValue", 1), 0)
    if hides_zeros and not np.isnan(without_declared(np.zeros(()), missing)):
        raise InputError(
            f"{source}: the fill value of {name!r} is 0, as is Zarr's default, so every 0 reads as missing. "
            "If zeros are real, give it another fill value. If they are not, say so with --missing=0."
        )


def valid_range(variable: xr.Variable) -> tuple[float, float]:
    stated, stored = variable.attrs, variable.encoding
    ends = list(
        np.ravel(
            stated.get("valid_range", [stated.get("valid_min", -np.inf), stated.get("valid_max", np.inf)])
        )
    )
    if len(ends) != 2 or not all(isinstance(end, np.number) for end in ends):
        return -np.inf, np.inf
    # The range of packed values is given as they are stored, unless it is in floats.
    given = [stated[key] for key in _RANGES if key in stated]
    if all(np.asarray(each).dtype.kind in "iu" for each in given):
        ends = sorted(end * stored.get("scale_factor", 1) + stored.get("add_offset", 0) for end in ends)
    slack = 1e-6 * max((abs(end) for end in ends if np.isfinite(end)), default=0)
    return ends[0] - slack, ends[1] + slack


def _codes(stated: Any) -> list[float]:
    """An attribute may hold a number, several, or text such as "-999.f, -9999"."""
    codes: list[float] = []
    for each in np.ravel([] if stated is None else stated).tolist():
        if isinstance(each, str | bytes):
            text = each if isinstance(each, str) else each.decode(errors="replace")
            words = (word.rstrip("fFsSL") for word in re.split(r"[\s,;\[\]]+", text))
            codes += pd.to_numeric(np.array(list(words), object), errors="coerce").tolist()
        elif isinstance(each, int | float) and not isinstance(each, bool):
            codes.append(each)
    return [float(code) for code in codes if not np.isnan(float(code))]


def _unpacked(variable: xr.Variable, code: float) -> float:
    stored = variable.encoding
    scale, offset = (np.ravel(stored.get(key, usual))[0] for key, usual in zip(_PACKING, (1, 0), strict=True))
    return code * float(scale) + float(offset)


def _default_fill(variable: xr.Variable) -> list[float]:
    stored = variable.encoding
    if "dtype" not in stored or stored.get("_FillValue") is not None or "_Unsigned" in stored:
        return []
    fill = DEFAULT_FILLS.get(getattr(stored["dtype"], "name", str(stored["dtype"])))
    if fill is None:
        return []
    # Values may fill their type's whole range if they are packed with a code beside the default, or in Zarr,
    # which has no default.
    is_zarr, has_neighbour = "chunks" in stored, fill - 1 in _codes(stored.get("missing_value"))
    return [] if is_packed(variable) and (is_zarr or has_neighbour) else [_unpacked(variable, fill)]


def _missed_by_xarray(variable: xr.Variable) -> list[float]:
    """xarray masks only what equals a code exactly, so it misses a code of another type than the values."""
    stored, missed = variable.encoding, []
    for stated in (stored[key] for key in _FILLS if stored.get(key) is not None):
        given, codes = np.asarray(stated).dtype, _codes(stated)
        if given.kind in "SUO" or (given.kind == "f" and given != stored.get("dtype", given)):
            missed += [_unpacked(variable, code) for code in codes if code or given.kind != "f"]
            if is_packed(variable):  # some give the code as it is after unpacking
                missed += [code for code in codes if abs(code) >= _SMALLEST_UNPACKED_CODE]
    return missed


def fills(variable: xr.Variable) -> list[float]:
    """The codes for a missing value that may still be among the values."""
    stated = [code for key in _FILLS for code in _codes(variable.attrs.get(key))]
    # The fill value of a Zarr or HDF5 array is 0 unless it is set, so 0 declares nothing.
    others = [variable.encoding.get("fill_value"), *map(variable.attrs.get, _OTHER_NAMES_OF_FILLS)]
    unread = [_unpacked(variable, code) for each in others for code in _codes(each) if code]
    return list(dict.fromkeys([*stated, *unread, *_missed_by_xarray(variable), *_default_fill(variable)]))


def is_fill(values: np.ndarray, codes: Sequence[float]) -> np.ndarray:
    """To within single precision, in which either may have been stored."""
    found = np.zeros(np.shape(values), bool)
    for code in codes:
        low, high = np.sort(np.array([1 - 1e-6, 1 + 1e-6]) * code)
        found |= (values >= low) & (values <= high)
    return found
