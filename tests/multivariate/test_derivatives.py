import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from jaxpost.distributions import BasicCholesky, ModifiedCholesky, Normal
from jaxpost.multivariate._derivatives import derivatives
from tests.distributions.joint import FORMS, dense_covariance, parameters


@functools.partial(jax.jit, static_argnums=0)
def analytic_and_automatic(form, obs, loc, positive, band):
    count = len(loc)

    def log_likelihood(predictors):
        loc, log_scale, flat = jnp.split(predictors, [count, 2 * count])
        return form(loc, jnp.exp(log_scale), flat.reshape(band.shape)).log_prob(obs)

    at = jnp.concatenate([loc, jnp.log(positive), band.ravel()])
    automatic = jax.grad(log_likelihood)(at), jax.hessian(log_likelihood)(at).diagonal()
    analytic = derivatives(obs, form(loc, positive, band))
    return [jnp.concatenate([part.ravel() for part in order]) for order in analytic], automatic


def cases():
    """Each k from 1 to 10 and two short bands, in both forms. The quick run takes a few, by turns."""
    sizes = [*((count, max(count - 1, 1)) for count in range(1, 11)), (6, 2), (5, 1)]
    for position, size in enumerate(sizes):
        is_quick = size in [(1, 1), (3, 2), (4, 3), (6, 2), (5, 1)]
        yield pytest.param(FORMS[position % 2], *size, marks=() if is_quick else pytest.mark.slow)
        yield pytest.param(FORMS[1 - position % 2], *size, marks=pytest.mark.slow)


@pytest.mark.parametrize(("form", "count", "order"), list(cases()))
@given(seed=st.integers(0, 2**32 - 1))
def test_each_derivative_agrees_with_autodiff(form, count, order, seed):
    rng = np.random.default_rng(seed)
    results = analytic_and_automatic(form, rng.normal(10, 3, count), *parameters(rng, (), count, order))
    assert_allclose(*results, rtol=1e-9, atol=1e-10)


def test_the_basic_form_is_not_concave_in_its_log_diagonal():
    # The second lead is a little above its mean, and far below what the first suggests.
    values = np.array([4.0, 1]), np.zeros(2), np.ones(2), np.array([[0.0], [-1]])
    analytic, automatic = analytic_and_automatic(BasicCholesky, *values)
    assert_allclose([analytic[1][3], automatic[1][3]], 2)


def test_a_batch_broadcasts_and_a_gap_spoils_its_own_case_alone(dtype, rng):
    loc, positive, band = parameters(rng, (), 4, 2, dtype)
    obs = rng.normal(10, 3, (2, 3, 4)).astype(dtype)
    obs[0, 0, 1] = np.nan

    def total(obs):
        result = derivatives(obs, ModifiedCholesky(loc, positive, band))
        return jnp.nansum(result.first.mean), result

    gradient, result = jax.tree.map(np.asarray, jax.jit(jax.vmap(jax.grad(total, has_aux=True)))(obs))
    precision = np.linalg.inv(dense_covariance(ModifiedCholesky, positive, band))
    for leaf in jax.tree.leaves(result):
        assert (leaf.dtype, leaf.shape[:3]) == (dtype, obs.shape)
        assert np.isnan(leaf[0, 0]).all()
    assert_allclose(result.first.mean, (obs - loc) @ precision, atol=1e-4, equal_nan=True)
    assert_allclose(result.second.mean[1], [-precision.diagonal()] * 3, atol=1e-4)
    assert_allclose(gradient[0, 1], precision.sum(0), atol=1e-4)
    assert_array_equal(gradient[0, 0], 0)


def test_bad_arguments_are_named(rng):
    with pytest.raises(TypeError, match="forecast must be a ModifiedCholesky"):
        derivatives(np.zeros(3), Normal(np.zeros(3), 1.0))
    with pytest.raises(ValueError, match="obs must be"):
        derivatives(np.zeros(2), BasicCholesky(*parameters(rng, (), 3, 1)))
