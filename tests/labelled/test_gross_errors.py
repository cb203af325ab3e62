"""The check for gross errors. Most tests stop at what a calibrator would see, and so compile nothing."""

import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import jaxpost as jp
from jaxpost._io.archive import read_archive
from jaxpost._io.columns import Columns
from jaxpost._io.inference import Needs
from jaxpost._io.inputs import with_roles
from jaxpost._io.method import Method
from jaxpost._io.opening import open_source
from jaxpost.calibration._gross_rules import Usual
from jaxpost.labelled import _screening
from tests.support import days, shared_file

NORMAL, ROOTS = Method(), Method.checked("censored_logistic", None, None, "sqrt", "log")
SLIDING = jp.emos.Regression(jp.emos.Sliding())
FORMS = {
    "members": {"members": "m[0-9]*"},
    "moments": {"mean": "mu", "sd": "sd"},
    "single": {"forecast": "m1", "predictors": "m2,pressure"},
    "two models": {"members": "m1,m2,m3", "other_members": "m4,m5,m6,m7,m8"},
}


def as_table(obs, members, rng):
    """From obs (days, stations) and members (days, stations, members)."""
    length, stations = obs.shape
    table = pd.DataFrame(members.reshape(obs.size, -1), columns=[f"m{k}" for k in range(1, 9)])
    return table.assign(
        mu=table.mean(axis=1),
        sd=table.std(axis=1),
        pressure=rng.normal(1013, 8, obs.size).round(2),
        date=np.repeat(days(length), stations),
        station=np.tile(np.arange(stations), length),
        obs=obs.ravel(),
    )


def temperature(length=120, stations=1, seed=0):
    rng = np.random.default_rng(seed)
    truth = 8 + 5 * np.sin(np.arange(length) / 58)[:, None] + rng.normal(0, 2, (length, stations))
    members = truth[..., None] + 1 + rng.normal(0, 0.5, (length, stations, 8))
    return as_table((truth + rng.normal(0, 0.8, truth.shape)).round(1), members.round(2), rng)


def rain(length=500, stations=1, seed=0, season=0.0):
    """With the drizzle that models leave on dry days. A large `season` gives months of drought."""
    rng = np.random.default_rng(seed)
    wetness = rng.normal(0, 0.8, (length, stations)) - season * np.cos(np.arange(length) / 58)[:, None]
    obs = 4 * np.maximum(wetness + rng.normal(0, 0.7, wetness.shape), 0) ** 2.2
    members = 4 * np.maximum(wetness[..., None] + rng.normal(0, 0.4, (length, stations, 8)), 0) ** 2.2
    return as_table(obs.round(1), (members + rng.uniform(0, 0.02, members.shape)).round(3), rng)


def read(table, method=NORMAL, **roles):
    groups = {} if "pool" in roles or "station" not in table else {"by": "station"}
    columns = Columns(**{"time": "date", "lead": "24h", **groups, **(roles or FORMS["members"])})
    opened = with_roles(open_source(table, columns, None), columns, Needs())
    return read_archive(opened.source, opened.columns, method)


def seen(archive):
    """(rows, values): all that a calibrator gets."""
    spread = [] if archive.spread is None else [archive.spread]
    return np.column_stack([archive.transformed_obs, archive.mean, *spread, *archive.predictors.values()])


def in_turn(archive, method=NORMAL, start=None, calibrator=SLIDING):
    return _screening.screened_in_turn(archive, method, start, [calibrator])


def changed(table, rows, column, value):
    table = table.copy()
    table.loc[rows, column] = value
    return table


@pytest.mark.parametrize("row", [0, 6, 11, 90])
@pytest.mark.parametrize(
    ("form", "column", "values"),
    [
        ("members", "obs", [9999, 999.9, -99, 49, 1e15]),
        ("members", "m3", [9999, 99.9, -99, 49]),
        ("moments", "mu", [9999, -99]),
        ("moments", "sd", [9999, 99.9]),
        ("single", "obs", [32767, 49]),
        ("single", "m1", [999.9, -99]),
        ("single", "m2", [9999, 49]),
        ("single", "pressure", [9999, -99, 0]),
        ("two models", "m6", [9999, 49]),
    ],
)
def test_a_gross_value_is_named_and_counts_as_missing(form, column, values, row):
    table = temperature()
    expected = seen(read(changed(table, row, column, np.nan), **FORMS[form]))
    for value in values:
        archive = read(changed(table, row, column, value), **FORMS[form])
        for screen in in_turn, lambda archive: _screening.screened(archive, NORMAL)[0]:
            with pytest.warns(UserWarning, match=rf"in 1 rows, from row {row}, .*--keep-gross-errors"):
                kept = screen(archive)
            np.testing.assert_allclose(seen(kept), expected, rtol=1e-12, equal_nan=True)
            np.testing.assert_array_equal(kept.obs, archive.obs)


def test_a_slip_in_a_single_forecast_keeps_its_row_from_training():
    with pytest.warns(UserWarning, match=r"row 40 \(obs .*, forecast 49\)"):
        kept = in_turn(read(changed(temperature(), 40, "mu", 49.0), **FORMS["moments"]))
    assert np.flatnonzero(~kept.complete).tolist() == [40]


@pytest.mark.parametrize(
    "column", ["obs", "m3", ["m1", "m2", "m3", "m4", "m5"], [f"m{k + 1}" for k in range(8)]]
)
def test_many_codes_do_not_hide_each_other(column):
    rows = [1, 4, *range(30, 55), *range(60, 120, 5)]
    table = changed(changed(temperature(), rows, column, 9999), rows[::3], column, 999.9)
    with pytest.warns(UserWarning, match=f"in {len(rows)} rows.*row 4 .* and 14 more"):
        kept = in_turn(read(table))
    np.testing.assert_allclose(seen(kept), seen(read(changed(table, rows, column, np.nan))), equal_nan=True)


def test_a_lasting_change_is_learnt():
    table = temperature(400)
    table.loc[100:, "obs"] += 15
    with pytest.warns(UserWarning, match="from row 100"):
        assert in_turn(read(table)).complete[200:].all()


def test_the_bias_of_one_pooled_station_is_no_gross_error():
    table, roles = temperature(60, 300), {"members": "m[0-9]*", "pool": "station"}
    table.loc[table["station"] == 7, "obs"] -= 12
    archive = read(table, **roles)
    kept, reference = _screening.screened(archive, NORMAL)
    assert kept.complete.all()
    assert _screening.screened_against(archive, NORMAL, reference).complete.all()
    with pytest.warns(UserWarning, match="too far apart"):
        assert in_turn(archive).complete[table["date"] > "2020-01-20"].all()


@pytest.mark.parametrize("method", [NORMAL, ROOTS])
@pytest.mark.parametrize("column", ["obs", "m2"])
@pytest.mark.parametrize(("row", "value"), [(0, 9999), (3, 999.9), (40, 999.9), (450, 4000)])
def test_gross_rain(method, column, row, value):
    with pytest.warns(UserWarning, match=f"from row {row},.*{value}"):
        kept = in_turn(read(changed(rain(), row, column, value), method), method)
    np.testing.assert_allclose(
        seen(kept), seen(read(changed(rain(), row, column, np.nan), method)), equal_nan=True
    )


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("make", [temperature, rain, lambda *size: rain(*size, season=2.5)])
def test_clean_archives_raise_no_alarm(make, form):
    archive = read(make(400, 60), **FORMS[form])
    assert in_turn(archive).complete.all()
    _, reference = _screening.screened(archive, NORMAL, np.datetime64("2020-01-31"))
    assert _screening.screened_against(archive, NORMAL, reference).complete.all()


def test_a_storm_that_nobody_forecast_ends_a_drought():
    assert in_turn(read(changed(rain(100, season=4.0), 60, "obs", 120.0))).complete.all()


@pytest.mark.parametrize(
    ("name", "roles"),
    [
        ("innsbruck_rain.csv", {"members": "m[0-9]*"}),
        ("frankfurt_rain.csv", {"members": "P*", "predictors": "HRES"}),
        ("frankfurt_rain.csv", {"forecast": "HRES"}),
        ("magdeburg_24h.csv", {"members": "m[0-9]*", "predictors": "hres,ctrl"}),
        ("hannover_covariates.csv", {"mean": "t2m_mean", "sd": "t2m_sd", "predictors": "*_*"}),
    ],
)
def test_real_extremes_stay_in(name, roles):
    archive = read(pd.read_csv(shared_file(f"data/{name}")), **roles)
    for kept in in_turn(archive), _screening.screened(archive, NORMAL)[0]:
        np.testing.assert_array_equal(seen(kept), seen(archive))


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("form", FORMS)
@given(seed=st.integers(0, 10_000), length=st.integers(1, 30), share=st.sampled_from([0.1, 0.5, 1.0]))
def test_odd_archives_are_checked_without_error_and_no_value_is_altered(form, seed, length, share):
    rng, table = np.random.default_rng(seed), temperature(length, 3)
    odd = rng.choice([np.nan, 0.0, 5.0, 9999.0, 1e-300, 1e18], rng.integers(1, 4))
    for column in table.columns.drop(["date", "station"]):
        table[column] = table[column].mask(rng.random(len(table)) < share, rng.choice(odd, len(table)))
    archive = read(table, **FORMS[form])
    kept, reference = _screening.screened(archive, NORMAL)
    for each in kept, in_turn(archive), _screening.screened_against(archive, NORMAL, reference):
        assert (np.isnan(each.transformed_obs) | (each.transformed_obs == archive.obs)).all()


class Sharing:
    learns_across_series, min_rows = True, 10


@pytest.mark.filterwarnings("ignore::UserWarning")
@given(
    seed=st.integers(0, 1000),
    today=st.integers(0, 45),
    calibrator=st.sampled_from([SLIDING, jp.emos.Regression(jp.emos.Sliding(), min_rows=4), Sharing]),
    has_start=st.booleans(),
    later=st.sampled_from([0.0, 100.0, np.nan]),
)
def test_no_verdict_that_a_forecast_uses_rests_on_a_later_obs(seed, today, calibrator, has_start, later):
    """The errors are of all sizes, so that many verdicts are close."""
    rng, table = np.random.default_rng(seed), temperature(50, 40, seed)
    table["obs"] += np.where(rng.random(len(table)) < 0.06, rng.uniform(5, 30, len(table)), 0)
    table["m3"] += np.where(rng.random(len(table)) < 0.06, rng.uniform(5, 20, len(table)), 0)
    today = today if calibrator is Sharing else max(today, calibrator.min_rows - 1)
    known, start = table["date"] <= days(50)[today], days(50)[today + 1] if has_start else None
    other = table.assign(obs=table["obs"].where(known, table["mu"] + later * rng.normal(size=len(table))))
    first, second = (seen(in_turn(read(each), NORMAL, start, calibrator)) for each in (table, other))
    np.testing.assert_array_equal(first[known], second[known])
    np.testing.assert_array_equal(first[:, 1:], second[:, 1:])


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("roles", [{"pool": "station"}, {}])
def test_verdicts_depend_neither_on_the_order_of_rows_nor_on_other_series(roles):
    rng, table = np.random.default_rng(0), temperature(60, 30)
    table["obs"] += np.where(rng.random(len(table)) < 0.03, rng.uniform(5, 30, len(table)), 0)
    table = table[rng.random(len(table)) < 0.3 + table["station"] / 30]
    some = (table if roles else table[table["station"] % 4 == 0]).sample(frac=1, random_state=0)
    whole, part = (
        pd.Series(in_turn(read(each, members="m[0-9]*", **roles)).complete, each.index)
        for each in (table, some)
    )
    assert not part.all()
    np.testing.assert_array_equal(whole[part.index], part)


@pytest.mark.parametrize(("make", "method", "slip"), [(temperature, NORMAL, 49.0), (rain, ROOTS, 999.9)])
def test_new_rows_are_judged_alone_and_alike_with_or_without_their_forecasts(make, method, slip):
    _, reference = _screening.screened(read(make(), method), method)
    today = changed(make(6, seed=1), 4, "obs", slip)
    archive = read(today, method)
    with pytest.warns(UserWarning, match="from row 4"):
        together = _screening.screened_against(archive, method, reference).complete
    with pytest.warns(UserWarning, match="from row 4"):
        assert not _screening.screened_against(read(today[4:5], method), method, reference).complete.any()
    for_each = _screening.Reference(*(each[[0] * 6] for each in reference))
    apart = _screening.gross_obs(archive.transformed_obs, archive.mean, archive.spread, for_each)
    assert np.flatnonzero(apart).tolist() == np.flatnonzero(~together).tolist() == [4]


def test_with_no_history_only_plain_codes_are_gross():
    table = changed(changed(changed(temperature(4), 0, "obs", 49), 1, "obs", 9999), 2, "m1", 999.9)
    with warnings.catch_warnings(record=True) as heard:
        warnings.simplefilter("always")
        kept = _screening.screened_against(read(table), NORMAL, _screening.unknown_reference(1))
    assert len(heard) == 2
    assert kept.complete.tolist() == [True, False, True, True]
    assert np.argwhere(np.isnan(kept.members)).tolist() == [[2, 0]]


def test_rows_after_until_are_neither_judged_nor_learnt():
    table = temperature()
    _, reference = _screening.screened(read(changed(table, 80, "obs", 9999)), NORMAL, days(120)[79])
    usual, obs = Usual(*reference.obs[0]), table["obs"][:80]
    np.testing.assert_allclose(usual, [80, 80, obs.mean(), obs.std(ddof=0), obs.min(), obs.max()], rtol=1e-6)


@given(st.lists(st.floats(-1e3, 1e3) | st.just(np.nan), min_size=2, max_size=30), st.integers(1, 29))
def test_summaries_of_two_samples_join_to_that_of_both(values, cut):
    values = np.array([*values, 1.0])[:, None]
    cut, present = min(cut, len(values) - 1), values[~np.isnan(values)]
    joined = Usual.of(values[:cut], 99).joined(Usual.of(values[cut:], 99), 99)
    expected = len(present), len(present), present.mean(), present.std(), present.min(), present.max()
    np.testing.assert_allclose(np.ravel(joined), expected, atol=1e-4)


def hindcast(data, **options):
    return jp.labelled.hindcast(data, lead="24h", schemes="sliding", **options)


def test_a_hindcast_is_that_of_the_archive_without_its_gross_values():
    table, roles = temperature(), {"time": "date", "members": "m[0-9]*"}
    faulty = changed(changed(table, [2, 60], "obs", 49.0), 70, "m2", 9999)
    expected = hindcast(changed(changed(table, [2, 60], "obs", np.nan), 70, "m2", np.nan), **roles)
    with pytest.warns(UserWarning, match="m2 = 9999"), pytest.warns(UserWarning, match="of the summary"):
        result = hindcast(faulty, **roles)
    pd.testing.assert_frame_equal(result.summary, expected.summary)
    pd.testing.assert_frame_equal(result.forecasts[["loc", "scale"]], expected.forecasts[["loc", "scale"]])
    assert result.forecasts["obs"].tolist() == faulty["obs"].tolist()
    kept = hindcast(faulty, keep_gross_errors=True, **roles)
    assert kept.forecasts["crps"][61:70].mean() > 1.5 * expected.forecasts["crps"][61:70].mean()


def test_a_grid_gives_one_warning_and_one_result_whatever_its_blocks():
    pytest.importorskip("dask")
    table = changed(temperature(40, 4), [4 * 5, 4 * 30 + 3], "obs", [9999, 49])
    members = table.filter(regex=r"^m\d").to_numpy().reshape(40, 4, 8)
    grid = xr.Dataset(
        {
            "obs": (("time", "x"), table["obs"].to_numpy().reshape(40, 4)),
            "t2m": (("time", "x", "member"), members),
        },
        {"time": days(40).astype("datetime64[ns]"), "x": np.arange(4)},
    )
    summaries = []
    for each in grid, grid.chunk(x=1):
        with pytest.warns(UserWarning, match="in 2 rows, from .*x=0") as heard:
            summaries.append(hindcast(each).summary)
        assert len(heard) == 1
    pd.testing.assert_frame_equal(*summaries)


def test_verify_names_a_gross_value_and_scores_it():
    table = changed(temperature(), 3, "obs", 999.9)
    with pytest.warns(UserWarning, match=r"row 3 \(obs 999.9.*scored as it is"):
        summary = jp.labelled.verify(table, time="date", forecast="m1").summary
    np.testing.assert_allclose(summary["crps"], (table["obs"] - table["m1"]).abs().mean())
