import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal, stats

import jaxpost as jp
from jaxpost._io.grids import plan
from jaxpost.labelled import InputError, compare
from jaxpost.labelled._judging import contest, intervals, reading
from tests.judging.systems import as_grid, cases, crps, ensemble, ensemble_scores, labels, values_of

ASKED = {"thresholds": [12], "split": "lead,season"}


@pytest.fixture(scope="module")
def old():
    return ensemble(cases(), "poor")


@pytest.fixture(scope="module")
def new():
    return ensemble(cases(), "good")


@pytest.fixture(scope="module")
def result(old, new):
    return compare({"old": old, "new": new}, **ASKED)


def assert_same(found, expected, rtol=1e-9):
    pd.testing.assert_frame_equal(found.scorecard, expected.scorecard, rtol=rtol, atol=1e-12)


def test_the_scorecard_has_the_mean_of_each_score_in_each_group(old, new, result):
    card = result.scorecard
    assert list(card) == ["system", "score", "lead", "season", "cases", "value", "skill", "lower", "upper"]
    keys = [old["lead_h"], old["valid"].dt.month.map({1: "DJF", 2: "DJF"}).fillna("MAM")]
    means = [ensemble_scores(each, 12).groupby(keys).mean().T.to_numpy().ravel() for each in (old, new)]
    np.testing.assert_allclose(card["value"], np.concatenate(means), rtol=1e-12)
    np.testing.assert_allclose(card["skill"][12:], 1 - means[1] / means[0], rtol=1e-12)
    assert card["cases"][:4].tolist() == old.groupby(keys).size().tolist()
    assert (card["lower"] <= card["skill"]).all()
    assert (card["lower"][12:16] > 0).all()
    assert result.significant[12:16].all()
    assert not result.significant[:12].any()
    np.testing.assert_allclose(values_of(result.overall, "new"), ensemble_scores(new, 12).mean())


def test_the_parts_of_the_brier_score_add_up(new, result):
    parts = result.events.loc[12, "new"]
    brier = parts["miscalibration"] - parts["discrimination"] + parts["uncertainty"]
    assert brier == pytest.approx(ensemble_scores(new, 12)["brier_12"].mean(), abs=1e-4)
    assert parts["hit_rate"] == pytest.approx((new["m2"] > 12)[new["obs"] > 12].mean())


@pytest.mark.parametrize(("runs", "memory"), [(60, 0.7), (90, 0.0), (365, 0.8), (1000, 0.9)])
def test_equal_systems_differ_by_chance_alone_about_one_time_in_twenty(runs, memory, rng):
    def lasting(*shape):
        return signal.lfilter([np.sqrt(1 - memory**2)], [1, -memory], rng.normal(size=(*shape, runs + 50)))[
            ..., 50:
        ]

    first, second = (np.abs(lasting(3000, 1) + 0.5 * lasting(3000, 3)).sum(1).ravel() for _ in range(2))
    found = intervals.skills(np.repeat(np.arange(3000), runs), first, second)
    leaves_out_zero = (found.lower > 0) | (found.upper < 0)
    assert 0.03 <= leaves_out_zero.mean() <= 0.08
    np.testing.assert_array_equal(leaves_out_zero, found.p_value < 0.05)
    assert intervals.discoveries(found.p_value).mean() < 0.003


def test_the_variance_is_that_of_resampling_in_blocks(rng):
    terms = signal.lfilter([1], [1, -0.6], rng.normal(size=60))
    terms -= terms.mean()
    draws = terms[(rng.integers(60, size=(40_000, 6, 1)) + np.arange(10)) % 60].sum((1, 2))
    found = intervals._variance(np.zeros(60, int), terms, np.array([10]))
    assert found[0] * (1 - 10 / 60) == pytest.approx(draws.var(), rel=0.03)


@given(st.lists(st.floats(1e-6, 1).map(lambda p: p**3), min_size=1, max_size=30))
def test_discoveries_are_those_of_scipy(p_values):
    expected = stats.false_discovery_control(p_values) <= 0.05
    assert intervals.discoveries(np.array([*p_values, np.nan])).tolist() == [*expected, False]


def test_neither_the_order_of_rows_nor_extra_rows_matter(old, new, result):
    longer = new[new["lead_h"] == 48].assign(lead_h=72)
    extra = [
        longer,
        new[new["station"] == "B"].assign(station="D", lon=30),
        new.assign(valid=new["valid"] + pd.Timedelta("1h")),
    ]
    more = pd.concat([new, *extra]).sample(frac=1, random_state=0)
    found = compare({"old": old[::-1], "new": more}, **ASKED)
    assert_same(found, result)
    assert found.cases["lost"].tolist() == [0, len(new) + len(longer)]
    assert "new has 1 of its 4 places to itself" in " ".join(found.notes)


def test_a_case_that_one_system_lacks_is_lost_to_all(old, new):
    gappy = new.assign(obs=new["obs"].where(new.index % 2 > 0))
    gappy.loc[:9, ["m1", "m2", "m3"]] = np.nan
    found = compare({"old": old.assign(obs=old["obs"].where(old.index != 20)), "new": gappy[:-5]})
    kept = old.index[10:-5].drop(20)
    assert found.cases["lost"].tolist() == [16, 1]
    assert values_of(found.scorecard, "old")["crps"] == pytest.approx(
        ensemble_scores(old.loc[kept], 0)["crps"].mean()
    )


@pytest.mark.parametrize(
    "change",
    [
        lambda new: new.drop(columns="obs"),
        lambda new: new.assign(obs=new["obs"].astype(np.float32)),
        lambda new: new.assign(station=new["station"].str.lstrip("0")).rename(columns={"station": "site"}),
        lambda new: new.assign(station="x" + new["station"], lon=new["lon"] % 360),
        lambda new: new.assign(init=new["valid"] - pd.to_timedelta(new["lead_h"], "h")).drop(
            columns="lead_h"
        ),
        lambda new: new.melt(list(new.columns[:6]), var_name="member"),
        lambda new: as_grid(new).isel(lat=slice(None, None, -1)).transpose("lon", ...),
    ],
)
def test_cases_are_matched_however_a_system_labels_them(old, new, result, change):
    assert_same(compare({"old": old, "new": change(new)}, **ASKED), result)


def test_units_are_converted_to_those_of_the_first_system(old, new):
    celsius, kelvin = as_grid(old), as_grid(new) + 273.15
    for name in ("obs", "t2m"):
        celsius[name].attrs, kelvin[name].attrs = {"units": "degC"}, {"units": "K"}
    expected = compare({"old": old, "new": new}, thresholds=[12.03])
    assert_same(compare({"old": celsius, "new": kelvin}, thresholds=[12.03]), expected, 1e-7)
    with pytest.warns(UserWarning, match="kelvin|unit"):
        compare({"old": old, "new": (as_grid(new) + 273.15).drop_vars("obs")})


def test_a_grids_chunks_do_not_matter(old, new, result, monkeypatch):
    monkeypatch.setattr(plan, "VALUES_PER_BLOCK", 50_000)
    grids = {"old": as_grid(old).chunk(lat=1, lon=2), "new": as_grid(new).isel(lon=[2, 0, 1]).chunk(init=50)}
    assert_same(compare(grids, **ASKED), result)
    monkeypatch.setattr(contest, "_ROWS_PER_PASS", 100)
    references = {"then": "persistence", "usual": "climatology"}
    assert_same(compare(references | grids), compare(references | {"old": old, "new": new}))


def test_cells_are_weighted_by_their_area(old, new):
    lat = np.array([-60.0, 0.0, 60.0])[old["station"].factorize()[0]]
    old, new = (each.assign(lat=lat, lon=lat / 10) for each in (old, new))
    expected = np.average(ensemble_scores(new, 12), 0, np.cos(np.radians(lat)))
    for systems in ({"old": old, "new": new}, {"old": old, "new": as_grid(new)}):
        card = compare(systems, thresholds=[12], area_weights=True).scorecard
        np.testing.assert_allclose(values_of(card, "new"), expected)
    alone = jp.labelled.verify(as_grid(new).chunk(lat=1), thresholds=[12], area_weights=True)
    np.testing.assert_allclose(alone.scorecard["value"], expected)
    assert alone.summary.loc["raw", ["cases", "crps"]].tolist() == pytest.approx([len(new), expected[0]])


def test_the_areas_of_a_projected_grid_come_from_its_coordinates():
    lon, lat = np.meshgrid([0.0, 1, 2], [0.0, 1, 2, 4, 6])
    errors = xr.DataArray(np.where(lat == 6, 1.0, 0.0), dims=("y", "x")).expand_dims(
        valid=pd.date_range("2020", periods=2)
    )
    grid = xr.Dataset(
        {"obs": 0 * errors, "forecast": errors}, {"lon": (("y", "x"), lon), "lat": (("y", "x"), lat)}
    )
    areas = np.array([1, 1, 1.5, 2, 2]) * np.cos(np.radians(lat[:, 0]))
    found = jp.labelled.verify(grid, area_weights=True).summary.loc["raw", "crps"]
    assert found == pytest.approx(areas[-1] / areas.sum(), rel=1e-3)


def test_persistence_is_the_last_obs_that_was_known_at_that_time_of_day(new):
    known = (
        new[["station", "valid", "obs"]].drop_duplicates().rename(columns={"obs": "then", "valid": "issued"})
    )
    paired = new.assign(issued=new["valid"] - pd.to_timedelta(new["lead_h"], "h")).merge(known)
    card = compare({"then": "persistence", "new": new}).scorecard
    assert card["cases"][0] == len(paired)
    assert card["value"][0] == pytest.approx((paired["then"] - paired["obs"]).abs().mean())


def test_climatology_takes_the_season_from_all_the_obs_and_never_looks_ahead():
    days = pd.date_range("2018-01-01", "2021-06-30")
    obs = pd.DataFrame({"valid": days, "obs": np.random.default_rng(0).normal(size=len(days)) + days.month})
    day = pd.Timestamp("2021-03-10")
    new = pd.DataFrame({"valid": [day], "lead_h": 48, "forecast": 1.0})
    ages = [age for age in range(2, 1200) if min(abs(age - year) for year in (0, 365, 730, 1096)) <= 15]
    series = obs.set_index("valid")["obs"]
    expected = crps([series[day]], [series[day - pd.to_timedelta(ages, "D")]])
    unknown = (days > day - pd.Timedelta("2D")) & (days != day)
    for truth in (obs, obs.assign(obs=obs["obs"] + 5 * unknown)):
        card = compare({"usual": "climatology", "new": new}, observations=truth).scorecard
        assert card["value"][0] == pytest.approx(expected[0])


def test_each_scheme_of_a_hindcast_is_a_system_and_gives_the_same_scorecard(old):
    schemes = {"short": jp.emos.Sliding(20), "idle": jp.emos.Sliding(2), "long": jp.emos.Sliding(40)}
    made = jp.labelled.hindcast(old, schemes=schemes, start="2021-03-01", **ASKED)
    found = compare({"raw": old, "ours": made.forecasts}, **ASKED)
    renamed = found.scorecard.assign(system=found.scorecard["system"].str.removeprefix("ours:"))
    pd.testing.assert_frame_equal(renamed, made.scorecard)
    assert found.notes[0].startswith("ours:idle is left out")
    again = jp.labelled.verify(made.forecasts, **ASKED).scorecard
    is_exact = again["score"] != "twcrps_12"
    pd.testing.assert_frame_equal(again[is_exact], made.scorecard[is_exact])
    np.testing.assert_allclose(again["value"], made.scorecard["value"], rtol=0.1)


def test_an_option_goes_to_the_systems_that_it_suits(old, new, result):
    odd = new.rename(columns={"m1": "a", "m2": "b", "m3": "c", "obs": "t"})
    assert_same(compare({"old": old, "new": odd}, members="a,b,c", obs="t", **ASKED), result)
    card = compare({"old": old, "one": old}, forecast={"one": "m2"}).scorecard
    assert card["value"][1] == pytest.approx((old["m2"] - old["obs"]).abs().mean())
    one_lead = new[new["lead_h"] == 48].drop(columns="lead_h")
    card = compare({"old": old, "new": one_lead}, lead="48h", split=["lead", "station"]).scorecard
    assert card[["lead", "station"]][:3].to_numpy().tolist() == [[48, "03772"], [48, "B"], [48, "C"]]


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (
            lambda new: new.assign(obs=new["obs"] + 0.01 * (new.index == 7)),
            {},
            r"row 7: the obs of new is .* \(1 case",
        ),
        (
            lambda new: new.assign(valid=new["valid"] + pd.Timedelta("1h")),
            {},
            "No case has an obs and a forecast",
        ),
        (lambda new: new.assign(station="x" + new["station"], lon=new["lon"] + 1), {}, "share no place"),
        (
            lambda new: new[new["station"] == "B"].drop(columns=["station", "lon", "lat"]),
            {},
            "tells the two apart",
        ),
        (lambda new: new[new["lead_h"] == 24].drop(columns="lead_h"), {}, "--lead new=24h"),
        (lambda new: new, {"split": "obs"}, "would reward false alarms"),
        (lambda new: new, {"split": "region"}, "--split takes lead, month"),
        (lambda new: new, {"thresholds": [np.nan]}, "finite number"),
        (lambda new: new, {"members": {"newer": "m*"}}, "--members names newer"),
        (lambda new: new, {"members": "x*"}, "no column matches"),
    ],
)
def test_what_cannot_be_compared_is_refused_with_its_cause(old, new, change, options, message):
    with pytest.raises(InputError, match=message):
        compare({"old": old, "new": change(new)}, **options)


def test_systems_need_obs_and_references_a_lead(old):
    with pytest.raises(InputError, match="no system has obs"):
        compare(dict.fromkeys("ab", old.drop(columns="obs")))
    with pytest.raises(InputError, match="Give --lead"):
        compare({"then": "persistence", "old": old[old["lead_h"] == 24].drop(columns="lead_h")})
    with pytest.raises(InputError, match="two named systems or more"):
        compare({"old": old})


@pytest.mark.parametrize(
    "raw", [lambda table: ensemble(table, "poor"), lambda table: labels(table).assign(forecast=table["poor"])]
)
def test_the_skill_of_a_prediction_can_be_worked_out_once_the_obs_come(raw):
    table = raw(cases())
    model = jp.labelled.fit(table, scheme="sliding", until="2021-03-01")
    later = table[table["valid"] > "2021-03-04"]
    blind = jp.labelled.predict(model, later.drop(columns="obs"), thresholds=[12]).forecasts
    obs = later[["valid", "station", "obs"]].drop_duplicates()
    found = jp.labelled.verify(blind, observations=obs, thresholds=[12])
    exact = jp.labelled.verify(later, thresholds=[12]).scorecard
    np.testing.assert_allclose(
        values_of(found.scorecard, "raw"), exact["value"], rtol=1e-9 if "forecast" in table else 0.08
    )
    assert values_of(found.scorecard, "raw")["brier_12"] == pytest.approx(exact["value"][1])
    assert found.summary.loc["sliding", "skill"] > 0
    assert found._tally.raw_is_rebuilt == ("forecast" not in table)


def test_several_runs_a_day_are_no_surer_than_one(old, new):
    def six_hourly(table):
        return pd.concat(
            table.assign(valid=table["valid"] + pd.Timedelta(hours=hours)) for hours in (-12, -6, 0, 6)
        )

    once, often = (
        compare({"old": each(old), "new": each(new)}).scorecard for each in (pd.DataFrame, six_hourly)
    )
    pd.testing.assert_frame_equal(often.drop(columns="cases"), once.drop(columns="cases"))


def test_the_groups_of_a_column_are_the_same_in_every_block(old, new, monkeypatch):
    monkeypatch.setattr(plan, "VALUES_PER_BLOCK", 50_000)
    grid = as_grid(old).assign(zone=("lat", [10.0, 2.0, 10.0]), land=("lat", [1.0, np.nan, 1.0]))
    card = compare({"old": grid, "new": new}, split="zone,land").scorecard
    assert card[["zone", "land", "cases"]][:2].to_numpy().tolist() == [[2, "(empty)", 240], [10, "1", 480]]


def test_an_obs_at_the_threshold_is_not_above_it_in_any_units():
    def system(value, units):
        values = xr.DataArray(
            np.full(4, value, np.float32), {"valid": pd.date_range("2020", periods=4)}, attrs={"units": units}
        )
        return xr.Dataset({"obs": values, "forecast": values})

    first = system(0.1, "degC")
    first["obs"] = first["obs"].where(first["valid"].dt.day > 2)
    card = compare(
        {"first": first, "other": system(273.25001, "K"), "third": system(32.18, "degF")}, thresholds=[0.1]
    ).scorecard
    assert card[card["score"] == "brier_0.1"]["value"].tolist() == [0, 0, 0]


def test_persistence_takes_obs_that_are_minutes_off_and_obs_may_be_a_dataset():
    days = pd.date_range("2020-01-01", periods=60)
    obs = xr.Dataset({"obs": ("valid", np.arange(60.0))}, {"valid": days - pd.Timedelta("10min")})
    weekly = pd.DataFrame({"valid": days[5::7], "lead_h": 48, "forecast": np.arange(5.0, 60, 7)})
    assert compare({"then": "persistence", "new": weekly}, observations=obs).scorecard["value"].tolist() == [
        2,
        0,
    ]


def test_codes_for_all_systems_and_for_one_both_count(old, new):
    coded = new.assign(m1=new["m1"].mask(new.index == 3, -77).mask(new.index == 4, 88))
    found = compare({"old": old, "new": coded}, missing={None: -77, "new": 88})
    assert_same(found, compare({"old": old, "new": coded.replace([-77, 88], np.nan)}))


def test_a_fine_grid_meets_a_part_of_itself():
    axes = {
        "valid": pd.date_range("2020", periods=2),
        "lat": 50 + np.arange(6) / 200,
        "lon": np.arange(5) / 200,
    }
    field = xr.DataArray(np.arange(60.0).reshape(2, 6, 5), axes)
    grid = xr.Dataset({"obs": field, "forecast": field + 1})
    assert compare({"part": grid.isel(lat=slice(1, 4)), "whole": grid}).scorecard["cases"].tolist() == [
        30,
        30,
    ]


@pytest.mark.parametrize("rows_checked", [100_000, 200])
def test_what_would_spoil_the_scores_is_named(old, new, rows_checked, monkeypatch):
    monkeypatch.setattr(reading, "_MOST_ROWS_CHECKED", rows_checked)
    with pytest.warns(UserWarning, match="row 300.*scored as it is"):
        compare({"old": old, "new": new.assign(m2=new["m2"].mask(new.index == 300, 999.9))})
    grids = {"old": as_grid(old), "new": as_grid(new)}
    for name, quantity in (("old", "air_temperature"), ("new", "dew_point_temperature")):
        grids[name]["t2m"].attrs["standard_name"] = quantity
    with pytest.warns(UserWarning, match="Check that they are of the same thing"):
        compare(grids)
