import jax
import numpy as np
from numpy.testing import assert_allclose, assert_array_equal

from jaxpost import storms
from tests.spatial.reference import grid
from tests.support import central_difference


def truth(coords):
    return np.sin(coords[:, 0] / 12) * np.cos(coords[:, 1] / 15)


def test_a_bias_is_recovered_where_storms_were_and_is_zero_elsewhere(rng, dtype):
    coords = [grid(25, 25) + rng.integers(-10, 10, 2) for _ in range(40)]
    errors = [(truth(each) + rng.normal(0, 0.3) + rng.normal(size=625)).astype(dtype) for each in coords]
    errors[0][:100] = np.nan
    bias, residuals = storms.fit_bias(errors, coords)
    middle = grid(10, 10) + 5.5
    assert bias.at(middle).dtype == dtype
    assert_allclose(bias.at(middle), truth(middle), atol=0.25)
    assert_array_equal(bias.at([[500, -500], [np.nan, 0]]), [0, np.nan])
    assert_array_equal(np.isnan(residuals[0]), np.isnan(errors[0]))
    assert np.nanvar(residuals) < np.nanvar(errors) - 0.1


def test_noise_is_not_taken_for_bias_and_residuals_keep_their_variance(rng):
    errors = rng.normal(size=(4, 2500))
    bias, residuals = storms.fit_bias(errors, grid(50, 50), spacing=1)
    assert np.std(bias.values) < 0.05
    # A storm that had helped to estimate its own bias would be left with 3/4 of its variance, not 4/3.
    _, residuals = storms.fit_bias(errors + 30, grid(50, 50), spacing=1)
    assert_allclose(np.var(residuals), 4 / 3, rtol=0.05)


def test_the_bias_is_differentiable(rng):
    coords = grid(6, 6)

    @jax.jit
    def summary(errors):
        bias, residuals = storms.fit_bias(errors, coords)
        return bias.at(coords).sum() + (residuals[0] ** 2).sum()

    errors, direction = rng.normal(1, 1, (2, 3, 36))
    slopes = jax.vmap(jax.grad(summary))(errors[None])
    assert_allclose((slopes * direction).sum(), central_difference(summary, errors, direction), rtol=1e-6)
