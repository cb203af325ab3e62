"""Obs that are kept apart find their forecasts, by place and by valid time."""

import logging

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import jaxpost as jp
from jaxpost._io.observations.timing import nearest_in_time
from jaxpost.labelled import InputError
from tests.labelled.runs import (
    STATIONS,
    archive,
    assert_scores,
    fields,
    forecast_table,
    obs_table,
    score_by_hand,
)

FORECASTS, OBS = archive()
EXPECTED, TABLE, REPORTS = score_by_hand(FORECASTS, OBS), forecast_table(FORECASTS), obs_table(OBS)
FIELD, ANALYSIS = fields()
MINUTE = np.timedelta64(1, "m")
EITHER = pytest.mark.parametrize("forecasts", [FORECASTS, TABLE], ids=["grid", "table"])


def at_stations(field):
    where = {name: xr.DataArray(STATIONS[name], dims="site") for name in ("lon", "lat")}
    return field.interp(where).drop_vars(where)


@EITHER
@pytest.mark.parametrize(
    "obs",
    [
        OBS.isel(site=[2, 0, 1]).assign_coords(site=range(3)),
        OBS.drop_vars("wmo_id")
        .isel(site=[1, 2, 0])
        .assign_coords(lon=lambda d: (d["lon"] % 360).astype("f4")),
        OBS["t2m"].sel(time=FORECASTS["init"] + FORECASTS["step"]).drop_vars("time").to_dataset(),
        REPORTS[::-1],
        REPORTS.drop(columns="wmo_id").rename(columns={"lon": "longitude", "lat": "latitude"}),
        REPORTS.drop(columns=["lon", "lat"]).astype({"wmo_id": int}).rename(columns={"wmo_id": "station"}),
        REPORTS.assign(time=REPORTS["time"] - 7 * MINUTE).rename(columns={"obs": "temperature"}),
        pd.concat([REPORTS.assign(time=REPORTS["time"] + 10 * MINUTE, obs=250.0), REPORTS, REPORTS]),
    ],
    ids=[
        "reordered",
        "no identifier",
        "by run",
        "table",
        "coordinates",
        "no zeros",
        "early",
        "more and twice",
    ],
)
def test_each_forecast_finds_its_obs(forecasts, obs):
    assert_scores(EXPECTED, forecasts, observations=obs)


def test_a_table_with_only_coordinates_has_a_series_for_each_place():
    table, obs = (
        each.drop(columns="wmo_id").rename(columns={"lon": "x", "lat": "y"}) for each in (TABLE, REPORTS)
    )
    assert_scores(EXPECTED, table, observations=obs, coords="x,y")


def test_a_site_with_no_identifier_is_found_by_its_position():
    forecasts, obs = (each.assign_coords(wmo_id=("site", ["03005", "", ""])) for each in (FORECASTS, OBS))
    assert_scores(EXPECTED, forecasts, observations=obs.isel(site=[2, 1, 0]))


@EITHER
def test_the_note_says_what_was_left_over_on_each_side(forecasts, caplog):
    obs = REPORTS.replace({"wmo_id": {"10361": "10999"}})
    with caplog.at_level(logging.INFO, "jaxpost"):
        assert_scores(
            score_by_hand(FORECASTS, OBS.where(OBS["wmo_id"] != "10361")), forecasts, observations=obs
        )
    assert (
        "matched 14 of 21 obs to 24 of 36 forecasts, by wmo_id and by valid time within 15 minutes. "
        "Left over: 12 forecasts (no obs at 10361) and 7 obs (no forecast at 10999)."
    ) in caplog.text


@pytest.mark.parametrize(
    ("obs", "doubt"),
    [
        (REPORTS[:6], "Most forecasts have no obs"),
        (pd.concat([REPORTS[:1].assign(obs=250.0), REPORTS]), "as 250 is by .* taken as a correction"),
        (REPORTS.assign(lat=REPORTS["lat"] - 3), "over 50 km apart"),
        (OBS.assign(t2m=OBS["t2m"].assign_attrs(cell_methods="time: maximum")), "its statistic is maximum"),
        (OBS.assign_coords(height=10.0), "its height is 10"),
    ],
)
def test_doubtful_obs_get_a_warning(obs, doubt):
    forecasts = FORECASTS.assign(t2m=FORECASTS["t2m"].assign_attrs(cell_methods="time: minimum"))
    with pytest.warns(UserWarning, match=doubt):
        jp.labelled.verify(forecasts.assign_coords(height=2.0), observations=obs)


@pytest.mark.parametrize(
    ("obs", "message"),
    [
        (REPORTS.assign(time=REPORTS["time"] + 60 * MINUTE), "matched 0 of 21 .* the time zone"),
        (REPORTS[["time", "obs"]], "nothing says which is which"),
        (pd.concat([REPORTS, REPORTS.assign(obs=80.0)]), "Keep one quantity"),
        (REPORTS.rename(columns={"obs": "a"}).assign(b=1.0), "could be a, b. Say which with --obs"),
        (REPORTS.drop(columns="time"), "time of the obs"),
        (REPORTS.assign(lat=-105), "past 90"),
        (OBS.expand_dims(level=[1, 2]), "is along level"),
    ],
)
def test_obs_that_cannot_be_joined_are_refused(obs, message):
    with pytest.raises(InputError, match=message):
        jp.labelled.verify(FORECASTS, observations=obs)


@given(
    st.sets(st.tuples(st.integers(0, 2), st.integers(0, 99))),
    st.lists(st.tuples(st.integers(-1, 3), st.integers(-20, 120)), min_size=1),
    st.integers(0, 15),
)
def test_the_nearest_obs_in_time_is_that_of_a_plain_search(reports, wanted, tolerance):
    reports = list(reports)
    found = nearest_in_time(*np.reshape(reports, (-1, 2)).T, *np.array(wanted).T, tolerance)
    for (place, time), index in zip(wanted, found, strict=True):
        near = [each for each in reports if each[0] == place and abs(each[1] - time) <= tolerance]
        best = min(near, key=lambda each: (abs(each[1] - time), each[1]), default=None)
        assert (reports[index] if index >= 0 else None) == best


@pytest.mark.parametrize("chunks", [None, {"lon": 2}], ids=["in memory", "lazy"])
def test_an_analysis_is_joined_cell_by_cell_under_any_labels(chunks):
    analysis = ANALYSIS.assign_coords(lon=(ANALYSIS["lon"] % 360).astype("f4")).sortby(["lon", "lat"])
    analysis = analysis.isel(lat=[1, 2], time=slice(1, None)).rename(lon="longitude", lat="latitude")
    expected = score_by_hand(FIELD, ANALYSIS.where(ANALYSIS["lat"] > 52).isel(time=slice(1, None)))
    assert_scores(expected, FIELD.chunk(chunks) if chunks else FIELD, observations=analysis)


@pytest.mark.parametrize(
    "obs", [OBS, REPORTS, REPORTS.drop(columns="wmo_id")], ids=["grid", "table", "nameless"]
)
def test_a_field_is_read_at_the_stations_as_xarray_interpolates(obs):
    wrapped = FIELD.assign_coords(lon=FIELD["lon"] % 360).sortby("lon")
    assert_scores(score_by_hand(at_stations(FIELD), OBS), wrapped, observations=obs)


@EITHER
def test_an_analysis_is_read_at_the_forecasts_stations(forecasts):
    assert_scores(score_by_hand(FORECASTS, at_stations(ANALYSIS)), forecasts, observations=ANALYSIS)


def test_a_global_grid_wraps_round_and_a_regional_one_ends():
    around = FIELD.assign_coords(lon=[0.0, 90, 180, 270])
    closed = xr.concat([around.isel(lon=[3]).assign_coords(lon=[-90.0]), around], "lon")
    assert_scores(score_by_hand(at_stations(closed), OBS), around, observations=REPORTS)
    east = FIELD.assign_coords(lon=[-1.0, 5, 9, 12])
    assert_scores(score_by_hand(at_stations(east), OBS), east, observations=REPORTS)
    with pytest.raises(InputError, match="no station lies within"):
        jp.labelled.verify(FIELD, observations=REPORTS, coords="lat,lon")


def test_a_curved_grid_is_read_at_the_nearest_point():
    lat, lon = xr.broadcast(FIELD["lat"], FIELD["lon"])
    curved = FIELD.rename(lat="y", lon="x").drop_vars(["x", "y"])
    curved = curved.assign_coords(lat=(("y", "x"), lat.to_numpy()), lon=(("y", "x"), lon.to_numpy()))
    where = {name: xr.DataArray(STATIONS[name], dims="site") for name in ("lon", "lat")}
    assert_scores(score_by_hand(FIELD.sel(where, method="nearest"), OBS), curved, observations=REPORTS)


def test_a_model_of_a_field_at_stations_reads_the_next_field_there(tmp_path):
    (field, _), obs = fields(days=30), obs_table(archive(days=30)[1])
    obs = obs.rename(columns={"lon": "x", "lat": "y"})
    model = jp.labelled.fit(field, observations=obs, coords="x,y", scheme="sliding")
    jp.save(model, tmp_path / "model")
    found = jp.labelled.predict(jp.load(tmp_path / "model"), field.isel(init=[-1])).forecasts
    stations = at_stations(field).assign_coords(wmo_id=("site", STATIONS["wmo_id"]))
    by_hand = jp.labelled.fit(stations, observations=obs, scheme="sliding")
    expected = jp.labelled.predict(by_hand, stations.isel(init=[-1])).forecasts
    assert found["wmo_id"].to_numpy().tolist() == STATIONS["wmo_id"]
    np.testing.assert_allclose(found["loc"], expected["loc"], rtol=1e-9)


@EITHER
def test_written_forecasts_are_verified_by_obs_that_come_later(forecasts):
    long, obs = archive(days=30)
    long = long if forecasts is FORECASTS else forecast_table(long)
    hindcast = jp.labelled.hindcast(long, observations=obs, schemes="sliding", start="2021-03-20")
    blank = hindcast.forecasts.assign(obs=lambda written: written["obs"] * np.nan)
    found = jp.labelled.verify(blank, observations=obs_table(obs)).summary.loc["sliding"]
    np.testing.assert_allclose(found[["cases", "crps"]], hindcast.summary.loc["sliding", ["cases", "crps"]])


def test_a_direction_is_not_interpolated_through_south():
    wind = xr.DataArray(
        [[[350.0, 10.0]] * 2],
        {"valid_time": [np.datetime64("2024-01-01", "ns")], "lat": [0, 1], "lon": [0, 1]},
    )
    obs = pd.DataFrame({"valid_time": ["2024-01-01"], "lon": 0.4, "lat": 0.5, "obs": 349.0})
    field = wind.assign_attrs(standard_name="wind_from_direction").to_dataset(name="fc")
    with pytest.warns(UserWarning, match="directions"):
        assert jp.labelled.verify(field, observations=obs).summary.loc["raw", "crps"] == 1


def test_identifiers_of_one_name_count_before_numberings_that_agree_by_chance():
    own = {name: number for number, name in enumerate(TABLE["wmo_id"].unique(), 1)}
    forecasts = TABLE.assign(station_id=TABLE["wmo_id"].map(own))
    obs = REPORTS.assign(site_id=REPORTS["wmo_id"].map(own) % 3 + 1).drop(columns=["lon", "lat"])
    assert_scores(EXPECTED, forecasts[["station_id", *TABLE.columns]], observations=obs, by="station_id")


def test_daily_outputs_are_verified_together_though_one_lacks_a_station():
    forecasts, obs = archive(days=30)
    model = jp.labelled.fit(forecasts.isel(init=slice(-4)), observations=obs)
    days = forecasts.isel(init=-2, site=[2, 0]), forecasts.isel(init=-1)
    written = [jp.labelled.predict(model, each).forecasts for each in days]
    *each, both = (jp.labelled.verify(data, observations=obs).summary.iloc[0] for data in (*written, written))
    assert both["cases"] == sum(one["cases"] for one in each)
    assert both["crps"] * both["cases"] == pytest.approx(sum(one["crps"] * one["cases"] for one in each))
