"""Obs that come late, apart, twice or corrected end in the state of one run that had them all on time."""

import dataclasses

import jax
import numpy as np
import pandas as pd
import pytest

import jaxpost as jp
from jaxpost.labelled import InputError, predict
from tests.labelled.runs import fields
from tests.labelled.tables import ROLES, station_table

TABLE = station_table(("A", "B"), 90 + 366).assign(date=lambda t: pd.to_datetime(t["date"]))
TABLE["obs"] += (2 * np.sin(np.arange(len(TABLE)) / 9)).round(2)  # errors that persist
DAY = (TABLE["date"] - TABLE["date"].min()).dt.days - 90
ARCHIVE, YEAR = TABLE[DAY < 0], TABLE[DAY.between(0, 364)]
COMPARED = ["loc", "scale"]


def days(first, last=None, obs=True):
    rows = TABLE[DAY.between(first, first if last is None else last)]
    return rows if obs else rows.drop(columns="obs")


def reports(rows):
    return rows[["date", "station", "obs"]]


def assert_same_next(model, expected, day):
    found, expected = (predict(each, days(day, obs=False)).forecasts for each in (model, expected))
    np.testing.assert_allclose(found[COMPARED], expected[COMPARED], rtol=1e-10)


@pytest.fixture(scope="module")
def model():
    return jp.labelled.fit(ARCHIVE, **ROLES)


@pytest.mark.filterwarnings("ignore:.*matched 0 of")
def test_a_year_of_late_repeated_and_corrected_obs_ends_as_one_run(model, tmp_path):
    """Each run issues five days. Most obs come within two weeks, and a few take three months."""
    rng, day, daily = np.random.default_rng(0), DAY[YEAR.index], model
    delay = np.where(rng.random(len(YEAR)) < 0.05, 90, rng.integers(1, 15, len(YEAR)))
    is_wrong = (rng.random(len(YEAR)) < 0.2) & (delay < 15)
    first = YEAR.assign(obs=YEAR["obs"] + is_wrong, run=np.minimum((day + delay) // 5, 72))
    again = YEAR.assign(run=np.minimum(first["run"] + 2, 73))[delay < 15]
    for run in range(74):
        sent = pd.concat([each[each["run"] == run] for each in (first, again)]).sample(
            frac=1, random_state=run
        )
        issued = days(5 * min(run, 72), 5 * min(run, 72) + 4, obs=False)
        daily = predict(daily, issued, observations=reports(sent) if len(sent) else None).model
    jp.save(daily, tmp_path / "model")
    daily, once = jp.load(tmp_path / "model"), predict(model, YEAR).model
    assert daily.until == once.until == YEAR["date"].max()
    for found, expected in zip(*map(jax.tree.leaves, (daily._state.fit, once._state.fit)), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-12)
    pd.testing.assert_frame_equal(*(pd.DataFrame(each._ledger[:6]) for each in (daily, once)))
    assert_same_next(daily, once, 365)


def test_the_ledger_gives_the_forecasts_of_the_calibrator_alone(model):
    """Settling obs into the state changes no forecast."""
    daily = model
    for first in (0, 40, 80):
        daily = predict(daily, days(first, first + 39)).model
    found = predict(daily, days(120, obs=False)).forecasts
    expected = predict(model, days(0, 120)).forecasts.query("date == date.max()")
    np.testing.assert_allclose(found[COMPARED], expected[COMPARED], rtol=1e-10)


def test_each_run_says_what_became_of_its_obs(model):
    model = predict(model, days(0, 1)).model
    rows = pd.concat([days(-1, 3), days(3)[:1].assign(station="Z")], ignore_index=True)
    rows.loc[1, "obs"] += 1
    rows.loc[3, "obs"] = 9999
    rows.loc[4, ["m1", "m2", "m3"]] = np.nan
    with pytest.warns(UserWarning, match="gross error"):
        counts = predict(model, rows).obs_counts.to_dict()
    expected = {
        "used": 2,
        "corrected": 1,
        "repeated": 3,
        "too_old": 2,
        "gross": 1,
        "no_forecast": 1,
        "no_fit": 1,
    }
    assert counts == expected
    sliding = jp.labelled.fit(ARCHIVE, **ROLES, scheme="sliding")
    assert predict(sliding, days(0)).obs_counts.to_dict() == {"not_followed": 2}


def test_a_row_that_comes_again_gets_the_forecast_that_it_had(model):
    first = predict(model, days(0, 5))
    again = predict(first.model, days(2, 5, obs=False))
    assert again.statuses.to_dict() == {"ok": 8}
    np.testing.assert_allclose(
        again.forecasts[COMPARED], first.forecasts[COMPARED].drop([0, 1, 6, 7]), rtol=1e-12
    )


@pytest.mark.parametrize("is_apart", [False, True])
def test_a_gross_obs_is_left_out_until_it_is_corrected(model, is_apart):
    def send(model, rows, **options):
        if is_apart:
            return predict(model, days(1, obs=False), observations=reports(rows), **options).model
        return predict(model, rows, **options).model

    issued, typo = predict(model, days(0, obs=False)).model, days(0).assign(obs=lambda t: t["obs"] + 90)
    with pytest.warns(UserWarning, match="gross error"):
        spoilt = send(issued, typo)
    assert_same_next(spoilt, model, 2)
    assert_same_next(send(spoilt, days(0)), predict(model, days(0)).model, 2)
    with pytest.raises(AssertionError):
        assert_same_next(send(issued, typo, keep_gross_errors=True), model, 2)


def test_the_obs_of_a_station_that_is_absent_today_count(model):
    issued = predict(model, days(0, obs=False)).model
    without_b = predict(issued, days(1, obs=False)[:1], observations=reports(days(0)))
    assert without_b.obs_counts.to_dict() == {"used": 2}
    assert_same_next(without_b.model, predict(model, days(0)).model, 2)


def test_an_obs_may_come_as_a_row_with_no_members_for_a_forecast_in_the_archive(model):
    waiting = jp.labelled.fit(pd.concat([ARCHIVE, days(0, obs=False)]), **ROLES)
    rows = pd.concat([reports(days(0)), days(1, obs=False)])
    assert_same_next(predict(waiting, rows).model, predict(model, days(0)).model, 2)


def test_pooled_stations_keep_their_own_late_obs():
    model = jp.labelled.fit(ARCHIVE, **ROLES | {"by": (), "pool": "station"})
    new = days(0, 1).replace({"station": {"A": "new"}})
    issued = predict(model, new.drop(columns="obs")[::-1]).model
    late = predict(issued, days(2, obs=False)[1:], observations=reports(new)).model
    tomorrow = days(3, obs=False).replace({"station": {"A": "new"}})
    found, expected = (predict(each, tomorrow).forecasts for each in (late, predict(model, new).model))
    np.testing.assert_allclose(found[COMPARED], expected[COMPARED], rtol=1e-10)


@pytest.mark.filterwarnings("ignore:.*years")
@pytest.mark.parametrize("alone", [False, True])
def test_a_row_dated_years_away_does_not_move_the_clock(model, alone):
    stray = days(1)[:1].assign(date=pd.Timestamp("2040-04-01"))
    with pytest.warns(UserWarning, match="years"):
        result = predict(model, stray if alone else pd.concat([days(0), stray]))
    assert result.obs_counts["misdated"] == 1
    expected = model if alone else predict(model, days(0)).model
    assert result.model.until == expected.until
    assert_same_next(result.model, expected, 2)


def test_a_calibrators_own_update_gets_each_obs_once():
    @dataclasses.dataclass(frozen=True)
    class Summing(jp.calibration.Calibrator):
        def fit(self, cases):
            return np.zeros(len(cases.obs))

        def update(self, state, cases):
            return state + np.nansum(cases.obs - cases.members[..., 0], 1)

        def predict(self, state, cases):
            return jp.distributions.Normal(0 * cases.mean + state[:, None], 1.0), jp.Status.OK

    daily = jp.labelled.fit(ARCHIVE, **ROLES, scheme=Summing())
    for first in range(0, 60, 10):
        daily = predict(daily, days(first - 5 * bool(first), first + 9)).model
    errors = (days(0, 59)["obs"] - days(0, 59)["m1"]).groupby(TABLE["station"]).sum()
    np.testing.assert_allclose(predict(daily, days(60)).forecasts["loc"], errors, rtol=1e-12)


def test_a_grids_late_analyses_count_in_any_block_and_under_other_longitudes():
    forecasts, obs = fields(days=34)
    model = jp.labelled.fit(forecasts.isel(init=slice(28)), observations=obs.isel(time=slice(28)))
    issued = predict(model, forecasts.isel(init=slice(28, 32)).chunk(lon=2)).model
    today = forecasts.isel(init=[32]).assign_coords(lon=(forecasts["lon"] % 360).astype("f4"))
    found = predict(issued, today, observations=obs.isel(time=slice(32))).forecasts
    expected = predict(model, forecasts.isel(init=slice(27, 33)), observations=obs.isel(time=slice(32)))
    np.testing.assert_allclose(found["loc"], expected.forecasts["loc"].isel(init=[-1]), rtol=1e-10)


def test_a_missing_member_and_an_unused_one_are_named(model):
    with pytest.warns(UserWarning, match="lacks the members m2"):
        found = predict(model, days(0).drop(columns="m2")).forecasts
    pd.testing.assert_frame_equal(found, predict(model, days(0).assign(m2=np.nan)).forecasts)
    with pytest.warns(UserWarning, match="not fitted on m4"):
        predict(model, days(0).assign(m4=30.0))
    assert predict(model, days(0).rename(columns={"obs": "observed"})).obs_counts.to_dict() == {"used": 2}


def test_strict_refuses_a_row_with_no_forecast_but_not_the_sea(model):
    with pytest.raises(InputError, match="1 rows have no forecast"):
        predict(model, days(0).replace({"station": {"A": "a"}}), strict=True)
    with pytest.warns(UserWarning, match="no fit for the lead or group"):
        predict(model, days(0).assign(station=["a", "b"]))
    forecasts, obs = fields(days=20)
    coast = jp.labelled.fit(forecasts, observations=obs.where(obs["lon"] > 0), scheme="sliding")
    assert predict(coast, forecasts, strict=True).statuses["masked"] == 3 * 40
    with pytest.raises(InputError, match="120 rows have no forecast"):
        predict(coast, forecasts.where(forecasts["lon"] < 10), strict=True)


def twice_a_day(hours=(0, 12)):
    rows = [
        ARCHIVE.assign(
            date=ARCHIVE["date"] + pd.Timedelta(hours=hour), obs=ARCHIVE["obs"] + hour / 3, utc=hour
        )
        for hour in hours
    ]
    return pd.concat(rows, ignore_index=True)


@pytest.mark.parametrize("as_grid", [False, True])
def test_each_hour_of_issue_is_a_series_unless_the_runs_are_pooled(as_grid):
    def hindcast(data, **options):
        found = jp.labelled.hindcast(data, **ROLES | options, schemes="sliding", start="2020-03-01").forecasts
        found = found.to_dataframe().reset_index() if hasattr(found, "dims") else found
        return found.sort_values(["date", "station"])["loc"]

    table = twice_a_day()
    data = table.drop(columns="utc").set_index(["date", "station"]).to_xarray() if as_grid else table
    apart, pooled = hindcast(table, by=["station", "utc"]), hindcast(table, pool="utc")
    assert np.abs(apart.to_numpy() - pooled.to_numpy()).mean() > 1
    np.testing.assert_allclose(hindcast(data), apart, rtol=1e-7)
    np.testing.assert_allclose(hindcast(data, pool="run"), pooled, rtol=1e-7)


def test_a_model_says_that_it_has_not_seen_an_hour():
    model = jp.labelled.fit(twice_a_day(), **ROLES, scheme="sliding")
    assert model.fits.index.names == ["lead_hours", "station", "run_hour"]
    noon, later = (days(1).assign(date=lambda t, h=h: t["date"] + pd.Timedelta(hours=h)) for h in (12, 15))
    with pytest.warns(UserWarning, match="fitted on 00, 12 UTC"):
        found = predict(model, later)
    assert found.statuses.to_dict() == {"extrapolated": 2}
    np.testing.assert_array_equal(found.forecasts["loc"], predict(model, noon).forecasts["loc"])


def test_summer_time_makes_no_second_run():
    local = ARCHIVE.assign(date=ARCHIVE["date"] + pd.to_timedelta(1 + (ARCHIVE["date"] > "2020-03-28"), "h"))
    assert len(jp.labelled.fit(local, **ROLES, scheme="sliding").fits) == 2
    assert len(jp.labelled.fit(twice_a_day((1, 2)), **ROLES, scheme="sliding").fits) == 4


def test_obs_beyond_a_censored_bound_count_at_it_when_they_come_apart():
    bound = days(0)["obs"].max() - 0.5
    fitted = jp.labelled.fit(ARCHIVE, **ROLES, family="censored_normal", lower=-50, upper=bound)
    awaiting = predict(fitted, days(0, obs=False)).model
    late = predict(awaiting, days(1, obs=False), observations=reports(days(0))).model
    assert np.nanmax(late._ledger.obs) == bound
