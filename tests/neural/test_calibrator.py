"""The network as a calibrator, on simulations whose truth is known."""

import jax
import numpy as np
import pytest

import jaxpost as jp
from jaxpost.calibration import Cases
from jaxpost.families._registry import family_names
from tests.support import days

TIME, HOUR = days(300), np.timedelta64(1, "h")
RNG = np.random.default_rng(0)
MEAN, WIND = RNG.uniform(4, 12, (2, 6, 300))
LOC, SCALE = MEAN + np.abs(WIND - 8) + np.arange(6)[:, None] % 3 / 2, 0.3 + WIND / 20
OBS = LOC + SCALE * RNG.normal(size=LOC.shape)
COORDS = [[10, 50], [10.1, 50], [10, 50.1]]


def cases(obs=OBS, mean=MEAN):
    """Three sites, each with two leads."""
    labels = {"time": TIME, "lead": np.repeat([24, 72], 3) * HOUR, "site": np.arange(6)[:, None] % 3}
    return Cases(obs=obs, mean=mean, predictors={"wind": WIND}, coords=COORDS, **labels)


def crps(forecast):
    return float(np.mean(jp.scores.crps(OBS, forecast)[:, 200:]))


@pytest.fixture(scope="module")
def hindcast():
    with jax.enable_x64(True):
        return jp.neural.Network(networks=2).hindcast(cases(), TIME[200])


def test_it_comes_close_to_the_truth_which_no_line_can(hindcast):
    assert (hindcast.status == np.where(np.arange(300) < 200, jp.Status.BEFORE_START, jp.Status.OK)).all()
    assert crps(hindcast.forecast) < 1.2 * crps(jp.distributions.Normal(LOC, SCALE))
    assert crps(hindcast.forecast) < 0.7 * crps(jp.distributions.Normal(LOC - np.abs(WIND - 8) + 2, 1.3))


def test_the_seed_decides_the_forecasts(hindcast):
    same, other = (jp.neural.Network(networks=2, seed=seed).hindcast(cases(), TIME[200]) for seed in (0, 1))
    np.testing.assert_array_equal(same.forecast.loc, hindcast.forecast.loc)
    assert 0 < np.nanmean(np.abs(other.forecast.loc - hindcast.forecast.loc)) < 0.2


@pytest.mark.parametrize(("day", "value"), [(198, 40.0), (230, np.nan)])
def test_no_obs_reaches_a_forecast_anywhere_that_was_issued_before_it(hindcast, day, value):
    obs = OBS.copy()
    obs[1, day] = value
    found = jp.neural.Network(networks=2).hindcast(cases(obs), TIME[200])
    is_earlier = np.arange(300) - np.repeat([1, 3], 3)[:, None] < day
    for name in ("loc", "scale"):
        np.testing.assert_array_equal(
            found.parameters[name][is_earlier], hindcast.parameters[name][is_earlier]
        )
    assert (
        found.parameters["loc"][:3, max(day + 1, 200)] != hindcast.parameters["loc"][:3, max(day + 1, 200)]
    ).any()


def test_kelvin_and_other_units_give_the_same_skill(hindcast):
    found = (
        jp.neural.Network(networks=2).hindcast(cases(100 * OBS + 1e5, 100 * MEAN + 1e5), TIME[200]).forecast
    )
    back = jp.distributions.Normal((np.asarray(found.loc, float) - 1e5) / 100, found.scale / 100)
    assert crps(back) == pytest.approx(crps(hindcast.forecast), rel=0.02)


def test_too_few_rows_and_missing_forecasts_have_their_statuses():
    mean = np.where(np.arange(300) == 25, np.nan, MEAN)
    early = cases(mean=mean)._only(np.broadcast_to(np.arange(300) < 27, OBS.shape))
    found = jp.neural.Network(networks=1).hindcast(early)
    assert found.status[0, [16, 17, 25, 26]].tolist() == [20, 0, 22, 0]
    assert np.array_equal(np.isnan(found.forecast.loc), found.status >= 20)


@pytest.mark.parametrize(
    "family",
    [
        pytest.param(name, marks=[] if name in ("zero_gamma", "censored_gev") else pytest.mark.slow)
        for name in family_names()
    ],
)
def test_any_family_learns_the_predictor(family):
    network, data = jp.neural.Network(family, networks=1), cases()
    result = network.predict(network.fit(data._only(data.time < TIME[200])), data)
    median = np.asarray(result.forecast.quantile(0.5))
    assert (result.status == jp.Status.OK).all()
    assert np.abs(median - LOC)[:, 200:].mean() < 0.6  # a line leaves 1.1


@pytest.mark.parametrize(
    "settings",
    [
        {"seed": -1},
        {"networks": 0},
        {"loss": "mae"},
        {"learning_rate": 0},
        {"loss": "log", "family": "censored_gev"},
    ],
)
def test_impossible_settings_are_named(settings):
    with pytest.raises(ValueError, match=next(iter(settings))):
        jp.neural.Network(**settings)


def test_a_drought_teaches_nothing_and_a_storm_after_drizzle_follows_the_raw_forecast():
    network, is_storm = jp.neural.Network("censored_logistic", networks=1), np.arange(300) == 299
    drizzle = np.where(is_storm, 8.0, MEAN / 100)
    assert (
        network.hindcast(cases(0 * OBS, drizzle), TIME[290]).status[:, 290:] == jp.Status.TOO_FEW_ROWS
    ).all()
    found = network.hindcast(cases(np.maximum(OBS - 11, 0), drizzle), TIME[290])
    assert (found.status[:, 290:] == np.where(is_storm[290:], jp.Status.EXTRAPOLATED, jp.Status.OK)).all()
    assert (np.abs(found.parameters["loc"][:, -1] - 8) < 20).all()  # the line through the drizzle gives 700
    assert (found.parameters["scale"][:, -1] > 1.5).all()
