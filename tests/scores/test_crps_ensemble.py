import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from jaxpost import scores
from jaxpost.distributions import Ensemble
from tests.support import counting_compilations, read_shared


def brute_force(obs, members, fair=False):
    count = (~np.isnan(members)).sum(-1)
    pairs = np.nansum(np.abs(members[..., None] - members[..., None, :]), (-1, -2))
    return np.nanmean(np.abs(members - obs[..., None]), -1) - pairs / (2 * count * (count - fair))


def test_matches_scoring_rules_on_real_data():
    table = read_shared("data/magdeburg_24h.csv")[:7]
    expected = [1.33328, 1.94836, 2.27612, 1.22152, 1.34288, 0.0858, 0.24932]
    assert_allclose(scores.crps_ensemble(table["obs"], table.filter(regex=r"^m\d")), expected, atol=1e-10)


@pytest.mark.parametrize("fair", [False, True])
@pytest.mark.parametrize("cases", [20, 80_000], ids=["sort", "network"])
def test_matches_the_double_sum_in_kelvin_with_ties_and_gaps(rng, dtype, fair, cases):
    values = rng.normal(285, 1, (cases, 8)).round(1).astype(dtype)
    values[:, 3:][rng.random((cases, 5)) < 0.2] = np.nan
    result = scores.crps_ensemble(values[:, 0], values[:, 1:], fair)
    exact = values.astype(float)
    assert result.dtype == dtype
    assert_allclose(result, brute_force(exact[:, 0], exact[:, 1:], fair), atol=20 * np.finfo(dtype).eps)


@given(arrays(float, 8, elements=st.integers(-20, 20).map(lambda i: i / 4)))
def test_is_the_integral_of_the_squared_cdf_error(values):
    obs, members, knots = values[0], values[1:], np.sort(values)
    error = (members <= knots[:-1, None]).mean(-1) - (obs <= knots[:-1])
    assert_allclose(scores.crps_ensemble(obs, members), error**2 @ np.diff(knots), atol=1e-13)


def test_the_fair_score_has_no_penalty_for_few_members(rng):
    values = rng.normal(size=(80_000, 8))
    fair = np.asarray(scores.crps_ensemble(values[:, 0], values[:, 1:], fair=True))
    assert fair.mean() == pytest.approx(1 / np.sqrt(np.pi), abs=0.005)


def test_missing_values_touch_their_own_case_alone():
    obs = np.array([2, 2, np.nan, 2])
    members = np.array([[1, 3, np.nan], [np.nan] * 3, [1, 2, 3], [np.nan, 5, np.nan]])
    assert_array_equal(scores.crps_ensemble(obs, members), [0.5, np.nan, np.nan, 3])
    assert_array_equal(scores.crps(obs, Ensemble(members)), [0.5, np.nan, np.nan, 3])
    assert_array_equal(scores.crps_ensemble(obs, members, fair=True), [0, np.nan, np.nan, np.nan])
    masked = np.ma.masked_equal(np.nan_to_num(members, nan=-999), -999)
    assert_array_equal(scores.crps_ensemble(obs, masked), [0.5, np.nan, np.nan, 3])


def test_one_member_gives_the_absolute_error_and_no_fair_score():
    assert scores.crps_ensemble(2, [5]) == 3
    with pytest.raises(ValueError, match="undefined for one member"):
        scores.crps_ensemble(2, [5], fair=True)


def test_leading_axes_broadcast_and_may_be_empty(rng):
    obs, members = rng.normal(size=(2, 5)), rng.normal(size=(1, 5, 7))
    assert_allclose(scores.crps_ensemble(obs, members), brute_force(obs, members))
    assert scores.crps_ensemble(obs[:0], members).shape == (0, 5)


def test_tied_members_share_the_gradient_evenly():
    members = np.array([0.0, -0.0, 0.0, 1.0, 1.0, np.nan, -2.0])
    pull = np.nansum(np.sign(members[:, None] - members), -1)
    expected = np.nan_to_num(np.sign(members)) / 6 - pull / 36
    assert_allclose(jax.jit(jax.grad(scores.crps_ensemble, 1))(0.0, members), expected, atol=1e-15)


def test_twenty_thousand_members_approach_the_normal_score(dtype):
    members = stats.norm.ppf((np.arange(20_000) + 0.5) / 20_000).astype(dtype)
    expected = 2 * stats.norm.cdf(1) - 1 + 2 * stats.norm.pdf(1) - 1 / np.sqrt(np.pi)
    assert_allclose(scores.crps_ensemble(1.0, members[::-1]), expected, rtol=1e-5)


@pytest.mark.parametrize(
    ("score", "event"), [(scores.crps_ensemble, ()), (scores.energy, (2,)), (scores.variogram, (2,))]
)
def test_twenty_thousand_members_need_no_array_of_pairs(score, event):
    function = jax.jit(jax.value_and_grad(score, (0, 1)))
    compiled = function.lower(jnp.zeros(event), jnp.zeros((20_000, *event))).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 20_000 * 8 * 100


@pytest.mark.parametrize("sizes", [(20, 21, 3000, 9000), (80_000, 90_001, 150_000)], ids=["sort", "network"])
def test_a_new_batch_size_compiles_nothing(sizes):
    scores.crps_ensemble(np.zeros(sizes[0]), np.ones((sizes[0], 7)))
    with counting_compilations() as compiled:
        results = [scores.crps_ensemble(np.zeros(size), np.ones((size, 7))) for size in sizes[1:]]
    assert compiled == []
    assert all((np.asarray(result) == 1).all() for result in results)
