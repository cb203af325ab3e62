"""The layouts of a weather service's own files give the same arrays, and bad ones a clear error."""

import logging

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from jaxpost._io import limits
from jaxpost._io.downscaling import reading
from jaxpost.labelled import InputError, downscale
from tests.downscaling.support import COARSE, FINE, archive


@pytest.fixture(scope="module")
def data():
    return archive()[1].isel(time=slice(40))


def assert_same(found, data):
    assert_array_equal(found.time, data["time"])
    assert_allclose(found.obs, data["pr"], rtol=1e-6, equal_nan=True)
    assert_allclose(found.coarse[:, 0], np.stack([data["humidity"], data["wind"]], -1), rtol=1e-6)
    assert_allclose(found.static[..., 0], data["height"], rtol=1e-6)


def stamped_at_the_end(data):
    ends = data["time"].to_numpy() + np.timedelta64(30, "h")
    bounds = ("end", "two"), np.column_stack([ends - np.timedelta64(24, "h"), ends])
    rain = ("end", *FINE), data["pr"].data
    return data.assign(pr=rain, spans=bounds).assign_coords(end=("end", ends, {"bounds": "spans"}))


LAYOUTS = {
    "plain": lambda d: d,
    "transposed": lambda d: d.transpose("lon", "lon_coarse", "time", ...),
    "unsorted": lambda d: d.isel(
        time=np.random.default_rng(0).permutation(40), lat_coarse=slice(None, None, -1)
    ),
    "renamed": lambda d: d.rename(
        pr="a", time="valid", lat="Latitude", lon="Longitude", lat_coarse="j"
    ).assign_coords(j=("j", d["lat_coarse"].data, {"units": "degrees_north"})),
    "from 0": lambda d: d.assign_coords(lon_coarse=d["lon_coarse"] + 360),
    "one level": lambda d: d.assign(wind=d["wind"].expand_dims(level=[850])),
    "noleap": lambda d: d.convert_calendar("noleap", use_cftime=True),
    "at noon": lambda d: d.assign_coords(time=d["time"] + np.timedelta64(12, "h")),
    "stamped at the end": stamped_at_the_end,
    "fill value": lambda d: d.assign(pr=d["pr"].fillna(-1.0).assign_attrs(missing_value=-1.0)),
    "rounding": lambda d: d.assign(pr=d["pr"].where(d["pr"] != 0, -2e-6)),
    "further fine field": lambda d: d.assign(tx=d["pr"].drop_attrs() + 1),
}


@pytest.mark.parametrize("change", LAYOUTS.values(), ids=LAYOUTS)
def test_any_layout_gives_the_same_arrays(data, change):
    assert_same(downscale.read(change(data)), data)


def test_separate_files_in_blocks_beyond_memory_give_the_same_arrays(data, tmp_path, monkeypatch):
    usual = {"lat_coarse": "lat", "lon_coarse": "lon"}
    coarse = data[["humidity", "wind"]].rename(usual)
    for number in range(2):
        coarse.isel(time=slice(20 * number, 20 * number + 20)).to_netcdf(tmp_path / f"era{number}.nc")
    data[["pr"]].to_zarr(tmp_path / "rain.zarr", zarr_format=2, consolidated=False)
    data[["height"]].isel(lat=slice(None, None, -1)).to_netcdf(tmp_path / "height.nc")
    monkeypatch.setattr(reading, "_VALUES_PER_READ", 200)
    monkeypatch.setattr(limits, "VALUES", limits.Limit(2000, "values"))
    found = downscale.read(
        tmp_path / "era*.nc", observations=tmp_path / "rain.zarr", grid=tmp_path / "height.nc"
    )
    assert_same(found, data)


def test_levels_and_times_of_day_become_fields_and_steps(data):
    hours = (data["time"].data[:, None] + np.array([0, 12], "timedelta64[h]")).ravel()
    values = np.random.default_rng(0).random((80, 2, 3, 3), np.float32)
    steps = xr.DataArray(values, {"hour": hours, "level": [500, 850]}, ("hour", "level", *COARSE))
    found = downscale.read(data.assign(ta=steps.drop_isel(hour=3)), predictors="ta,w*").coarse
    values[3] = np.nan
    assert_array_equal(found[..., :2], np.moveaxis(values, 1, -1).reshape(40, 2, 3, 3, 2))
    assert_array_equal(found[:, 1, ..., 2], data["wind"])


def test_a_global_grid_is_cut_round_the_meridian_and_other_points_are_interpolated(data, caplog):
    def wave(dims, lat, lon):
        values = np.add.outer(lat, (lon + 180) % 360) * np.ones((40, 1, 1))
        return xr.DataArray(values, dict(zip(dims, (lat, lon), strict=True)), ("time", *dims))

    first = wave(("lat_a", "lon_a"), np.arange(90.0, -91, -2), np.arange(0.0, 360, 2))
    second = wave(("lat_b", "lon_b"), np.arange(0.5, 80, 3), np.arange(-60.5, 60, 3))
    with caplog.at_level(logging.INFO, "jaxpost"):
        found = downscale.read(data[["pr"]].assign(a=first, b=second))
    assert "'b' is on other points" in caplog.text
    assert found.grid.coarse_x.tolist() == list(range(-16, 17, 2))
    for field in np.moveaxis(found.coarse[0, 0], -1, 0):
        assert_allclose(field, np.add.outer(found.grid.coarse_y, found.grid.coarse_x + 180))


def with_value(name, value):
    return lambda d: d.assign({name: d[name].where(d["time"] != d["time"][3], value)})


@pytest.mark.parametrize(
    ("change", "settings", "message"),
    [
        (with_value("pr", -3), {}, r"time=2015-01-04.* lat=40.0 lon=-1.0, variable 'pr': -3 is negative"),
        (with_value("pr", 9999), {}, "more rain than any day"),
        (with_value("wind", -9999), {}, "--missing=-9999"),
        (with_value("wind", np.inf), {}, "not a finite number"),
        (lambda d: d.assign(wind=d["wind"] * np.nan), {}, "'wind' has no value"),
        (lambda d: d, {"rain": "rr"}, "no variable 'rr' for --rain"),
        (lambda d: d, {"predictors": "height"}, "is no coarse field"),
        (lambda d: d, {"static": "wind"}, "is no static map"),
        (lambda d: d.assign(rain=d["pr"]), {}, "Name it with --rain"),
        (lambda d: d.drop_vars("pr"), {}, "--observations"),
        (lambda d: d[["pr"]], {}, "no coarse field"),
        (lambda d: d[["height"]], {}, "no variable is a map that changes"),
        (lambda d: d.isel(time=[0, 1, 1]), {}, "several fields for 2015-01-02"),
        (lambda d: d.isel(time=[]), {}, "there are no days"),
        (lambda d: d.isel(lat=[0, 2, 1]), {}, "'lat' must rise or fall"),
        (lambda d: d.assign_coords(lat=d["lat"] + 9), {}, "the fine grid covers latitude 49"),
        (lambda d: d.assign(wind=d["wind"].expand_dims(member=[0, 1])), {}, "members or leads"),
        (lambda d: d[["pr"]].to_dataframe(), {}, "this is a table"),
    ],
)
def test_bad_input_is_named(data, change, settings, message):
    with pytest.raises(InputError, match=message):
        downscale.read(change(data), **settings)
