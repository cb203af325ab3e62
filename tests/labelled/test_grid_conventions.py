"""Datasets as cfgrib, WeatherBench, CF station files and packed NetCDF give them."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr

import jaxpost as jp
from jaxpost.labelled import InputError, score, verify
from tests.labelled.grids import LEADS, by_issue_time, grid


def fit(data, **roles):
    return jp.labelled.fit(data, scheme="sliding", **roles)


def hindcast(data, **roles):
    return jp.labelled.hindcast(data, schemes="sliding", **roles)


@pytest.fixture
def cfgrib():
    """`time` is the issue time of the forecasts, and the time of the obs."""
    data = by_issue_time()
    data = data.assign(obs=data["obs"][1:-1].rename(time="init")).drop_vars("time").rename(init="time")
    data["time"].attrs["standard_name"] = "forecast_reference_time"
    return data.assign_coords(valid_time=data["time"] + data["step"])


def test_obs_at_the_issue_time_are_never_paired_in_silence(cfgrib):
    one = cfgrib.isel(step=0)
    for call in (lambda: verify(one), lambda: score(one["obs"], one["t2m"])):
        with pytest.warns(UserWarning, match="beside it"):
            call()
    bare = cfgrib.drop_vars("valid_time").drop_attrs()
    with pytest.raises(InputError, match="its own valid time"):
        score(bare["obs"], bare["t2m"])
    with pytest.warns(UserWarning, match="'time' is read as the valid time"):
        verify(bare.rename(step="lead"))


def test_a_given_lead_does_not_override_that_of_the_data():
    with pytest.raises(InputError, match="taken as 24 h, but 'step' holds another"):
        hindcast(by_issue_time(), lead="24h")
    with pytest.warns(UserWarning, match="taken as 48 h"):
        hindcast(grid(), lead="48h")


def test_ragged_runs_and_single_runs_are_taken(cfgrib):
    ragged = cfgrib.assign_coords(valid_time=cfgrib["valid_time"].where(cfgrib["time"] > cfgrib["time"][0]))
    pd.testing.assert_frame_equal(verify(ragged).summary, verify(cfgrib).summary)
    with pytest.warns(UserWarning, match="so it is not used"):
        assert (
            jp.labelled.predict(fit(cfgrib[{"time": slice(50)}]), cfgrib.isel(time=55)).statuses["ok"] == 22
        )


def curvilinear():
    data = grid().rename(lat="y", lon="x")
    return data.assign_coords(lat=data["y"] + data["x"] / 100, lon=data["x"] + 0 * data["y"]).drop_vars(
        ["y", "x"]
    )


def cf_stations():
    data = grid().isel(lat=1).rename(lon="y").drop_vars(["y", "height"])
    return data.assign(code=("y", 72530094846.0 + np.arange(4), {"cf_role": "timeseries_id"}))


@pytest.mark.parametrize("make", [curvilinear, cf_stations])
def test_cells_with_no_index_are_matched_by_what_names_them(make):
    model, turned = fit(make()), make().isel(y=slice(None, None, -1))
    forward, backward = (jp.labelled.predict(model, each).forecasts["loc"] for each in (make(), turned))
    np.testing.assert_array_equal(forward, backward.isel(y=slice(None, None, -1)))
    assert make is curvilinear or model.fits.index[0][1] == "72530094846"


def test_a_score_refuses_cells_in_another_order():
    with pytest.raises(InputError, match="differ in"):
        score(curvilinear()["obs"][:, ::-1], curvilinear()["t2m"])


def test_unwritten_packed_values_are_missing(tmp_path):
    data = grid()
    packed = (100 * data["obs"]).round().fillna(-32767).astype("int16")
    data.assign(obs=packed.assign_attrs(scale_factor=0.01, valid_range=np.int16([-5000, 1500]))).to_netcdf(
        tmp_path / "in.nc"
    )
    with pytest.warns(UserWarning, match=f"in {int((packed > 1500).sum())} rows.*valid_range"):
        result = verify(tmp_path / "in.nc")
    assert result.summary["crps"].item() == pytest.approx(verify(data).summary["crps"].item(), abs=0.005)
    with pytest.warns(UserWarning, match="valid_range"):
        assert "valid_range" not in hindcast(tmp_path / "in.nc").forecasts["obs"].attrs
    undecoded = xr.load_dataset(tmp_path / "in.nc", mask_and_scale=False)
    for call in (lambda: verify(undecoded), lambda: score(undecoded["obs"], undecoded["t2m"])):
        with pytest.raises(InputError, match="still packed"):
            call()


@pytest.fixture
def rain():
    data = grid().isel(lat=[1, 2])
    return data.assign(obs=(data["obs"] - data["obs"].median()).clip(0))


def cases(data, **roles):
    return verify(data, **roles).summary["cases"].item()


def test_dry_days_that_are_packed_onto_the_default_fill_are_never_lost_in_silence(rain, tmp_path):
    most, dry = rain["obs"].max().item(), int((rain["obs"] == 0).sum())
    packed = (rain["obs"] / most * 65534 - 32767).round().astype("int16")
    packed = rain.assign(obs=packed.assign_attrs(scale_factor=most / 65534, add_offset=most / 2))
    packed.to_zarr(tmp_path / "in.zarr", zarr_format=2)
    packed.to_netcdf(tmp_path / "bare.nc")
    packed["obs"].attrs["missing_value"] = np.int16(-32768)
    packed.to_netcdf(tmp_path / "declared.nc")
    assert cases(tmp_path / "in.zarr") == cases(tmp_path / "declared.nc") == 480
    with pytest.warns(UserWarning, match=f"in {dry} rows.*default fill"):
        assert cases(tmp_path / "bare.nc") == 480 - dry


def test_a_fill_value_of_zero_must_be_confirmed(rain, tmp_path):
    rain.drop_vars("obs").to_zarr(tmp_path / "in.zarr", zarr_format=2, consolidated=False)
    obs = zarr.open_group(tmp_path / "in.zarr").create_array("obs", data=rain["obs"].to_numpy(), fill_value=0)
    obs.attrs["_ARRAY_DIMENSIONS"] = rain["obs"].dims
    with pytest.raises(InputError, match="fill value of 'obs' is 0"):
        verify(tmp_path / "in.zarr")
    assert cases(tmp_path / "in.zarr", missing=0) == (rain["obs"] > 0).sum()


@pytest.mark.parametrize("lazy", [False, True])
def test_a_code_is_missing_if_an_attribute_declares_it_and_is_otherwise_refused(lazy):
    data = grid().chunk(lat=1) if lazy else grid()
    coded = data["obs"].fillna(-999)
    declared = coded.assign_attrs(missing_value=-999)
    assert cases(data.assign(obs=declared)) == cases(data)
    xr.testing.assert_equal(score(declared, data["t2m"]), score(data["obs"], data["t2m"]))
    with pytest.raises(InputError, match="obs holds -999"):
        score(coded, data["t2m"]).compute()
    with pytest.raises(InputError, match="threshold must be one number"):
        score(data["obs"], data["t2m"], "brier", threshold=data["obs"].mean(["lat", "lon"]))


def test_an_input_can_be_replaced_while_its_result_lives_and_a_missing_time_stays_missing(tmp_path):
    data = grid().assign_coords(opened=("lat", np.array(["2000-01-01", "NaT", "2001-01-01"], "M8[ns]")))
    encoding = {"opened": {"dtype": "int32", "units": "days since 2000-01-01", "_FillValue": -1}}
    data.to_netcdf(tmp_path / "in.nc", encoding=encoding)
    result = hindcast(tmp_path / "in.nc")
    result.write(tmp_path / "out.nc")
    forecasts = result.forecasts
    data.isel(lat=[0]).to_netcdf(tmp_path / "in.nc")
    for each in (forecasts, xr.load_dataset(tmp_path / "out.nc")):
        assert each["opened"].isnull().to_numpy().tolist() == [False, True, False]


def test_a_lead_that_was_worked_out_is_written(cfgrib, tmp_path):
    data = cfgrib.drop_vars("step").assign(
        obs=cfgrib["t2m"].mean("member").drop_vars("step") + cfgrib["obs"] / 9
    )
    hindcast(data, time="valid_time", issue_time="time").write(tmp_path / "out.csv")
    assert set(pd.read_csv(tmp_path / "out.csv")["lead_hours"]) == {24, 48}


def test_a_lead_in_days_is_written_in_days(tmp_path):
    hindcast(by_issue_time().assign_coords(step=[1, 2]).rename(step="lead_days")).write(tmp_path / "out.csv")
    written = pd.read_csv(tmp_path / "out.csv", parse_dates=["valid_time", "init"])
    assert set(written["lead_days"]) == {1, 2}
    assert ((written["valid_time"] - written["init"]) / LEADS[0] == written["lead_days"]).all()


@pytest.mark.parametrize("name", ["out.nc", "out.zarr"])
def test_awkward_attributes_are_written(name, tmp_path):
    data = grid().assign_attrs(
        utf8="M\udcc3\udca9t", latin="M\udce9t", mixed=["a", 1], nested={"a": None}, flag=True
    )
    for variable in ("obs", "t2m"):
        data[variable].encoding["grid_mapping"] = data[variable].attrs.pop("grid_mapping", "crs")
    hindcast(data).write(tmp_path / name)
    written = xr.load_dataset(tmp_path / name)
    assert written.attrs["utf8"] == written.attrs["latin"] == "Mét"
    assert written["q50"].attrs["grid_mapping"] == "crs"
