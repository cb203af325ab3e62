"""A pin is what a release gave, as named arrays in order. Later code may add to it, and change nothing."""

from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

FOLDER = Path(__file__).parent
TOLERANCE = 1e-7


def _plain(values):
    """Numbers stay numbers. Times and labels become text, whatever type pandas gives them."""
    values = np.asarray(values)
    if values.dtype.kind in "mM":
        return values.astype(f"{values.dtype.kind}8[s]").astype(str)
    return values if values.dtype.kind in "biuf" else values.astype(str)


def columns_of(name, data):
    """Each column of a table or variable of a grid, in order."""
    if isinstance(data, xr.Dataset):
        columns = {f"{key}{data[key].dims}": data[key] for key in [*sorted(data.coords), *data.data_vars]}
    elif isinstance(data, pd.DataFrame | pd.Series):
        columns = dict(data.reset_index(drop=isinstance(data.index, pd.RangeIndex)).items())
    else:
        columns = data
    return {f"{name}: {key}": _plain(values) for key, values in columns.items()}


def read_pin(path):
    with np.load(path) as file:
        return dict(file)


def _but_for_reissued(found, pinned):
    """A release forecast the rows that came again to an updated model from later obs, as in_sample.

    That is corrected: they get the forecast that they had. So those rows are not compared.
    """
    found = dict(found)
    for name in (name for name in pinned if name.startswith("later") and ": status" in name):
        is_reissued = np.isin(pinned[name].astype(str), ["in_sample", "8"]) & (found[name] != pinned[name])
        is_hidden = np.isin(pinned[name].astype(str), ["missing_input", "22"])  # these have coefficients too
        for key in pinned:
            if key.startswith(name.partition(":")[0]) and pinned[key].shape == is_reissued.shape:
                is_coefficient = key.partition(": ")[2][:2] in ("b0", "b1", "g0", "g1", "p0", "p1")
                found[key] = np.where(is_reissued | (is_hidden & is_coefficient), pinned[key], found[key])
    return found


def assert_as_pinned(found, pinned, tolerance=TOLERANCE):
    assert pinned
    found = _but_for_reissued(found, pinned) if tolerance else found
    assert [name for name in found if name in pinned] == list(pinned)
    for name, expected in pinned.items():
        assert (found[name].shape, found[name].dtype.kind) == (expected.shape, expected.dtype.kind), name
        if expected.dtype.kind == "f":
            known = ~np.isnan(expected)
            np.testing.assert_array_equal(~np.isnan(found[name]), known, err_msg=name)
            np.testing.assert_allclose(
                found[name][known], expected[known], tolerance, tolerance, err_msg=name
            )
        else:
            np.testing.assert_array_equal(found[name], expected, err_msg=name)
