import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxpost as jp
from jaxpost.calibration import _running
from jaxpost.calibration._calendar import Calendar
from jaxpost.emos import Adaptive, Smooth
from jaxpost.emos._standardise import Window
from jaxpost.emos._stretches import Cut, cut, timeline
from tests.support import DAY, central_difference, days, linear_series

TEST_DAY, CHANGE = 1461, 1600


@pytest.fixture(scope="module")
def network():
    with jax.enable_x64(True):
        return jp.synthetic.stations(jax.random.key(3), 24, TEST_DAY + 365, change=CHANGE)


def run(network, scheme, rows=slice(None), start=TEST_DAY):
    series = (
        np.where(np.isin(np.arange(len(network.time)), np.arange(len(network.time))[rows]), values, np.nan)
        for values in (network.obs, network.mean, network.spread)
    )
    return jp.emos.hindcast(*series, network.time, scheme=scheme, lead=DAY, start=network.time[start])


def crps(network, forecast, rows):
    return float(jp.scores.crps(network.obs, forecast)[:, rows].mean())


def test_smooth_recovers_the_seasonal_coefficients_and_is_fitted_once_a_year(network):
    result = run(network, "smooth")
    # Four years earlier the seasons were the same, and the model had not changed.
    covered = np.abs(result.coef[:, TEST_DAY:] - network.coef[:, :365]) < 1.96 * result.se[:, TEST_DAY:]
    assert (covered.mean((0, 1)) > 0.87).all()
    assert 0.92 < covered.mean() < 0.98
    assert (np.ptp(result.loglik[:, TEST_DAY:], 1) == 0).all()
    assert (result.n[:, TEST_DAY:] == 1461).all()


@pytest.mark.slow
def test_adaptive_keeps_the_seasons_and_follows_a_change_of_model(network):
    before, after = slice(TEST_DAY, CHANGE), slice(CHANGE + 30, None)
    adaptive, smooth, sliding = (run(network, name).forecast for name in ("adaptive", "smooth", "sliding"))
    assert crps(network, adaptive, before) < min(
        1.02 * crps(network, smooth, before), crps(network, sliding, before)
    )
    assert crps(network, adaptive, after) < min(
        0.75 * crps(network, smooth, after), crps(network, sliding, after)
    )


@pytest.mark.parametrize("scheme", ["smooth", "adaptive"])
@pytest.mark.parametrize("history", [60, 365])
@pytest.mark.slow
def test_a_short_archive_still_beats_the_raw_ensemble(network, scheme, history):
    result, month = run(network, scheme, slice(TEST_DAY - history, None)), slice(TEST_DAY, TEST_DAY + 30)
    assert result.converged[:, month].all()
    assert crps(network, result.forecast, month) < 0.7 * crps(
        network, jp.distributions.Ensemble(network.members), month
    )


@pytest.mark.parametrize("scheme", ["smooth", "adaptive"])
def test_a_station_that_starts_late_is_forecast_from_its_tenth_row(network, scheme):
    result = run(network, scheme, slice(TEST_DAY + 23, None))
    assert (result.status[:, TEST_DAY + 32] == jp.Status.TOO_FEW_ROWS).all()
    assert (result.status[:, TEST_DAY + 33 :] < jp.Status.TOO_FEW_ROWS).all()


def test_smooth_refits_as_rows_return_after_an_early_gap(network):
    result = run(network, "smooth", np.r_[:12, TEST_DAY : TEST_DAY + 365])
    assert (result.n[:, -1] > 240).all()
    later = slice(TEST_DAY + 30, CHANGE)
    assert crps(network, result.forecast, later) < crps(
        network, jp.distributions.Ensemble(network.members), later
    )


def test_the_season_of_a_date_is_the_same_every_year_and_has_no_jump():
    time = days(365 * 40, "1990-01-01")
    season = timeline(Calendar(time.shape, time, DAY), Window(*np.zeros((4, len(time)))), None).season[
        : len(time)
    ]
    np.testing.assert_allclose(np.diff(season) % 1, 1 / 365.2425)
    assert 365.25 * np.ptp(season[np.char.endswith(time.astype(str), "03-01")]) < 1.1


@given(seed=st.integers(0, 1000), lead_hours=st.sampled_from([1, 24, 30, 200]))
def test_running_sums_hold_each_stations_verified_errors_alone(seed, lead_hours):
    rng = np.random.default_rng(seed)
    hours, station = np.sort(6 * rng.integers(0, 150, 64)), rng.integers(0, 3, 64)
    errors, verified = rng.normal(size=(64, 1)), rng.uniform(size=64) < 0.8
    calendar = Calendar(hours.shape, np.datetime64("2020-01-01T00") + hours, np.timedelta64(lead_hours, "h"))
    line = timeline(calendar, Window(*np.zeros((4, 64))), station)
    rows = jax.tree.map(
        lambda leaf: leaf[0],
        cut(line, Cut(*np.array([[[0]], [[64]]]), *np.array([[9999], [60 * lead_hours]])), 64),
    )
    sums = _running.sums_at_issue(_running.as_terms(errors, verified), rows.links, (4.0,), rows.lead)
    age = (hours[:, None] - lead_hours - hours) / 24
    weights = np.where((age >= 0) & (station[:, None] == station) & verified, 0.5 ** (age / 4), 0)
    np.testing.assert_allclose(sums, np.stack([weights @ errors[:, 0], weights.sum(1)], 1), atol=1e-12)


def test_pooled_stations_each_follow_their_own_bias(rng):
    obs, mean, spread = linear_series(rng, (6, 120))
    obs += np.linspace(-4, 4, 6)[:, None]
    rows = obs.ravel(), mean.ravel(), spread.ravel(), np.tile(days(120), 6)
    apart, together = (
        jp.emos.hindcast(*rows, scheme="adaptive", lead=DAY, start=days(120)[80], station=labels).forecast
        for labels in (np.repeat(list("abcdef"), 120), None)
    )
    assert np.nanmean(jp.scores.crps(rows[0], apart)) < 0.65 * np.nanmean(jp.scores.crps(rows[0], together))


def small_score(series, scheme):
    result = jp.emos.hindcast(*series, days(60), scheme=scheme, lead=DAY, start=days(60)[25])
    return jnp.nanmean(jp.scores.crps(series[0], result.forecast))


@pytest.mark.parametrize(
    "scheme",
    [
        Adaptive(size=4, error_half_lives=(4,), refit_days=20),
        pytest.param(Adaptive(), marks=pytest.mark.slow),
    ],
    ids=["small", "default"],
)
def test_the_gradient_of_adaptive_matches_finite_differences(rng, scheme):
    series = np.stack(linear_series(rng, (2, 60)))
    series[0, 0, 30] = series[1, 1, 40] = np.nan
    value, gradient = jax.jit(jax.value_and_grad(small_score), static_argnums=1)(series, scheme)
    direction = rng.normal(size=series.shape)
    np.testing.assert_allclose(value, small_score(series, scheme))
    expected = central_difference(lambda at: small_score(at, scheme), series, direction, 1e-5)
    np.testing.assert_allclose(np.vdot(gradient, direction), expected, rtol=1e-3)


def test_jit_and_vmap_of_smooth_in_float32(rng):
    series, scheme = np.stack(linear_series(rng, (2, 60)), 1), Smooth(size=4)
    expected = [small_score(one, scheme) for one in series]
    with jax.enable_x64(False):
        value = jax.jit(jax.vmap(lambda one: small_score(one, scheme)))(series)
    assert value.dtype == np.float32
    np.testing.assert_allclose(value, expected, rtol=1e-3)


@pytest.mark.parametrize(
    "settings", [{"half_life": 0}, {"error_half_lives": [4, -1]}, {"refit_days": "yearly"}]
)
def test_bad_settings_are_refused(settings):
    with pytest.raises(ValueError, match=next(iter(settings))):
        Adaptive(**settings)
