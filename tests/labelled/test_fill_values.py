"""NetCDF and Zarr with gaps that xarray would give as values, and with axes that it cannot decode."""

import pickle

import cftime
import h5py
import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from numpy.testing import assert_allclose

from jaxpost._io import formats
from jaxpost._io.datasets import hdf5, netcdf
from jaxpost._io.grids import conventions
from jaxpost._io.grids.source import Grid
from jaxpost._io.source import InputError

VALUES = np.arange(1.0, 7.0)
WITH_GAP = np.r_[VALUES[:4], np.nan, np.nan]
TIMES = xr.Dataset(coords={"time": pd.date_range("2024-01-01", periods=6)})


def opened(path):
    return formats.open_grid(path, formats.format_of(path))


def obs_of(data):
    """As a block reads them."""
    with data if isinstance(data, xr.Dataset) else opened(data) as dataset:
        variable = dataset.variables["obs"]
        values = variable.to_numpy()
        assert_allclose(variable[::-2], values[::-2], equal_nan=True)
    return np.where(conventions.is_fill(values, conventions.fills(variable)), np.nan, values)


def netcdf_with(path, values, dtype, form="NETCDF4", attributes=None, **options):
    with netCDF4.Dataset(path, "w", format=form) as file:
        file.createDimension("time", 6)
        obs = file.createVariable("obs", dtype, ("time",), **options)
        obs.set_auto_maskandscale(False)
        obs[: len(values)] = values
        with np.errstate(all="ignore"):
            obs.setncatts(attributes or {})
    return path


@pytest.mark.parametrize("dtype", ["i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8", "f4", "f8"])
def test_cells_that_were_never_written_are_missing(tmp_path, dtype):
    path = netcdf_with(
        tmp_path / "a.nc", VALUES[:4], dtype, attributes={"missing_value": np.array(99, dtype)}
    )
    assert_allclose(obs_of(path), WITH_GAP, equal_nan=True)


@pytest.mark.parametrize("form", ["NETCDF4", "NETCDF3_CLASSIC"])
@pytest.mark.parametrize(
    ("dtype", "codes", "attributes"),
    [
        ("f4", [-99.9, -99.9], {"missing_value": np.float64(-99.9)}),
        ("f8", [-99.9, -99.9], {"missing_value": np.float32(-99.9)}),
        ("f4", [-99, -88], {"missing_value": "-99.f, -88"}),
        ("i2", [-99, -88], {"missing_value": np.int16([-99, -88])}),
        ("i2", [999, 999], {"missing_value": "999"}),
        ("f4", [999, 999], {"FillValue": 999.0}),
    ],
)
def test_a_code_of_any_type_is_missing(tmp_path, form, dtype, codes, attributes):
    path = netcdf_with(tmp_path / "a.nc", np.r_[VALUES[:4], codes], dtype, form, attributes)
    assert_allclose(obs_of(path), WITH_GAP, equal_nan=True)


@pytest.mark.parametrize(("stored", "stated"), [(-999, "-999"), (-9990, -999.0)])
def test_the_code_of_packed_values_may_be_packed_or_not(tmp_path, stored, stated):
    attributes = {"scale_factor": 0.1, "missing_value": stated}
    path = netcdf_with(tmp_path / "a.nc", np.r_[10 * VALUES[:4], stored, stored], "i2", attributes=attributes)
    assert_allclose(obs_of(path), WITH_GAP, equal_nan=True)


def test_unwritten_chunks_of_netcdf_with_no_fill_are_missing(tmp_path):
    path = netcdf_with(tmp_path / "a.nc", VALUES[:4], "f4", fill_value=False, chunksizes=(2,))
    assert_allclose(obs_of(path), WITH_GAP, equal_nan=True)


def test_the_fill_value_of_plain_hdf5_is_missing(tmp_path):
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        file.create_dataset("obs", (6,), "f4", fillvalue=-77)[:4] = VALUES[:4]
    assert_allclose(obs_of(path), WITH_GAP, equal_nan=True)


def zarr_with(path, values, dtype, version=3, attributes=None, **options):
    TIMES.to_zarr(path, zarr_format=version, consolidated=False)
    names = {"dimension_names": ["time"]} if version == 3 else {}
    attributes = (attributes or {}) | ({} if names else {"_ARRAY_DIMENSIONS": ["time"]})
    group = zarr.open_group(path)
    obs = group.create_array(
        "obs", shape=(6,), chunks=(2,), dtype=dtype, attributes=attributes, **names, **options
    )
    obs[: len(values)] = values
    return path


@pytest.mark.parametrize(
    ("dtype", "values", "options"),
    [
        ("f8", VALUES[:4], {"fill_value": -77}),
        ("i2", 2 * VALUES[:4], {"fill_value": -77, "attributes": {"scale_factor": 0.5}}),
        ("f4", np.r_[VALUES[:4], -77.7, -77.7], {"attributes": {"_FillValue": -77.7}}),
        ("f4", np.r_[VALUES[:4], -77, -77], {"attributes": {"_FillValue": "AAAAAABAU8A="}}),
    ],
)
def test_the_fill_values_of_zarr_3_are_missing(tmp_path, dtype, values, options):
    assert_allclose(
        obs_of(zarr_with(tmp_path / "a.zarr", values, dtype, **options)), WITH_GAP, equal_nan=True
    )


@pytest.mark.parametrize(("version", "fill"), [(3, 0), (2, None)])
def test_absent_chunks_that_would_read_as_zeros_are_missing(tmp_path, version, fill):
    path = zarr_with(
        tmp_path / "a.zarr", VALUES[:4] - 10, "i2", version, {"add_offset": 10.0}, fill_value=fill
    )
    with pytest.warns(UserWarning, match="1 of the 3 chunks of 'obs'.*read as missing"):
        assert_allclose(obs_of(path), WITH_GAP, equal_nan=True)
    with pytest.warns(UserWarning, match="xarray reads them as zeros"):
        Grid.of(xr.open_zarr(path, consolidated=False))


def test_a_dry_spell_that_zarr_did_not_store_stays_dry(tmp_path):
    path = zarr_with(tmp_path / "a.zarr", rain := [0, 3, 0, 0, 5, 0], "i2")
    with pytest.warns(UserWarning, match="read as zeros"):
        assert_allclose(obs_of(path), rain)
    assert_allclose(obs_of(zarr_with(tmp_path / "b.zarr", rain := [0, 3, 0, 1, 5, 0], "i2")), rain)


def test_a_time_that_was_never_written_is_missing(tmp_path):
    path = netcdf_with(tmp_path / "a.nc", [0, 60], "i4", attributes={"units": "seconds since 1970-01-01"})
    with opened(path) as dataset:
        assert dataset["obs"].isnull().to_numpy().tolist() == [False] * 2 + [True] * 4


@pytest.mark.parametrize("engine", ["scipy", "h5netcdf", "zarr"])
def test_times_that_xarray_cannot_decode_are_left_as_numbers(tmp_path, engine):
    coordinates = {
        "start": ("start", [0, 1], {"units": "months since 2000-01-01"}),
        "lead": ("lead", [1, 2], {"units": "weeks"}),
        "noleap": ("noleap", [59], {"units": "days since 2000-01-01", "calendar": "noleap"}),
    }
    data, path = TIMES.assign_coords(coordinates), tmp_path / "a"
    data.to_zarr(path, consolidated=False) if engine == "zarr" else data.to_netcdf(path, engine=engine)
    with opened(path) as dataset:
        for name in ("time", "start", "lead"):
            xr.testing.assert_identical(dataset[name], data[name])
        assert dataset["noleap"].item() == cftime.DatetimeNoLeap(2000, 3, 1)


def test_an_axis_past_the_limit_is_refused_unread(tmp_path):
    with netCDF4.Dataset(path := tmp_path / "a.nc", "w") as file:
        file.createDimension("time", None)
        file.createVariable("time", "f8", ("time",), chunksizes=(100,))[10**12] = 1
    with pytest.raises(InputError, match="'time' has 1,000,000,000,001"):
        opened(path)


@pytest.mark.skipif(not netCDF4.__has_zstandard_support__, reason="netCDF4 was built without Zstandard")
def test_a_compressor_that_h5py_lacks_is_read_or_named(tmp_path, monkeypatch):
    path = netcdf_with(tmp_path / "a.nc", VALUES, "f4", compression="zstd")
    assert_allclose(obs_of(path), VALUES)
    monkeypatch.setattr(netcdf, "is_installed", lambda _: False)
    monkeypatch.setattr(h5py.h5z, "filter_avail", lambda _: False)
    with pytest.raises(InputError, match=r"Zstandard.*pip install netCDF4"):
        opened(path)


def test_a_url_is_not_taken_for_a_path():
    dataset = TIMES.copy()
    dataset.encoding = {"source": "memory://forecasts.zarr"}
    assert Grid.of(dataset).path is None


def varied():
    data = TIMES.assign(
        obs=(
            ("time", "site"),
            np.arange(12, dtype="f4").reshape(6, 2),
            {"units": "°C", "note": "", "w": [1, 2]},
        ),
        wet=("time", VALUES > 2, {"names": ["a", "bc"]}),
        height=2.0,
        name=("site", ["Köln", "B"]),
        code=("site", np.array([b"ab", b"c"])),
    )
    return data.assign_coords(lead=pd.to_timedelta(["6h"]), lat=("site", [1.0, 2.0])).assign_attrs(title="T")


@pytest.mark.parametrize("engine", ["netcdf4", "h5netcdf"])
@pytest.mark.parametrize("is_plain", [True, False])
def test_netcdf_4_opens_as_in_xarray(tmp_path, engine, is_plain, monkeypatch):
    packed = {"dtype": "int16", "scale_factor": 0.5, "_FillValue": -1, "chunksizes": (2, 1), "zlib": True}
    varied().to_netcdf(
        path := tmp_path / "a.nc", engine=engine, encoding={"obs": packed}, unlimited_dims="time"
    )
    if not is_plain:
        with netCDF4.Dataset(path, "a") as file:
            file.createVariable("late", "f4", ("time",), fill_value=np.nan)[:2] = 1
    monkeypatch.setattr(hdf5, "_VALUES_READ_AT_ONCE", 1)
    expected = xr.load_dataset(path, engine="h5netcdf", decode_timedelta=True)
    if is_plain:
        monkeypatch.delattr(xr, "open_dataset")
    with opened(path) as dataset, pickle.loads(pickle.dumps(dataset)) as on_a_worker:
        xr.testing.assert_identical(on_a_worker, expected)
        xr.testing.assert_identical(dataset.isel(time=[4, 1], site=1), expected.isel(time=[4, 1], site=1))
        assert dataset["obs"].encoding["preferred_chunks"] == {"time": 2, "site": 1}
    netCDF4.Dataset(path, "w").close()  # which fails if the file is still open
