import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxpost import spatial
from tests.spatial import reference
from tests.spatial.reference import draw, grid
from tests.support import central_difference

GRID = grid(11, 11)
SLOW = pytest.mark.slow


@pytest.mark.parametrize(
    ("method", "nugget", "dtype"),
    [
        ("vecchia", False, "float64"),
        pytest.param("vecchia", False, "float32", marks=SLOW),
        pytest.param("vecchia", True, "float64", marks=SLOW),
        pytest.param("exact", False, "float64", marks=SLOW),
    ],
    indirect=["dtype"],
)
def test_gradients_of_a_batch_of_fits_match_finite_differences(method, nugget, dtype, rng):
    def summary(y):
        fit = spatial.fit([y], [GRID], method, kernel=spatial.Matern(nugget=nugget), neighbours=6)[0]
        return fit.theta @ np.array([1, 2]) + fit.information.sum() / 10 + fit.loglik / 10 + fit.nugget

    y, direction = draw(rng, GRID, 1, 5, 0.3 * nugget), rng.normal(size=121)
    gappy = np.where(rng.random(121) < 0.1, np.nan, y)
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(summary)))(np.array([y, gappy, 0 * y], dtype))
    assert slopes.dtype == dtype
    assert np.isnan(values[2])
    assert not slopes[2].any()
    assert_allclose(slopes[1] != 0, ~np.isnan(gappy))
    with jax.enable_x64(True):
        tolerance = 1e-5 if dtype == "float64" else 2e-2
        assert_allclose(values[0], summary(y), rtol=tolerance)
        # A short step would magnify the search's stopping error, so two long ones are extrapolated.
        near, far = (central_difference(summary, y, direction, step) for step in (2e-3, 4e-3))
        assert_allclose(slopes[0] @ direction, (4 * near - far) / 3, rtol=tolerance)


def test_a_pixel_that_goes_missing_under_a_trace_is_left_out(rng):
    coords = grid(5, 4)
    y = np.where(rng.random(20) < 0.2, np.nan, draw(rng, coords, 1, 3))
    traced = jax.jit(lambda y: spatial.log_likelihood(y, coords, 1.5, 2.0, neighbours=19))(y)
    assert_allclose(traced, reference.log_likelihood(y[~np.isnan(y)], coords[~np.isnan(y)], 1.5, 2))


@pytest.mark.parametrize(
    ("method", "dtype"),
    [
        ("vecchia", "float64"),
        ("exact", "float32"),
        pytest.param("vecchia", "float32", marks=SLOW),
        pytest.param("exact", "float64", marks=SLOW),
    ],
    indirect=["dtype"],
)
def test_jax_hessian_of_the_likelihood_matches_the_analytic_one(method, dtype, rng):
    coords, thetas = rng.uniform(0, 9, (13, 2)), np.array([[-1, 0.3], [0.2, 0.5]])
    y = draw(rng, coords, 1, 3)

    def likelihood(theta):
        variance, range_ = jax.numpy.exp(theta[1]), jax.numpy.exp(theta[1] - theta[0])
        return spatial.log_likelihood(y.astype(dtype), coords, variance, range_, method=method, neighbours=12)

    hessians = jax.jit(jax.vmap(jax.hessian(likelihood)))(thetas.astype(dtype))
    expected = [reference.exponential_information(y, coords, theta) for theta in thetas]
    assert hessians.dtype == dtype
    assert_allclose(-hessians, expected, rtol=1e-9 if dtype == "float64" else 2e-3)


def test_the_likelihood_broadcasts_its_parameters_and_needs_a_nugget_for_coincident_points(rng):
    coords, y = np.vstack([GRID[:12], GRID[:1]]), rng.normal(size=13)
    settings = {"kernel": spatial.Matern(2.5), "method": "exact"}
    values = spatial.log_likelihood(y, coords, np.array([1, 2, -1]), 3, 0.1, **settings)
    assert_allclose(
        values,
        [*(reference.log_likelihood(y, coords, v, 3, 0.1, nu=2.5) for v in (1, 2)), np.nan],
        equal_nan=True,
    )
    with pytest.raises(ValueError, match="one place"):
        spatial.log_likelihood(y, coords, 1, 3)
