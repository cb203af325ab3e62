"""What NetCDF and the CF conventions say of a variable's values, and xarray does not apply."""

import numpy as np
import xarray as xr

_DEFAULT_FILLS = {"int16": -32767, "uint16": 65535, "int32": -2147483647}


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
    given = [stated[key] for key in ("valid_range", "valid_min", "valid_max") if key in stated]
    if all(np.asarray(each).dtype.kind in "iu" for each in given):
        ends = sorted(end * stored.get("scale_factor", 1) + stored.get("add_offset", 0) for end in ends)
    slack = 1e-6 * max((abs(end) for end in ends if np.isfinite(end)), default=0)
    return ends[0] - slack, ends[1] + slack


def default_fill(variable: xr.Variable) -> float | None:
    stored = variable.encoding
    fill = _DEFAULT_FILLS.get(np.dtype(stored.get("dtype", float)).name)
    if fill is None or stored.get("_FillValue") is not None:
        return None
    return fill * float(stored.get("scale_factor", 1)) + float(stored.get("add_offset", 0))
