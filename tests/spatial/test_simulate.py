import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxpost import spatial
from jaxpost.spatial._simulate import correlate, plan_places
from tests.spatial.reference import covariance, grid
from tests.support import central_difference

KEY = jax.random.key(0)
GRID = grid(16, 15)


@pytest.mark.parametrize(
    ("nu", "tolerance", "dtype"),
    [
        (0.5, 0.02, "float64"),
        (3.5, 0.03, "float32"),
        pytest.param(0.5, 0.02, "float32", marks=pytest.mark.slow),
        pytest.param(3.5, 0.03, "float64", marks=pytest.mark.slow),
    ],
    indirect=["dtype"],
)
def test_the_implied_covariance_is_the_kernels_at_every_range(nu, tolerance, dtype, rng):
    """White noise that is the identity gives a root of the covariance."""
    for coords in (GRID, rng.uniform(0, 15, (240, 2))):
        places = plan_places(coords, 30, dtype)
        for range_ in (0.7, 4, 60):
            ranges = np.array([*[range_] * 256, 0.2, 500], dtype)
            root = correlate(spatial.Matern(nu), places.plan, ranges, np.eye(256, 258, dtype=dtype))
            root = np.asarray(root)[places.rows, :256]
            assert_allclose(root @ root.T, covariance(coords, 1, range_, nu=nu), atol=tolerance)


def test_fields_have_their_own_parameters_and_twins_share_all_but_the_nugget():
    coords = np.vstack([grid(4, 3), [[0, 0], [np.nan, 1]]])
    variance, range_, nugget = np.array([[1, 4, -1, 1], [1, 9, 1, np.nan], [0, 1, 0, 0]])
    fields = np.asarray(
        spatial.simulate(KEY, coords, variance, range_, nugget, shape=(20_000,), neighbours=12)
    )
    for row in (0, 1):
        expected = covariance(coords[:-1], variance[row], range_[row], nugget[row])
        assert_allclose(np.cov(fields[:, row, :-1].T), expected, atol=0.04 * variance[row])
    assert_array_equal(fields[:, 0, 0], fields[:, 0, 12])
    assert np.isnan(fields[:, 2:]).all()
    assert np.isnan(fields[..., -1]).all()


@pytest.mark.parametrize("spread", [1.0, pytest.param(np.array([0.5, 1, 3]), marks=pytest.mark.slow)])
@pytest.mark.parametrize("dtype", ["float32", pytest.param("float64", marks=pytest.mark.slow)], indirect=True)
def test_fields_are_differentiable_in_their_parameters(spread, dtype):
    @jax.jit
    def summary(logs):
        variance, range_, nugget = jax.numpy.exp(logs)
        return (
            spatial.simulate(
                KEY, GRID[:30], variance, range_ * np.asarray(spread, dtype), nugget, neighbours=6
            )
            ** 2
        ).mean()

    at, direction = np.array([[0, 1, -1], [0.5, 2, -2]], dtype), np.array([0.3, 1, -0.5], dtype)
    slopes = jax.jit(jax.vmap(jax.grad(summary)))(at)
    assert slopes.dtype == dtype
    assert_allclose(
        slopes @ direction, [central_difference(summary, x, direction, 1e-2) for x in at], rtol=5e-3
    )
