import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose, assert_array_equal

from jaxpost.distributions import Ensemble

nan = np.nan
MEMBERS = np.array([[3, 1, nan, 2], [0, 0, 0, 4], [nan, 5, nan, nan], [nan] * 4])


def test_moments_and_cdf_leave_out_missing_members(dtype):
    forecast = Ensemble(MEMBERS.astype(dtype))
    results = forecast.mean(), forecast.variance(), forecast.cdf(2.0)
    assert_allclose(
        results, [[2, 1, 5, nan], [1, 4, nan, nan], [2 / 3, 0.75, 0, nan]], rtol=1e-6, equal_nan=True
    )
    assert {result.dtype for result in results} == {dtype}


def test_equal_members_have_exactly_their_value_and_no_variance(rng, dtype):
    values = rng.normal(280, 10, 30).astype(dtype)
    forecast = Ensemble(np.repeat(values[:, None], 7, 1))
    assert_array_equal(forecast.mean(), values)
    assert_array_equal(forecast.variance(), 0)


@given(arrays(float, 6, elements=st.integers(-9, 9).map(float)), st.integers(1, 6))
def test_quantiles_are_numpys_weibull_ones(members, count):
    members[count:] = nan
    levels = np.linspace(0, 1, 29)
    expected = np.nanquantile(members, levels, method="weibull")
    assert_allclose(Ensemble(members).quantile(levels), expected, atol=1e-12)


def test_levels_broadcast_and_impossible_ones_give_nan():
    result = Ensemble(MEMBERS).quantile(np.array([[0.5], [-0.1], [1.1], [nan]]))
    assert_array_equal(result, [[2, 0, 5, nan]] + [[nan] * 4] * 3)


def test_samples_are_the_members_present_equally_often():
    draws = np.asarray(Ensemble(MEMBERS).sample(jax.random.key(0), 6000))
    values, counts = np.unique(draws[:, 0], return_counts=True)
    assert_array_equal(values, [1, 2, 3])
    assert_allclose(counts, 2000, rtol=0.06)
    assert_array_equal(draws[:, 2:], [[5, nan]] * 6000)


def test_gradients_skip_missing_members():
    def total(forecast):
        return jnp.nansum(jnp.stack([forecast.mean(), forecast.variance(), forecast.quantile(0.5)]))

    gradient = np.asarray(jax.jit(jax.grad(total))(Ensemble(MEMBERS)).members)
    assert_allclose(gradient[[0, 2, 3]], [[4 / 3, -2 / 3, 0, 4 / 3], [0, 2, 0, 0], [0] * 4], atol=1e-14)


@pytest.mark.parametrize("index", [1, (..., 0), (slice(None), None), np.array([True, False])])
def test_indexing_leaves_the_member_axis_alone(index):
    members = np.arange(24.0).reshape(2, 3, 4)
    assert_array_equal(Ensemble(members)[index].members.sum(-1), members.sum(-1)[index], strict=True)


def test_it_needs_members_and_has_no_density():
    for members in (1.0, np.zeros((3, 0))):
        with pytest.raises(ValueError, match="members needs a last axis"):
            Ensemble(members)
    with pytest.raises(TypeError, match="no density"):
        Ensemble(MEMBERS).log_prob(0.0)
    with pytest.raises(TypeError, match="no density"):
        Ensemble(MEMBERS).to_numpyro()
