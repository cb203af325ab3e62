import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, stats

from jaxpost import scores
from jaxpost.distributions import Ensemble, Normal

OBS = np.array([-3.0, 0.2, 1.0, 6.0])
LOC, SCALE = np.array([0.0, 0.5, 1.0, 2.0]), np.array([1.0, 0.3, 2.0, 1.5])
FORECAST, TRUTH = Normal(LOC, SCALE), stats.norm(LOC, SCALE)


def test_crps_matches_quadrature():
    def integrand(distance):
        return TRUTH.cdf(OBS - distance) ** 2 + TRUTH.sf(OBS + distance) ** 2

    assert_allclose(scores.crps(OBS, FORECAST), integrate.quad_vec(integrand, 0, 30)[0], rtol=1e-8)


def test_log_and_dawid_sebastiani_scores_match_scipy():
    assert_allclose(scores.log_score(OBS, FORECAST), -TRUTH.logpdf(OBS))
    assert_allclose(scores.dawid_sebastiani(OBS, FORECAST), -2 * TRUTH.logpdf(OBS) - np.log(2 * np.pi))


def test_dawid_sebastiani_is_undefined_without_spread(dtype):
    members = np.array([[0, 0, 0], [0.1, 0.1, 0.1], [283.3, 283.3, 283.3], [0, 2, 4]], dtype)

    def score(members):
        return scores.dawid_sebastiani(np.array([0, 1, 1, 4], dtype), Ensemble(members))

    assert_allclose(score(members), [np.nan, np.nan, np.nan, np.log(4) + 1], rtol=1e-6, equal_nan=True)
    assert_array_equal(jax.jit(jax.grad(lambda x: jnp.nanmean(score(x))))(members)[:3], 0)


def test_brier_takes_a_distribution_or_a_probability():
    expected = (TRUTH.sf(1.0) - np.array([0, 0, 0, 1])) ** 2
    assert_allclose(scores.brier(OBS, FORECAST, 1.0), expected)
    assert_allclose(scores.brier(OBS, TRUTH.sf(1.0), 1.0), expected)
    assert_allclose(scores.brier(OBS > 1, TRUTH.sf(1.0)), expected)


def test_brier_counts_a_member_at_the_threshold_as_dry():
    assert_allclose(scores.brier(0.0, Ensemble([0, 0, 0, 2, np.nan]), 0.0), 1 / 16)


def test_quantile_scores_integrate_to_half_the_crps():
    levels = (np.arange(4000)[:, None] + 0.5) / 4000
    total = 2 * np.mean(np.asarray(scores.quantile(OBS, FORECAST, levels)), 0)
    assert_allclose(total, scores.crps(OBS, FORECAST), rtol=1e-4)
    assert_allclose(scores.quantile(OBS, np.ones(4), 0.9), [0.4, 0.08, 0, 4.5])


def test_the_interval_score_is_the_sum_of_two_quantile_scores():
    lower, upper = TRUTH.interval(0.8)
    expected = 10 * (scores.quantile(OBS, lower, 0.1) + scores.quantile(OBS, upper, 0.9))
    assert_allclose(scores.interval(OBS, FORECAST, 0.8), expected)
    assert_allclose(scores.interval(OBS, (0, 2), 0.8), [32, 2, 2, 42])
