"""The layouts of IMPROVER, EUPPBench, cfgrib, harp and verif, each made of the same forecasts."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jaxpost as jp
from jaxpost._io.columns import Columns
from jaxpost._io.grids.layout import lay_out, with_positions
from jaxpost._io.inference import Needs
from jaxpost._io.opening import open_source, with_roles
from jaxpost._io.row_times import read_times
from jaxpost.labelled import InputError

DAY = pd.Timedelta(days=1)
ISSUED = pd.date_range("2017-01-01", periods=30, unit="s")
NO_OBS = Needs(obs=False)


def opened(data, needs=None, **roles):
    columns = Columns(**roles)
    return with_roles(open_source(data, columns, None), columns, needs or Needs())


def eupp():
    random = np.random.default_rng(0)
    truth = random.normal(280, 5, (2, 32))
    obs = np.stack([truth[:, 1:31], truth[:, 2:]], -1)
    members = obs[..., None] + np.reshape([1, -3], (2, 1, 1, 1)) + random.normal(size=(2, 30, 2, 3))
    dims = ("station_id", "time", "step")
    return xr.Dataset(
        {"t2m": ((*dims, "number"), members), "obs": (dims, obs)},
        {
            "station_id": [10361, 10338],
            "time": ("time", ISSUED, {"standard_name": "forecast_reference_time"}),
            "step": pd.to_timedelta([1, 2], "D"),
        },
    )


def crps(data):
    members, obs = data["t2m"], data["obs"]
    return (abs(members - obs).mean() - abs(members - members.rename(number="other")).mean() / 2).item()


def rows():
    data = eupp()
    wide = data["t2m"].to_series().unstack().assign(obs=data["obs"].to_series()).reset_index()
    return wide.assign(valid=wide["time"] + wide["step"], hours=wide["step"] // pd.Timedelta(hours=1))


def seconds(times):
    return (times - pd.Timestamp("1970")) // pd.Timedelta(seconds=1)


def harp(write=lambda times: times.dt.strftime("%Y-%m-%dT%H:%M:%SZ")):
    r = rows()
    labels = {
        "fcst_dttm": write(r["time"]),
        "lead_time": r["hours"],
        "parameter": "T2m",
        "SID": r["station_id"],
    }
    members = {f"MEPS_mbr{k:03}": r[k] for k in range(3)}
    return pd.DataFrame({**labels, "valid_dttm": write(r["valid"]), **members, "T2m": r["obs"]})


def verif(time="date"):
    r = rows()
    issued = r["time"].dt.strftime("%Y%m%d").astype(int) if time == "date" else seconds(r["time"])
    labels = {time: issued, "leadtime": r["hours"], "location": r["station_id"], "lat": 52.0}
    members = {f"e{k}": r[k] for k in range(3)}
    return pd.DataFrame({**labels, "obs": r["obs"], "fcst": r[0], "p0": 0.1, "p1": 0.2, **members})


def improver_table():
    r = rows().melt(["time", "step", "station_id", "valid", "obs"], [0, 1, 2], value_name="forecast")
    names = {"time": "forecast_reference_time", "step": "forecast_period", "valid": "time"}
    r = r.rename(columns={**names, "station_id": "wmo_id", "obs": "ob_value"})
    return r.assign(percentile=25.0 * (r.pop("number") + 1), realization=np.nan, altitude=79.0)


def verif_grid():
    data = eupp().rename(station_id="location", step="leadtime", number="ensemble_member", t2m="ensemble")
    data = data.assign_coords(time=seconds(ISSUED).astype("int32"), leadtime=[24.0, 48.0])
    return data.assign(fcst=data["ensemble"].mean("ensemble_member"))


@pytest.mark.parametrize(
    "make", [harp, lambda: harp(seconds), verif, lambda: verif("unixtime"), improver_table, eupp, verif_grid]
)
def test_each_layout_gives_the_same_times_and_score(make, tmp_path):
    data = make()
    if isinstance(data, pd.DataFrame):
        data.to_csv(tmp_path / "in.csv", index=False)
        data = tmp_path / "in.csv"
    found = opened(data)
    valid = found.layout.valid if found.layout else read_times(found.source, found.columns)[0]
    np.testing.assert_array_equal(np.unique(valid), pd.date_range("2017-01-02", periods=31))
    summary = jp.labelled.verify(data).summary
    assert summary["cases"].item() == 120
    assert summary["crps"].item() == pytest.approx(crps(eupp()))


def test_verif_with_one_forecast_short_leads_and_the_hour_of_the_run():
    data = verif().drop(columns=["e0", "e1", "e2"])
    data = data.assign(leadtime=data["leadtime"] // 24, hour=12)
    found = opened(data)
    assert found.columns.forecast == "fcst"
    valid = read_times(found.source, found.columns)[0]
    np.testing.assert_array_equal(valid[:2], np.array(["2017-01-01T13", "2017-01-01T14"], "M8[m]"))


def test_a_date_whose_obs_show_it_to_be_the_valid_time_is_not_read_as_verif_has_it():
    assert opened(verif().assign(date=rows()["valid"])).columns.time == "date"


def test_uneven_percentiles_get_a_warning():
    with pytest.warns(UserWarning, match="not evenly spaced"):
        opened(improver_table().replace({"percentile": {75.0: 95.0}}))


def test_a_lone_field_is_a_deterministic_forecast_where_no_obs_are_sought():
    one = eupp().isel(number=0).assign(crs=0, altitude=("station_id", [1.0, 2.0]))
    assert opened(one, NO_OBS).columns.forecast == "t2m"
    table = one[["t2m"]].to_dataframe().reset_index().rename(columns={"time": "init"}).assign(lat=52.0)
    assert opened(table, NO_OBS).columns.forecast == "t2m"
    with pytest.raises(InputError, match="clearly the forecast"):
        opened(one.assign(wind=one["t2m"]), NO_OBS)


@pytest.mark.parametrize("scalar", [["time"], ["step"], ["time", "step"], ["time", "step", "station_id"]])
def test_any_coordinate_of_cfgrib_may_be_a_scalar(scalar):
    data = eupp().drop_vars("obs").isel(dict.fromkeys(scalar, 1))
    data = data.assign_coords(valid_time=data["time"] + data["step"])
    for each in (data, data.drop_vars("valid_time")):
        np.testing.assert_array_equal(opened(each, NO_OBS).layout.valid, data["valid_time"])


def test_obs_on_the_issue_times_meet_the_forecast_that_they_verify():
    beside = eupp().isel(step=0)
    merged = beside.assign(obs=beside["obs"].shift(time=1))
    assert opened(beside).layout.obs_index is None
    with pytest.warns(UserWarning, match="looked up by valid time"):
        assert jp.labelled.verify(merged).summary["crps"].item() == pytest.approx(
            crps(beside.isel(time=slice(-1)))
        )
    with pytest.warns(UserWarning, match="taken to verify the forecast beside it"):
        few = opened(merged.isel(time=slice(5)))
    assert (
        lay_out(open_source(merged, Columns(), None), few.columns, True, obs_are_paired=True).obs_index
        is None
    )


def reforecasts(dates, years):
    data = eupp().isel(time=slice(len(dates)), step=[0])
    data = data.assign_coords(time=data["time"].copy(data=pd.to_datetime(dates))).expand_dims(year=years)
    return data.assign_coords(valid_time=data["time"] + data["step"])


@pytest.mark.parametrize("years", [[1, 18, 20], [2000, 2017, 2019]])
def test_reforecasts_are_one_series_in_their_own_years(years):
    dates = pd.to_datetime(["2020-02-26", "2020-02-29", "2020-12-31"])
    layout = opened(reforecasts(dates, years)).layout
    assert layout.columns.by == ("station_id",)
    expected = [dates - pd.DateOffset(years=back) + DAY for back in (20, 3, 1)]
    np.testing.assert_array_equal(layout.valid.transpose("year", "time", "step")[..., 0], expected)
    assert layout.repeated is None


def test_of_two_reforecasts_on_one_date_that_of_the_later_model_is_kept():
    repeated = opened(reforecasts(["2017-01-02", "2018-01-02"], [19, 20])).layout.repeated
    assert repeated.transpose("year", "time", "step")[..., 0].to_numpy().tolist() == [
        [False, False],
        [True, False],
    ]


def test_reforecast_years_that_cannot_be_read_are_named():
    data = reforecasts(["2017-01-02"], [0, 1])
    with pytest.raises(InputError, match="years of a reforecast"):
        opened(data)
    assert "year" in opened(data, by="year").columns.by
    with pytest.raises(InputError, match="as in a reforecast"):
        opened(data.to_dataframe().reset_index())


def improver(ids=(b"03005", b"03772")):
    data = eupp().isel(step=0).rename(station_id="spot_index", number="realization", t2m="air_temperature")
    return data.drop_vars("step").assign_coords(
        spot_index=[0, 1],
        time=ISSUED + DAY,
        forecast_reference_time=("time", ISSUED),
        forecast_period=((), 86400, {"units": "seconds"}),
        wmo_id=("spot_index", np.array(ids)),
        latitude=("spot_index", [60.14, 51.48]),
        longitude=("spot_index", [-1.18, -0.45]),
    )


def turned(data):
    return data.isel(spot_index=[1, 0]).assign_coords(spot_index=[0, 1])


@pytest.mark.parametrize(
    ("data", "names"),
    [
        (improver(), {("03005",), ("03772",)}),
        (improver([b"03005", b"None"]), {("03005",), ("at 51.48 -0.45",)}),
        (improver([np.nan, 3772]), {("at 60.14 -1.18",), ("3772",)}),
        (improver([b"", b""]), {("60.14", "-1.18"), ("51.48", "-0.45")}),
        (improver([b"1", b"1"]), {("60.14", "-1.18"), ("51.48", "-0.45")}),
    ],
)
def test_sites_are_found_again_in_another_order_and_precision(data, names):
    model = jp.labelled.fit(data.isel(time=slice(-1)), scheme="sliding")
    assert {key[1:] for key in model.fits.index} == names
    today = data.isel(time=-1).drop_vars("obs")
    single = {name: turned(today)[name].astype("float32") for name in ("latitude", "longitude")}
    forward, backward = (
        jp.labelled.predict(model, each).forecasts["loc"]
        for each in (today, turned(today).assign_coords(single))
    )
    assert np.isfinite(forward).all()
    np.testing.assert_array_equal(forward, backward[::-1])


def test_a_model_that_knows_only_positions_serves_with_a_warning():
    past, today = improver().isel(time=slice(-1)), improver().isel(time=-1).drop_vars("obs")
    old = jp.labelled.fit(past.drop_vars(["wmo_id", "latitude", "longitude"]), scheme="sliding")
    with pytest.warns(UserWarning, match="position along 'spot_index'.*wmo_id"):
        served = jp.labelled.predict(old, today).forecasts["loc"]
    expected = jp.labelled.predict(jp.labelled.fit(past, scheme="sliding"), today).forecasts["loc"]
    np.testing.assert_array_equal(served, expected)


def test_an_index_gives_way_in_a_pool_too_but_real_labels_never_do():
    assert opened(improver(), pool="spot_index").columns.pool == ("wmo_id",)
    for labels in ({"station_id": [0, 1]}, {"point": [7, 3]}):
        data = improver().rename(spot_index=next(iter(labels))).assign_coords(labels)
        assert opened(data).columns.by == tuple(labels)
    found = opened(improver())
    assert with_positions(found.source, found.layout).columns.by == ("wmo_id", "spot_index")


@pytest.mark.parametrize(
    ("coordinates", "message"),
    [
        ({"obs_time": ISSUED[5]}, "'obs_time' is 2017-01-06T00:00, but the valid time is 2017-01-02"),
        ({"date": ISSUED[0]}, "'date' is 2017-01-01"),
        ({"lat": 46.0, "latitude": 61.0}, "another latitude"),
        ({"lon": 350.0, "obs_lon": 10.0}, "another longitude"),
        ({"obs_station_id": 10338}, "another station"),
    ],
)
def test_obs_whose_scalar_coordinate_tells_of_another_day_or_place_get_a_warning(coordinates, message):
    one = eupp().isel(time=0, step=0, station_id=0)
    one = one.assign_coords(valid_time=one["time"] + one["step"])
    opened(one.assign_coords(obs_time=ISSUED[1], lon=350.0, obs_lon=-10.1, obs_station_id=10361))
    with pytest.warns(UserWarning, match=message):
        opened(one.assign_coords(coordinates))
