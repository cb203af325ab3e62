"""A window that cannot be fitted, and then a forecast unlike it."""

import jax
import numpy as np
import pytest

import jaxpost as jp
from jaxpost import Status, emos
from jaxpost.distributions import Squared
from jaxpost.families._registry import FAMILIES
from tests.support import DAY, days, linear_series

ROWS, STORM, STORM_OBS = 41, np.linspace(30, 50, 11), 35.0
BUILT_IN = [name for name, kind in FAMILIES.items() if kind.__module__.startswith("jaxpost.")]
QUICK = ("normal", "censored_logistic", "zero_gamma")


def slow_unless(quick, names):
    return [name if name in quick else pytest.param(name, marks=pytest.mark.slow) for name in names]


def dry_spells(rng, floor=0.0):
    """Obs and members of spells with 0 to 7 wet days, with drizzle in every other one, and then a storm."""
    obs = np.zeros((32, ROWS))
    members = np.maximum(rng.normal(-0.3, 0.3, (32, ROWS, 11)), 0) * (np.arange(32) % 2)[:, None, None]
    for spell in range(32):
        wet = rng.choice(ROWS - 1, spell // 4, replace=False)
        amounts = rng.gamma(1, 1.5, (len(wet), 1)) * rng.lognormal(0, 0.5, (len(wet), 12))
        obs[spell, wet], members[spell, wet] = amounts[:, 0], amounts[:, 1:]
    obs[:, -1], members[:, -1] = STORM_OBS, STORM
    return obs + floor, members + floor


def moments(members):
    return members.mean(-1), members.std(-1, ddof=1)


def assert_like_the_storm(forecast, obs=STORM_OBS, members=STORM):
    raw = np.abs(members - obs).mean() - np.abs(members[:, None] - members).mean() / 2
    assert np.max(jp.scores.crps(obs, forecast)) < 1.3 * raw
    width = forecast.quantile(0.8413) - forecast.quantile(0.1587)
    np.testing.assert_allclose(width, 2 * members.std(ddof=1), rtol=0.2)


@pytest.mark.parametrize("family", slow_unless(QUICK, BUILT_IN))
def test_a_storm_after_a_dry_spell_gets_the_raw_forecast(rng, family):
    obs, members = dry_spells(rng, floor=0.1 * (family == "lognormal"))
    fit = emos.fit(obs[:, :-1], *moments(members[:, :-1]), family)
    assert_like_the_storm(emos.predict(fit, *moments(members[:, -1:])))


@pytest.mark.parametrize(
    "scheme", slow_unless(["sliding"], ["sliding", "regularized", "plus", "smooth", "adaptive"])
)
def test_every_scheme_falls_back_in_a_hindcast_and_after_a_fit(rng, scheme):
    obs, members = dry_spells(rng)
    (mean, spread), time = moments(members), days(ROWS)
    run = emos.hindcast(obs, mean, spread, time, scheme=scheme, lead=DAY, family="censored_logistic")
    assert_like_the_storm(run.forecast[:, -1])
    assert not run.converged[:, -1].any()
    assert np.isnan(run.se[:, -1]).all()
    b0, b1, _, _ = run.coef[:, -1].T
    np.testing.assert_allclose(b0 + b1 * mean[:, -1], run.forecast.base.loc[:, -1])

    past, new = (
        jp.calibration.Cases(obs=obs[:, at], mean=mean[:, at], spread=spread[:, at], time=time[at], lead=DAY)
        for at in (slice(-1), slice(-1, None))
    )
    regression = emos.Regression(scheme, "censored_logistic")
    assert_like_the_storm(regression.predict(regression.fit(past), new).forecast)


@pytest.mark.parametrize("scheme", slow_unless(["smooth"], ["smooth", "adaptive"]))
def test_a_storm_in_the_dry_season_of_a_long_archive(rng, scheme):
    day = np.arange(560)
    rain = 3 * np.maximum(rng.normal(0.5, 1.2, (560, 1)) + rng.normal(0, 0.5, (560, 12)), 0) ** 2
    dry = np.cos(2 * np.pi * day / 365) < 0
    rain[dry, 0], rain[dry, 1:] = 0, np.maximum(rng.normal(-0.3, 0.3, (dry.sum(), 11)), 0)
    rain[[400, -1], 1:] = STORM
    time, mean, spread = days(560), *moments(rain[:, 1:] ** 0.5)
    run = emos.hindcast(
        rain[:, 0] ** 0.5,
        mean,
        spread,
        time,
        scheme=scheme,
        lead=DAY,
        family="censored_logistic",
        start=time[400],
    )
    assert run.status[np.array([400, -1])].tolist() == [Status.OK, Status.EXTRAPOLATED]
    assert_like_the_storm(Squared(run.forecast[-1]))


def test_a_dry_forecast_after_a_dry_spell_is_likely_but_not_surely_dry(rng):
    obs, members = dry_spells(rng)
    fit = emos.fit(obs[:, :-1], *moments(members[:, :-1]), "censored_logistic")
    chance = 1 - emos.predict(fit, *np.zeros((2, 32, 1))).cdf(0.0)
    np.testing.assert_allclose(chance[:4], 1 / (2 * ROWS))
    assert ((chance > 0.01) & (chance < 0.2)).all()


def test_a_clear_day_after_an_overcast_spell(rng):
    members = np.minimum(rng.normal(103, 3, (32, ROWS - 1, 11)), 100)
    fit = emos.fit(np.full((32, ROWS - 1), 100.0), *moments(members), "censored_logistic", upper=100)
    assert_like_the_storm(emos.predict(fit, *moments(np.tile(STORM, (32, 1, 1)))))


def test_constant_windows_in_a_saved_fit(rng, tmp_path):
    """A stuck sensor; a stuck model; both; and both but for their jitter."""
    obs, mean, spread = linear_series(rng, (32, ROWS - 1), (0, 1, -2, 0))
    obs, mean = obs / 5, mean / 5
    obs[::4], mean[1::4], obs[2::4], mean[2::4], spread[2::4] = 2, 2, 2, 2, 0
    obs[3::4], mean[3::4] = rng.normal(2, 1e-3, (2, 8, ROWS - 1))
    jp.save(emos.fit(obs, mean, spread), tmp_path / "fit")
    assert_like_the_storm(emos.predict(jp.load(tmp_path / "fit"), *moments(np.tile(STORM, (32, 1, 1)))))


def test_a_forecast_with_no_spread_is_not_certain_either():
    forecast = emos.predict(emos.fit(np.zeros(40), np.zeros(40), None), 40.0, None)
    assert forecast.loc == 40
    assert 4 < forecast.scale < 20


def test_short_windows_of_rain_never_give_a_deluge(rng):
    """The members are calibrated already, so the best that a scheme can do is to match them."""
    signal = rng.normal(np.linspace(-2, 0.5, 32)[:, None], 1.2, (32, 200))
    rain = 2 * np.maximum(signal[..., None] + rng.normal(0, 0.6, (32, 200, 12)), 0) ** 2
    obs, members = rain[..., 0], rain[..., 1:]
    run = emos.hindcast(
        obs**0.5, *moments(members**0.5), days(200), scheme="sliding", lead=DAY, family="censored_logistic"
    )
    forecast, obs, members = Squared(run.forecast[:, 10:]), obs[:, 10:], members[:, 10:]
    assert (jp.scores.crps(obs, forecast).mean(1) < 1.4 * jp.scores.crps_ensemble(obs, members).mean(1)).all()
    assert forecast.quantile(0.95)[members.max(-1) == 0].max() < obs.max()


def test_rounded_temperatures_from_a_biased_model_are_left_alone(rng):
    obs, mean, spread = linear_series(rng, (32, 200))
    run = emos.hindcast(obs.round(), mean + 8, spread, days(200), scheme="sliding", lead=DAY)
    assert (run.status[:, 20:] == Status.OK).all()


def test_the_stand_in_has_finite_gradients_in_float32(rng):
    def score(obs, mean, spread):
        fit = emos.fit(obs[:, :-1], mean[:, :-1], spread[:, :-1], "censored_logistic")
        return jp.scores.crps(obs, emos.predict(fit, mean, spread)).sum()

    obs, members = dry_spells(rng)
    with jax.enable_x64(False):
        gradients = jax.jit(jax.grad(score, (0, 1, 2)))(obs, *moments(members))
    assert np.isfinite(gradients).all()
    assert (gradients[1][:, -1] > 0.3).all()  # the storm was forecast too wet
