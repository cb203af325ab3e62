"""What each input added to a regression's forecasts, against simulations and against changed inputs."""

import jax
import numpy as np
import pytest
from scipy.special import logit

import jaxpost as jp
from jaxpost.calibration import Cases

DAYS, TRAINED = 790, 760
TIME = np.datetime64("2020-01-01") + np.arange(DAYS)
CYCLE = np.sin(2 * np.pi * np.arange(DAYS) / 365.25)


def simulated():
    """The forecast's error has a seasonal bias and slope, a part from cloud, and a drift."""
    rng = np.random.default_rng(0)
    mean, cloud, noise = rng.normal(10, 4, DAYS), rng.normal(0, 1, DAYS), rng.normal(0, 0.3, DAYS)
    rows = {"mean": mean, "cloud": 50 + 10 * cloud, "twin": 273 + mean + rng.normal(size=DAYS)}
    parts = {"why_season": CYCLE * (1 + 0.1 * (mean - 10)), "why_cloud": -1.5 * cloud}
    parts["why_errors"] = 0.8 * np.sin(2 * np.pi * np.arange(DAYS) / 40)
    return rows | {"obs": mean + 2 + sum(parts.values()) + noise}, parts


ROWS, TRUTH = simulated()


def cases(days=slice(None), predictors=("cloud", "twin"), **changed):
    rows = {name: values[None, days] for name, values in (ROWS | changed).items()}
    return Cases(
        obs=rows["obs"],
        mean=rows["mean"],
        time=TIME[days],
        lead=np.timedelta64(1, "D"),
        predictors={name: rows[name] for name in predictors},
    )


def reasons(result):
    return {name: each[0] for name, each in result.coefficients.items() if name.startswith("why_")}


def explaining(*settings):
    return jp.emos.Regression(*settings)._explaining()


PAST, LATER = slice(TRAINED), slice(TRAINED, None)
ADAPTIVE = explaining(jp.emos.Adaptive(refit_days=40))


@pytest.fixture(scope="module")
def trained():
    with jax.enable_x64(True):
        return ADAPTIVE.fit(cases(PAST))


def test_a_hindcast_finds_each_part_and_predict_agrees(trained):
    found = {name: each[LATER] for name, each in reasons(ADAPTIVE.hindcast(cases(), TIME[TRAINED])).items()}
    for name in ("why_season", "why_cloud"):
        np.testing.assert_allclose(found[name], TRUTH[name][LATER], atol=0.3)
    np.testing.assert_allclose(found["why_twin"], 0, atol=0.05)
    np.testing.assert_allclose(found["why_bias"], 2, atol=0.3)
    assert np.std(found["why_errors"] - TRUTH["why_errors"][LATER]) < 0.65 * np.std(
        TRUTH["why_errors"][LATER]
    )

    daily = reasons(ADAPTIVE._follow(trained, cases(LATER))[0])
    for name, each in found.items():
        np.testing.assert_allclose(daily[name], each, atol=1e-5)


def test_smooth_finds_the_season_with_no_predictors():
    rows = cases(predictors=(), obs=ROWS["obs"] - TRUTH["why_cloud"] - TRUTH["why_errors"])
    found = reasons(explaining("smooth").hindcast(rows, TIME[TRAINED]))
    np.testing.assert_allclose(found["why_season"][LATER], TRUTH["why_season"][LATER], atol=0.2)
    np.testing.assert_array_equal(found["why_errors"][LATER], 0)


def test_the_errors_part_is_what_the_running_errors_change(trained):
    state = ADAPTIVE.update(trained, cases(slice(TRAINED, TRAINED + 10)))
    memory = state.fit.memory._replace(sums=0 * state.fit.memory.sums)
    forgetful, rows = state._replace(fit=state.fit._replace(memory=memory)), cases(slice(TRAINED + 10, None))
    result, without = ADAPTIVE.predict(state, rows), ADAPTIVE.predict(forgetful, rows)
    change = (result.parameters["loc"] - without.parameters["loc"])[0]
    assert change[0] > 0.2
    np.testing.assert_allclose(reasons(result)["why_errors"], change, atol=1e-9)


def test_the_seasons_part_is_all_that_the_date_changes(trained):
    later = cases(LATER)
    shifted = (later._replace(time=later.time + np.timedelta64(days, "D")) for days in (3000, 3150))
    first, second = (ADAPTIVE.predict(trained, each) for each in shifted)
    change = (first.parameters["loc"] - second.parameters["loc"])[0]
    assert np.abs(change).max() > 1
    np.testing.assert_allclose(
        reasons(first)["why_season"] - reasons(second)["why_season"], change, atol=1e-9
    )


@pytest.mark.parametrize(
    ("calibrator", "obs"),
    [
        (explaining(jp.emos.Regularized(60)), ROWS["obs"]),
        (explaining(jp.emos.Sliding(60), "zero_gamma"), np.maximum(ROWS["obs"] - 12, 0)),
    ],
    ids=["regularized", "zero_gamma"],
)
def test_a_predictors_part_is_what_it_changes_against_its_usual_value(calibrator, obs):
    def first_parameter(result):
        found = result.parameters
        return np.asarray(found["loc"] if "loc" in found else logit(found["p_wet"]))[0]

    mean = np.maximum(ROWS["mean"], 0.1)
    state, window = calibrator.fit(cases(PAST, obs=obs, mean=mean)), slice(TRAINED - 60, TRAINED)
    regressor = mean if calibrator.family == "normal" else np.sqrt(mean)
    usual = np.polyval(np.polyfit(regressor[window], ROWS["cloud"][window], 1), regressor)
    cloud = ROWS["cloud"].copy()
    cloud[TRAINED : TRAINED + 2] = np.nan, 1e4  # one that is missing, and one that counts at a limit
    result, plain = (
        calibrator.predict(state, cases(LATER, mean=mean, cloud=each)) for each in (cloud, usual)
    )
    found, change = reasons(result), first_parameter(result) - first_parameter(plain)
    assert found["why_cloud"][0] == 0
    assert np.abs(change[2:]).max() > 1
    np.testing.assert_allclose(found["why_cloud"][1:], change[1:], atol=1e-6)
    np.testing.assert_array_equal([found["why_season"], found["why_errors"]], 0)
    raw = mean[LATER] * (calibrator.family == "normal")
    np.testing.assert_allclose(sum(found.values()), first_parameter(result) - raw, atol=1e-9)


def test_no_input_adds_to_a_raw_forecast_that_stands_in(trained):
    mean = ROWS["mean"].copy()
    mean[TRAINED : TRAINED + 2] = 1e4, np.nan
    result = ADAPTIVE.predict(trained, cases(LATER, mean=mean))
    assert result.status[0, :3].tolist() == [jp.Status.EXTRAPOLATED, jp.Status.MISSING_INPUT, jp.Status.OK]
    found = np.array(list(reasons(result).values()))
    np.testing.assert_allclose(found[:, :2], [[0, np.nan]] * 5, atol=1e-9, equal_nan=True)
    assert (found[:, 2] != 0).all()


def test_a_plain_window_has_a_bias_alone_and_no_reasons_unless_asked():
    rows = cases(slice(60), predictors=())
    plain, result = jp.emos.Regression("sliding").hindcast(rows), explaining("sliding").hindcast(rows)
    assert not reasons(plain)
    bias = np.asarray(plain.parameters["loc"] - rows.mean)[0]
    expected = {"why_bias": bias, "why_season": 0 * bias, "why_errors": 0 * bias}
    np.testing.assert_equal(reasons(result), expected)
    calibrator = explaining("sliding")
    daily = calibrator.predict(calibrator.fit(cases(slice(59), ())), cases(slice(59, 60), ()))
    np.testing.assert_allclose(reasons(daily)["why_bias"], bias[-1:], atol=1e-6)
