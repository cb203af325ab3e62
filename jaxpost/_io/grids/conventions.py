"""What NetCDF and the CF conventions say of a variable's values, and xarray does not apply."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from jaxpost._io.source import InputError
from jaxpost._io.values import without_declared

_DEFAULT_FILLS = {"int16": -32767, "uint16": 65535, "int32": -2147483647}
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


def default_fill(variable: xr.Variable) -> float | None:
    """What NetCDF gives the cells that were never written, if the variable declares nothing else."""
    stored = variable.encoding
    fill = _DEFAULT_FILLS.get(np.dtype(stored.get("dtype", float)).name)
    is_zarr = "chunks" in stored  # which has no such default, so packed values may use the whole range
    if (
        fill is None
        or any(stored.get(key) is not None for key in _FILLS)
        or (is_zarr and is_packed(variable))
    ):
        return None
    return fill * float(stored.get("scale_factor", 1)) + float(stored.get("add_offset", 0))


def fills(variable: xr.Variable) -> list[float]:
    """The codes for a missing value that are still among the values."""
    stated = [code for key in _FILLS for code in np.ravel(variable.attrs.get(key, []))]
    return [float(code) for code in (*stated, default_fill(variable)) if isinstance(code, float | np.number)]


def is_fill(values: np.ndarray, codes: Sequence[float]) -> np.ndarray:
    return np.any([np.isclose(values, code, rtol=1e-6, atol=0) for code in codes], 0)
