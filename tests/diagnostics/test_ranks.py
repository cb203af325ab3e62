import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from jaxpost import diagnostics
from jaxpost.distributions import Ensemble, Normal

rank_histogram = jax.jit(diagnostics.rank_histogram)


@pytest.fixture
def rain(rng):
    """An obs and nine members from one distribution each day, mostly dry, with members missing."""
    values = np.maximum(rng.normal(rng.normal(-0.8, 1, (20_000, 1)), 1, (20_000, 10)), 0).round(1)
    values[:, 5:][rng.random((20_000, 5)) < 0.2] = np.nan
    return values[:, 0], values[:, 1:]


def test_pit_and_its_histogram_match_scipy(rng):
    obs = rng.normal(size=(2, 50))
    obs[0, :3] = np.nan, -50, 50
    expected = stats.norm.cdf(obs, 0.3, 0.8)
    assert_allclose(diagnostics.pit(obs, Normal(0.3, 0.8)), expected, equal_nan=True)
    counts = [np.histogram(row[~np.isnan(row)], 5, (0, 1))[0] for row in expected]
    assert_array_equal(diagnostics.pit_histogram(obs, Normal(0.3, 0.8), 5), counts)


def test_untied_ranks_give_whole_counts(rng, dtype):
    obs, members = rng.normal(size=(2, 300)).astype(dtype), rng.normal(size=(2, 300, 50)).astype(dtype)
    expected = [np.bincount(ranks, minlength=51) for ranks in (members < obs[..., None]).sum(-1)]
    assert_array_equal(rank_histogram(obs, members), expected)


@pytest.mark.parametrize(
    ("obs", "members", "expected"),
    [
        (0, [0, 0, 1], [1 / 3, 1 / 3, 1 / 3, 0]),
        (2, [1, np.nan, np.nan], [0, 0, 0.5, 0.5]),
        (np.nan, [1, 2, 3], [0, 0, 0, 0]),
        (1, [np.nan] * 3, [0, 0, 0, 0]),
    ],
)
def test_ties_and_gaps_are_shared_among_the_ranks(obs, members, expected):
    assert_allclose(rank_histogram(np.array([obs], float), np.array([members], float)), expected)


def test_a_calibrated_ensemble_is_flat_on_dry_days(rain):
    assert_allclose(rank_histogram(*rain), 2000, rtol=0.05)


def test_the_randomised_pit_is_uniform_on_dry_days(rain):
    values = diagnostics.pit(rain[0], Ensemble(rain[1]), key=jax.random.key(0))
    assert stats.kstest(np.asarray(values), "uniform").pvalue > 0.01


def test_bad_arguments_are_named():
    obs = np.zeros(4)
    with pytest.raises(ValueError, match="key is needed"):
        diagnostics.pit(obs, Ensemble(np.zeros((4, 3))))
    with pytest.raises(ValueError, match="members needs a member axis"):
        diagnostics.rank_histogram(obs, obs)
    with pytest.raises(ValueError, match="bins must be"):
        diagnostics.pit_histogram(obs, Normal(0, 1), 0)
    with pytest.raises(ValueError, match="obs needs a last axis"):
        diagnostics.pit_histogram(0, Normal(0, 1))
    with pytest.raises(TypeError, match="Wrap ensemble members"):
        diagnostics.pit(obs, obs)
