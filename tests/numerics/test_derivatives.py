import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose

from jaxpost._numerics.derivatives import expand_pointwise


def test_matches_derivatives_worked_by_hand(rng):
    a, b, unused = rng.normal(size=(3, 5))
    expand = jax.jit(lambda *at: expand_pointwise(lambda x: x[0] ** 3 * jnp.sin(x[1]), at))
    value, first, second = expand(a, b, unused)
    assert_allclose(value, a**3 * np.sin(b))
    assert_allclose(first, [3 * a**2 * np.sin(b), a**3 * np.cos(b), 0 * a])
    assert_allclose(second[0], [6 * a * np.sin(b)])
    assert_allclose(second[1], [3 * a**2 * np.cos(b), -(a**3) * np.sin(b)])
    assert_allclose(second[2], np.zeros((3, 5)))
