"""Tables of obs as services export them, and the daily run on a day with none."""

import numpy as np
import pandas as pd
import pytest

import jaxpost as jp
from jaxpost.labelled import InputError, predict, verify

RNG = np.random.default_rng(0)
TIMES = pd.date_range("2024-01-01 12:00", periods=40)
OBS = pd.DataFrame(
    {
        "station": np.repeat(["A1", "B2", "C3"], 40),
        "valid_time": np.tile(TIMES, 3),
        "temp": RNG.normal(5, 3, 120).round(1),
    }
)
FORECASTS = OBS.drop(columns="temp").assign(lead=24, fc=OBS["temp"] + RNG.normal(size=120))
ERROR = (FORECASTS["fc"] - OBS["temp"]).abs().mean()
CLOCK, UNDATED = OBS["valid_time"].dt, OBS.drop(columns="valid_time")
LONG = pd.concat([OBS.assign(parameter="T"), OBS.assign(parameter="Td", temp=OBS["temp"] - 3)[:5]]).rename(
    columns={"temp": "value"}
)


def assert_joined(reports, forecasts=FORECASTS, **options):
    found = verify(forecasts, observations=reports, **options).summary.loc["raw"]
    assert (found["cases"], found["crps"]) == (120, pytest.approx(ERROR))


@pytest.fixture(scope="module")
def model():
    """It awaits the obs of one day."""
    fitted = jp.labelled.fit(FORECASTS, observations=LONG[LONG["valid_time"] < TIMES[-2]], obs="T")
    return predict(fitted, FORECASTS[FORECASTS["valid_time"] == TIMES[-2]]).model


def last_day(model, obs):
    return predict(model, FORECASTS[FORECASTS["valid_time"] == TIMES[-1]], observations=obs)


@pytest.mark.parametrize(
    "obs",
    [
        UNDATED.assign(date=CLOCK.normalize(), hour=12),
        UNDATED.assign(date=CLOCK.strftime("%Y%m%d"), time="11:50"),
        UNDATED.assign(date=CLOCK.strftime("%Y-%m-%d"), hhmm=1200),
        UNDATED.assign(year=CLOCK.year, month=CLOCK.month, day=CLOCK.day, hour=11, minute=50),
        UNDATED.assign(obs_time=OBS["valid_time"].astype(str), received_time="2024-03-01"),
        OBS.assign(qc_flag=0, temp_quality=1, year=2024),
        OBS.rename(columns={"station": "id"}),
        OBS.rename(columns={"station": "name"}).assign(id=range(120)),
    ],
)
def test_the_time_the_station_and_the_value_are_found(obs):
    assert_joined(obs)


def test_an_obs_at_noon_is_not_that_of_midnight():
    with pytest.raises(InputError, match="matched 0 of"):
        verify(
            FORECASTS.assign(valid_time=CLOCK.normalize()),
            observations=UNDATED.assign(date=CLOCK.normalize(), hour=12),
        )


@pytest.mark.parametrize("name", ["{}.csv", "synop_{}_2024.csv.gz", "{}/2024.csv"])
def test_a_file_of_obs_may_be_named_after_its_station(tmp_path, name):
    for station, rows in pd.concat([OBS, OBS[:40].assign(station="Z9", temp=0.0)]).groupby("station"):
        (path := tmp_path / name.format(station)).parent.mkdir(exist_ok=True)
        rows.drop(columns="station").to_csv(path, index=False)
    assert_joined(tmp_path)


def test_the_rows_of_other_quantities_are_left_out(model):
    assert_joined(LONG, obs="T")
    assert_joined(LONG, FORECASTS.assign(parameter="T"))
    with pytest.raises(InputError, match="'parameter' holds T, Td"):
        verify(FORECASTS, observations=LONG)
    assert last_day(model, LONG[LONG["valid_time"] < TIMES[-1]]).obs_counts["used"] == 3


def test_a_daily_run_warns_of_obs_under_another_name(model):
    with pytest.warns(UserWarning, match="'dewpoint' is taken for the obs, which the model knows as 'T'"):
        last_day(model, OBS.rename(columns={"temp": "dewpoint"}))


def test_files_with_no_rows_are_skipped(tmp_path):
    for number, rows in enumerate([OBS[:0], OBS[:60], OBS[60:]]):
        rows.to_csv(tmp_path / f"{number}.csv", index=False)
    (tmp_path / "3.csv").touch()
    assert_joined(tmp_path)


def test_a_daily_run_goes_on_when_no_obs_have_come(model, tmp_path):
    expected = last_day(model, None).forecasts
    (tmp_path / "inbox").mkdir()
    OBS[:0].to_csv(tmp_path / "header.csv", index=False)
    for obs in (OBS[:0], [], tmp_path / "inbox", tmp_path / "header.csv", tmp_path / "obs*.csv"):
        with pytest.warns(UserWarning, match="goes on without those obs"):
            pd.testing.assert_frame_equal(last_day(model, obs).forecasts, expected)
        with pytest.raises(InputError):
            verify(FORECASTS, observations=obs)


def test_written_forecasts_and_obs_in_kelvin_get_a_warning(model):
    with pytest.warns(UserWarning, match="273 apart"):
        verify(last_day(model, None).forecasts, observations=OBS.assign(temp=OBS["temp"] + 273.15, units="K"))


def test_a_model_by_file_serves_a_single_file(tmp_path):
    for station, rows in FORECASTS.assign(obs=OBS["temp"]).groupby("station"):
        rows.drop(columns="station").to_csv(tmp_path / f"fc.{station}.csv", index=False)
    fitted = jp.labelled.fit(tmp_path, by="file")
    whole, one = (predict(fitted, each).forecasts for each in (tmp_path, tmp_path / "fc.B2.csv"))
    np.testing.assert_allclose(one["loc"], whole.query("file == 'fc.B2'")["loc"])
