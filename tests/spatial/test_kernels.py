import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxpost import spatial
from tests.spatial.reference import matern


@pytest.mark.parametrize("nu", [0.5, 1.5, 2.5, 3.5])
def test_the_closed_forms_and_their_slopes_match_the_bessel_function(nu, dtype):
    distance, kernel = np.array([0, 0.01, 1, 7, 40, 1e20], dtype), spatial.Matern(nu)
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(kernel.correlation, 1), (0, None)))(
        distance, dtype.type(3)
    )
    near = distance[:-1].astype(float)
    assert values.dtype == dtype
    assert_allclose(values, [*matern(near, 3, nu), 0], rtol=1e-5)
    assert_allclose(slopes, [*(matern(near, 3 + 1e-4, nu) - matern(near, 3 - 1e-4, nu)) / 2e-4, 0], atol=1e-6)


def test_chordal_distance_matches_the_haversine_formula(rng):
    coords = np.vstack(
        [rng.uniform([-180, -90], [360, 90], (20, 2)), [[179.5, 0], [-179.5, 0], [5, 90], [99, 90]]]
    )
    lon, lat = np.radians(coords).T[:, :, None]
    haversine = np.sin((lat - lat.T) / 2) ** 2 + np.cos(lat) * np.cos(lat.T) * np.sin((lon - lon.T) / 2) ** 2
    distances = spatial.distances(coords, distance="chordal")
    assert_allclose(distances, 2 * 6371.0088 * np.sqrt(haversine), atol=1e-8)
    assert distances[-1, -2] == 0


def test_plane_distance_has_a_finite_gradient_between_coincident_points():
    coords = np.array([[0.0, 0], [0, 0], [3, 4]])
    assert_allclose(spatial.distances(coords, coords[2:]), [[5], [5], [0]])
    assert_allclose(
        jax.grad(lambda c: spatial.distances(c).sum())(coords), [[-1.2, -1.6], [-1.2, -1.6], [2.4, 3.2]]
    )


@pytest.mark.parametrize(
    ("settings", "message"), [({"nu": 2}, "nu must be one of"), ({"nugget": 0.1}, "True or False")]
)
def test_a_bad_kernel_is_refused(settings, message):
    with pytest.raises(ValueError, match=message):
        spatial.Matern(**settings)
