"""One check of a function `(obs, members)` under jit, vmap and grad, for scores and diagnostics."""

import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose, assert_array_equal

from jaxpost.distributions import Normal


def normal(members):
    return Normal(members[..., 0], 1 + jnp.abs(members[..., 1]))


def check_transformations(function, dtype):
    """Compare with central differences. These share the batch, so that one compilation serves all."""
    rng = np.random.default_rng(1)
    values, direction = rng.normal(size=(2, 12, 7))
    values[2, 0] = values[5, 1:] = values[8, 6] = np.nan
    step = 2e-3 if dtype == np.float32 else 1e-6
    batch = np.stack([values, values + step * direction, values - step * direction, values * np.nan])

    def total(values):
        results = jax.tree.leaves(function(values[:, 0], values[:, 1:]))
        floats = [leaf for leaf in results if jnp.issubdtype(leaf.dtype, jnp.floating)]
        assert {leaf.dtype for leaf in floats} == {dtype}
        flat = jnp.concatenate([leaf.ravel() for leaf in floats])
        return jnp.where(jnp.isfinite(flat), flat, 0) @ np.linspace(1, 2, len(flat), dtype=dtype)

    totals, gradients = map(np.asarray, jax.jit(jax.vmap(jax.value_and_grad(total)))(batch.astype(dtype)))
    assert totals[0] != 0
    assert np.isfinite(gradients).all()
    assert_array_equal(gradients[np.isnan(batch)], 0)
    tolerance = 1e-2 if dtype == np.float32 else 1e-6
    slope = (totals[1] - totals[2]) / (2 * step)
    assert_allclose((gradients[0] * direction).sum(), slope, rtol=tolerance, atol=tolerance)
