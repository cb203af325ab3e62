import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from jaxpost import diagnostics
from jaxpost.distributions import Ensemble, Normal

coverage = jax.jit(diagnostics.coverage)
spread_error = jax.jit(diagnostics.spread_error, static_argnums=2)


def test_coverage_matches_scipy_on_the_complete_cases(rng):
    obs, scale = rng.normal(size=42), rng.uniform(0.5, 2, 42)
    lower, upper = stats.norm.interval(0.8, 0, scale[2:])
    obs[0] = scale[1] = np.nan
    expected = np.mean((lower <= obs[2:]) & (obs[2:] <= upper)), np.mean(upper - lower)
    assert_allclose(diagnostics.coverage(obs, Normal(0, scale), 0.8), expected)


def test_a_calibrated_ensemble_has_its_nominal_coverage_and_error(rng):
    values = rng.normal(size=(20_000, 10))
    obs, forecast = values[:, 0], Ensemble(values[:, 1:])
    assert_allclose(coverage(obs, forecast, 0.6).rate, 0.6, atol=0.01)
    spread, error, _ = map(np.asarray, spread_error(obs, forecast, 1))
    assert_allclose(error / spread, np.sqrt(1 + 1 / 9), rtol=0.015)


@pytest.mark.parametrize("outside", range(1, 10))
def test_an_obs_that_ties_with_an_end_is_covered(dtype, outside):
    members = np.arange(1, 20, dtype=dtype)
    obs = np.array([outside, 20 - outside], dtype)
    assert coverage(obs, Ensemble(members[None]), round(1 - outside / 10, 1)).rate == 1


def test_spread_and_error_match_sorted_groups(rng):
    obs, scale = rng.normal(size=42), rng.uniform(0.5, 2, 42)
    groups = (2 + np.argsort(scale[2:])).reshape(4, 10)
    obs[0] = scale[1] = np.nan
    result = spread_error(obs, Normal(0.0, scale), 4)
    assert_allclose(result[:2], np.sqrt(np.mean(np.stack([scale[groups], obs[groups]]) ** 2, -1)))
    assert_array_equal(result.cases, 10)


def test_equal_spreads_stay_in_one_bin():
    result = spread_error(np.ones(42), Normal(0.0, np.repeat([0.0, 2.0], [30, 12])), 4)
    assert_array_equal(result.cases, [0, 30, 0, 12])
    assert_array_equal(result.spread, [np.nan, 0, np.nan, 2])


@pytest.mark.parametrize("function", [diagnostics.coverage, diagnostics.spread_error])
def test_bad_arguments_are_named(function):
    obs = np.zeros(4)
    with pytest.raises(ValueError, match="members needs a member axis"):
        function(obs, Ensemble(obs))
    with pytest.raises(ValueError, match=r"(level|bins) must"):
        function(obs, Normal(0, 1), 0)
    with pytest.raises(TypeError, match="Wrap ensemble members"):
        function(obs, obs)
