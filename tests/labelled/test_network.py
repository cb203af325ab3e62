"""The network and the blend in the commands: hindcasts, saved models, daily runs and places with no obs."""

import numpy as np
import pandas as pd
import pytest

import jaxpost as jp
from jaxpost.labelled import InputError, predict

ROLES = {"time": "date", "lead": "lead_h", "forecast": "t2m", "predictors": "wind", "by": "station"}
ROLES |= {"coords": "lon,lat,alt"}
FIRST, DAYS, SITES = pd.Timestamp("2020-01-01"), 150, 16
COMPARED = ["loc", "scale"]


def network_table():
    """The raw forecast is too warm on the hills and in the wind, and has errors that last for days."""
    rng = np.random.default_rng(0)
    sites = pd.DataFrame({"station": [f"S{k:02}" for k in range(SITES)], "alt": rng.uniform(0, 900, SITES)})
    sites[["lon", "lat"]] = rng.uniform((10, 50), (12, 52), (SITES, 2))
    days = pd.DataFrame({"date": pd.date_range(FIRST, periods=DAYS), "drift": np.sin(np.arange(DAYS) / 4)})
    table = days.merge(sites, "cross").assign(wind=rng.normal(size=DAYS * SITES))
    truth = rng.normal(10, 4, len(table))
    table["obs"] = (
        truth - table["alt"] / 200 - table["wind"] + table.pop("drift") + rng.normal(0, 0.5, len(table))
    )
    leads = [
        table.assign(lead_h=lead, t2m=truth + rng.normal(0, lead / 100, len(table))) for lead in (24, 48)
    ]
    return pd.concat(leads).sort_values("date", kind="stable", ignore_index=True)


TABLE = network_table()
DAY = (TABLE["date"] - FIRST).dt.days
ARCHIVE = TABLE[DAY < 100]


def issued(first, last=None):
    return TABLE[(DAY + 1 - TABLE["lead_h"] // 24).between(first, first if last is None else last)]


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    path = tmp_path_factory.mktemp("blend") / "model"
    waiting = pd.concat([ARCHIVE, issued(99).query("lead_h == 48").drop(columns="obs")])
    jp.save(jp.labelled.fit(waiting, **ROLES, scheme="blend"), path)
    return jp.load(path)


@pytest.fixture(scope="module")
def hindcast():
    schemes = ["adaptive", "network", "blend"]
    return jp.labelled.hindcast(
        TABLE, **ROLES, schemes=schemes, start=FIRST + pd.Timedelta(days=100), explain=True
    )


def test_the_blend_is_the_weighted_mean_of_its_parts_and_no_worse(hindcast):
    adaptive, network, blend = (
        rows.reset_index() for _, rows in hindcast.forecasts.groupby("scheme", sort=False)
    )
    mixed = adaptive[COMPARED].mul(blend["weight_adaptive"], axis=0) + network[COMPARED].mul(
        blend["weight_network"], axis=0
    )
    np.testing.assert_allclose(blend[COMPARED], mixed, rtol=1e-12)
    crps, coverage = hindcast.summary["crps"], hindcast.summary["coverage"]
    assert crps["blend"] < crps["adaptive"]
    assert crps["network"] < 0.45  # the truth, with the drift known, scores 0.35
    assert 0.85 < coverage["blend"] < 0.95
    scored = jp.labelled.verify(hindcast.forecasts).summary
    np.testing.assert_allclose(scored["crps"], crps, rtol=1e-9)


@pytest.mark.parametrize("scheme", ["network", "blend"])
def test_the_reasons_add_up_and_find_the_wind(hindcast, scheme):
    found = hindcast.forecasts[hindcast.forecasts["scheme"] == scheme].reset_index()
    rows = TABLE[DAY >= 100].reset_index()
    np.testing.assert_allclose(found.filter(like="why_").sum(axis=1), found["loc"] - rows["t2m"], atol=1e-9)
    assert np.corrcoef(found["why_wind"], -rows["wind"])[0, 1] > 0.95


def test_a_fit_forecasts_as_a_hindcast_that_starts_that_day():
    rows = TABLE[TABLE["lead_h"] == 24]
    model = jp.labelled.fit(rows[DAY[rows.index] < 100], **ROLES, scheme="network", seed=3)
    start = FIRST + pd.Timedelta(days=100)
    expected = jp.labelled.hindcast(rows[::-1], **ROLES, schemes="network", start=start, seed=3).forecasts[
        ::-1
    ]
    found = predict(model, rows[DAY[rows.index].between(100, 104)]).forecasts
    np.testing.assert_allclose(found[COMPARED], expected[COMPARED][: len(found)], rtol=1e-5)


@pytest.mark.filterwarnings("ignore:.*matched 0 of")
def test_daily_runs_with_late_obs_end_as_one_run(model):
    daily = model
    for first in range(100, 140, 8):
        late = TABLE[DAY.between(first - 12, first - 5) & (TABLE["lead_h"] == 24)][["date", "station", "obs"]]
        daily = predict(daily, issued(first, first + 7).drop(columns="obs"), observations=late).model
    rest = TABLE[DAY.between(120, 139) & (TABLE["lead_h"] == 24)][["date", "station", "obs"]]
    found = predict(daily, issued(140).drop(columns="obs"), observations=rest).forecasts
    whole = pd.concat([issued(99).query("lead_h == 48"), issued(100, 140)])
    expected = predict(model, whole).forecasts[whole.index.isin(issued(140).index)]
    assert set(found["status"]) == {"ok"}
    np.testing.assert_allclose(found[COMPARED], expected[COMPARED], atol=5e-3)  # the weights differ a little


def test_withheld_stations_get_no_help_from_their_own_obs():
    def withheld(table):
        start = FIRST + pd.Timedelta(days=140)
        return jp.labelled.hindcast(
            table, **ROLES, schemes="network", start=start, withhold=2, keep_gross_errors=True
        )

    result, is_changed = withheld(TABLE), TABLE["station"] == "S04"
    assert result.statuses.columns.tolist() == ["new_site"]
    assert result.summary["crps"]["network"] < 0.3 * result.summary["crps"]["raw"]
    changed = withheld(TABLE.assign(obs=TABLE["obs"] + 3 * is_changed)).forecasts
    is_same = (changed["loc"] == result.forecasts["loc"]).groupby(changed["station"]).all()
    assert is_same.tolist() == [True, False] * (SITES // 2)
    with pytest.raises(InputError, match="needs several stations"):
        withheld(TABLE[is_changed])


def test_a_grid_gives_what_its_table_gives(hindcast):
    grid = TABLE.set_index(["station", "date", "lead_h"])[["obs", "t2m", "wind"]].to_xarray()
    grid = grid.assign_coords(TABLE.groupby("station")[["lon", "lat", "alt"]].first().to_xarray())
    start = FIRST + pd.Timedelta(days=100)
    found = jp.labelled.hindcast(grid, **ROLES, schemes="blend", start=start).summary
    np.testing.assert_allclose(found["crps"]["blend"], hindcast.summary["crps"]["blend"], rtol=1e-6)


def test_a_grids_cell_with_no_obs_is_forecast_once_it_has_coordinates():
    grid = ARCHIVE.set_index(["station", "date", "lead_h"])[["obs", "t2m", "wind"]].to_xarray()
    grid = grid.assign_coords(TABLE.groupby("station")[["lon", "lat", "alt"]].first().to_xarray())
    grid["obs"] = grid["obs"].where(grid["station"] != "S05")
    later = grid.isel(date=[-1]).assign_coords(date=[FIRST + pd.Timedelta(days=101)])
    status = predict(jp.labelled.fit(grid, **ROLES, scheme="network"), later).forecasts["status"]
    assert ((status == jp.Status.NEW_SITE) == (status["station"] == "S05")).all()


def test_a_new_site_is_forecast_from_its_position(model):
    rows = issued(100).drop(columns="obs")
    twins = rows.assign(station="near " + rows["station"], lon=rows["lon"] + 0.1)
    found = predict(model, pd.concat([rows, twins, rows[:1].assign(station="lost", lon=np.nan)])).forecasts
    known, new = found[: len(rows)], found[len(rows) : -1]
    assert found["status"].tolist() == ["ok"] * len(rows) + ["new_site"] * len(rows) + ["unknown_group"]
    assert (new["weight_network"] == 1).all()
    missed, raw_missed = (np.abs(each.to_numpy() - known["loc"]).mean() for each in (new["loc"], rows["t2m"]))
    assert missed < raw_missed / 3
    np.testing.assert_allclose(known[COMPARED], predict(model, rows).forecasts[COMPARED], rtol=1e-12)
