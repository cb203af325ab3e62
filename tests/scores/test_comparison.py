import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal, stats

from jaxpost import scores
from jaxpost.scores._comparison import resampled_sums

skill_interval = jax.jit(scores.skill_interval, static_argnames=("block", "draws"))
diebold_mariano = jax.jit(scores.diebold_mariano, static_argnames="horizon")


def test_skill_compares_shared_cases_only():
    assert_allclose(scores.skill([1, np.nan, 2, 9], [2, 9, 4, np.nan]), 0.5)


@pytest.mark.parametrize("reference", [[0, 0, 0, 0], [-1, -1, -1, -1], [np.nan] * 4])
def test_skill_needs_a_positive_reference(reference):
    assert np.isnan(scores.skill([-2.0, -2, -2, -2], np.array(reference, float)))


def test_blocks_wrap_round_on_the_host_and_under_jit(rng):
    series, starts = rng.normal(size=(2, 10)), np.array([[0, 9], [8, 3], [5, 5]])
    expected = [series[:, (draw[:, None] + np.arange(4)) % 10].sum((1, 2)) for draw in starts]
    assert_allclose(resampled_sums(series, 4, starts), expected)
    assert_allclose(jax.jit(resampled_sums, static_argnums=1)(series, 4, starts), expected)


def test_the_bootstrap_covers_the_true_skill_under_serial_correlation(rng):
    noise = signal.lfilter([1], [1, -0.6], rng.normal(size=(2, 500, 700)))[..., 100:]
    score, reference = 8 + noise[0], 10 + noise[1]

    def coverage(**options):
        result = skill_interval(jax.random.key(0), score, reference, level=0.9, draws=200, **options)
        return np.mean((np.asarray(result.lower) < 0.2) & (np.asarray(result.upper) > 0.2))

    assert 0.83 < coverage() < 0.94
    assert coverage(block=1) < 0.7


def test_a_series_with_few_cases_present_gets_no_interval(rng):
    score, reference = rng.uniform(1, 2, (2, 3, 100))
    score[0, 2:] = score[1] = np.nan
    skill, lower, upper = map(np.asarray, skill_interval(jax.random.key(0), score, reference))
    assert_array_equal(np.isnan([skill, lower, upper]), [[0, 1, 0], [1, 1, 0], [1, 1, 0]])
    assert lower[2] < skill[2] < upper[2]


def test_at_horizon_one_it_is_the_paired_t_test(rng, dtype):
    counts = np.array([2, 5, 30, 101, 102, 1000, 200_000])
    target = np.array([1e-4, -0.5, 2, -6])[:, None, None]
    noise = np.where(np.arange(counts[-1]) < counts[:, None], rng.normal(size=counts[-1]), np.nan)
    noise = (noise - np.nanmean(noise, -1, keepdims=True)) / np.nanstd(noise, -1, ddof=1, keepdims=True)
    result = diebold_mariano((noise + target / np.sqrt(counts)[:, None]).astype(dtype), 0)
    target = np.broadcast_to(target[..., 0], (4, 7))
    tolerance = 2e-4 if dtype == np.float32 else 1e-9
    assert_allclose(result.statistic, target, atol=tolerance)
    assert_allclose(result.p_value, 2 * stats.t.sf(np.abs(target), counts - 1), rtol=tolerance)


def test_longer_horizons_follow_harvey_leybourne_and_newbold(rng):
    n, h = 40, 3
    smooth = np.convolve(rng.normal(0.1, 1, n + 2), np.ones(3), "valid")
    swinging = 0.1 + np.cos(2 * np.pi * np.arange(n) / 3.5)  # its plain variance is negative
    expected = []
    for d, weights in [(smooth, [1, 2, 2]), (swinging, [1, 4 / 3, 2 / 3])]:
        covariances = np.correlate(d - d.mean(), d - d.mean(), "full")[n - 1 : n - 1 + h] / n
        plain = d.mean() / np.sqrt(covariances @ weights / n)
        expected.append(plain * np.sqrt((n + 1 - 2 * h + h * (h - 1) / n) / n))
    result = diebold_mariano(np.stack([smooth, swinging]), 0, horizon=h)
    assert_allclose(result.statistic, expected)
    assert_allclose(result.p_value, 2 * stats.t.sf(np.abs(expected), n - 1))


def test_the_size_is_right_under_serial_correlation_with_gaps(rng):
    difference = signal.lfilter(np.ones(3), [1], rng.normal(size=(4000, 300)))
    difference[rng.random(difference.shape) < 0.1] = np.nan

    def size(horizon):
        return np.mean(np.asarray(diebold_mariano(difference, 0, horizon=horizon).p_value) < 0.05)

    assert 0.04 < size(3) < 0.065
    assert size(1) > 0.2


def test_series_that_cannot_vary_or_cannot_be_tested():
    nan, inf = np.nan, np.inf
    score = np.array([[1, 1, 1], [0, 0, 0], [2, nan, nan], [nan] * 3, [inf, 0, 3]])
    result = diebold_mariano(score, 1)
    assert_array_equal(result.statistic, [0, -inf, nan, nan, nan])
    assert_array_equal(result.p_value, [1, 0, nan, nan, nan])
    gradient = jax.jit(jax.grad(lambda score: jnp.nansum(scores.diebold_mariano(score, 1).p_value)))
    assert_array_equal(gradient(score), 0)
