"""Values at or beyond a bound, values like a code, and archives that get a warning."""

import logging

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import integrate, stats

import jaxpost as jp
from jaxpost._io.columns import Columns
from jaxpost._io.doubts import warn_of_directions
from jaxpost._io.method import Method
from jaxpost._io.source import InputError, Table
from tests.labelled.test_gross_errors import changed, in_turn, rain, read, temperature
from tests.support import days

MEMBERS = [f"m{k}" for k in range(1, 9)]


def method(family="censored_normal", lower=None, upper=None, transform=None):
    return Method.checked(family, lower, upper, transform, "log")


@pytest.mark.parametrize(
    "chosen", [method(), method("zero_gamma"), method("normal", transform="sqrt"), method("truncated_normal")]
)
@pytest.mark.parametrize("length", [1, 60])
def test_rain_just_below_0_is_0(chosen, length, caplog):
    table = changed(rain(length), 0, ["obs", "m1", "m2"], [-2e-6, -0.004, -1e-12])
    with caplog.at_level(logging.INFO, "jaxpost"):
        archive = read(table, chosen)
    assert [archive.obs[0], archive.transformed_obs[0], *archive.members[0, :2]] == [0] * 4
    assert caplog.text.count("in 1 rows, from row 0, a value is just below 0") == 1
    assert table["obs"][0] == -2e-6


@pytest.mark.parametrize("chosen", [method(), method(lower=0.1)])
@pytest.mark.parametrize("column", ["obs", "m1"])
@pytest.mark.parametrize(("per_mm", "value"), [(1, -0.1), (1e-3, -0.005)])
def test_truly_negative_rain_is_refused(chosen, column, per_mm, value):
    table = rain(200)
    table[["obs", *MEMBERS]] *= per_mm
    with pytest.raises(InputError, match=f"row 5, column '{column}': {value} is negative"):
        read(changed(table, 5, column, value), chosen)


@pytest.mark.parametrize(("lower", "upper"), [(0.1, 5), (-3, 2)])
def test_obs_and_raw_members_count_at_a_censored_bound(lower, upper, caplog):
    table = rain(60)
    table[["obs", *MEMBERS]] -= 4 * (lower < 0)
    with caplog.at_level(logging.INFO, "jaxpost"):
        archive = read(table, method(lower=lower, upper=upper))
    np.testing.assert_array_equal(archive.obs, table["obs"].clip(lower, upper))
    np.testing.assert_array_equal(archive.raw.members, table[MEMBERS].clip(lower, upper))
    assert caplog.text.count("counts at the bound") == 1


def test_a_raw_mean_and_sd_are_censored_too():
    table = temperature(3).assign(obs=12.0, mu=9.5, sd=2.0)
    archive = read(table, method(upper=10), mean="mu", sd="sd")
    expected = integrate.quad(lambda x: stats.norm.cdf(x, 9.5, 2) ** 2, 0, 10)[0]
    np.testing.assert_allclose(jp.scores.crps(archive.obs, archive.raw), expected, rtol=1e-5)


def test_a_truncated_family_refuses_an_obs_beyond_its_bound():
    with pytest.raises(InputError, match="outside the bounds 0 and 5"):
        read(rain(60), method("truncated_normal", upper=5))


def test_a_code_does_not_pass_for_a_value_at_the_bound():
    with pytest.warns(UserWarning, match="from row 7, .*looks like a code"):
        archive = read(changed(temperature(), 7, "obs", 999.9), method(upper=100))
    assert np.flatnonzero(np.isnan(archive.obs)).tolist() == [7]
    visibility = temperature().assign(obs=9999.0, mu=7000.0, sd=900.0)
    assert (read(visibility, method(upper=5000), mean="mu", sd="sd").obs == 5000).all()


def discharge(length):
    table = temperature(length)
    table[["obs", *MEMBERS]] = (10 * table[["obs", *MEMBERS]] - 1100).round()
    return changed(table, 0, ["obs", "m1"], -999.0)


@pytest.mark.parametrize("length", [1, 60])
def test_a_real_value_like_a_code_stays_in(length):
    archive = in_turn(read(discharge(length)))
    assert archive.transformed_obs[0] == archive.members[0, 0] == -999


def test_a_code_among_real_values_is_doubted_if_it_is_frequent():
    with pytest.warns(UserWarning, match="in 40 rows.*--missing=-999"):
        read(changed(discharge(120).replace(-999.0, -998.0), range(0, 120, 3), "obs", -999.0))


def test_one_code_does_not_vouch_for_another():
    with pytest.raises(InputError, match="looks like a code"):
        read(changed(temperature(), [1, 2], "obs", [-999, -999.9]))


@pytest.mark.parametrize(
    ("make", "convert", "message"),
    [
        (temperature, lambda values: 1.8 * values + 32, "Fahrenheit and the other in Celsius"),
        (temperature, lambda values: values + 273.15, "273 apart"),
        (rain, lambda values: values / 1000, "in mm and the other in m"),
        (rain, lambda values: values / 86400, "in mm and the other in m"),
    ],
)
@pytest.mark.parametrize("columns", [["obs"], MEMBERS])
def test_units_that_differ_and_are_not_stated(make, convert, message, columns):
    table = make()
    table[columns] = convert(table[columns])
    with pytest.warns(UserWarning, match=message):
        read(table)


def test_a_large_bias_is_no_matter_of_units():
    for table in temperature(), rain():
        assert read(table.assign(obs=3 * table["obs"])).complete.all()


def directions(name):
    angles = np.random.default_rng(0).uniform(0, 360, (2, 30))
    return pd.DataFrame({"date": days(30), "obs": angles[0], name: angles[1]})


@pytest.mark.parametrize("name", ["wind_direction", "WindDir", "10wdir", "dd", "wd_10m", "D10m"])
def test_a_direction_is_known_by_its_name(name):
    with pytest.warns(UserWarning, match="points on a line"):
        read(directions(name), forecast=name)


@pytest.mark.parametrize("name", ["direct_radiation", "add", "hdd", "td"])
def test_other_names_are_no_directions(name):
    assert read(directions(name), forecast=name).complete.all()


def on_a_grid(table, **attributes):
    variables = {name: ("time", table[name].to_numpy(), attributes) for name in ("obs", "f")}
    return xr.Dataset(variables, {"time": table["date"].to_numpy()})


def test_a_direction_is_known_by_its_units():
    with pytest.warns(UserWarning, match="points on a line"):
        jp.labelled.verify(on_a_grid(directions("f"), units="degrees"), forecast="f")


def test_a_direction_is_known_by_its_standard_name():
    table = Table(directions("f"), "table", stated={"f": {"standard_name": "wind_from_direction"}})
    with pytest.warns(UserWarning, match="points on a line"):
        warn_of_directions(table, Columns(obs="obs", forecast="f"), table.frame["f"].to_numpy())


def test_a_temperature_in_degrees_is_no_direction():
    grid = on_a_grid(temperature(30).rename(columns={"m1": "f"}), units="degrees")
    assert jp.labelled.verify(grid, forecast="f").summary["cases"].item() == 30


@pytest.mark.parametrize("date", ["1970-01-01", "2018-03-01", "2202-02-20"])
@pytest.mark.parametrize("length", [4, 120])
def test_a_row_dated_years_away_is_named(date, length):
    with pytest.warns(UserWarning, match=rf"from row 2, the date \({date}\) is years away"):
        archive = read(changed(temperature(length), 2, "date", np.datetime64(date)))
    assert np.flatnonzero(archive.misdated).tolist() == np.flatnonzero(~archive.complete).tolist() == [2]


@pytest.mark.parametrize(
    "dates",
    [
        [*days(100), *days(10, "2026-01-01")],
        [*days(60, "2018-12-01"), *days(60, "2019-12-01"), *days(1, "2020-12-01")],
        [np.datetime64(f"{year}-03-07") for year in (*range(2000, 2018), 2020)],
        [np.datetime64(f"{year}-03-07") for year in range(2000, 2020, 2)],
    ],
    ids=["a real gap", "winters", "reforecasts", "every other year"],
)
def test_real_gaps_are_no_wrong_dates(dates):
    assert not read(temperature(len(dates)).assign(date=dates)).misdated.any()


def test_a_misdated_row_is_no_case_for_a_calibrator():
    with pytest.warns(UserWarning, match="years away"):
        cases = read(changed(temperature(), 2, "date", np.datetime64("1970-01-01"))).as_cases(False)
    assert np.flatnonzero(np.isnat(cases.time[0])).tolist() == [2]


@pytest.mark.parametrize(("usual", "rare"), [("Alpha", "ALPHA"), ("New York", "New  York"), ("Köln", "KÖLN")])
def test_two_spellings_of_a_name_get_a_warning(usual, rare):
    with pytest.warns(UserWarning, match=f"in 1 rows, from row 3, .*'{usual}' and '{rare}'"):
        archive = read(changed(temperature().assign(station=usual), 3, "station", rare))
    assert np.bincount(archive.labels.series).tolist() == [119, 1]
