"""One place under several labels."""

import jax
import numpy as np
import pytest

from jaxpost import Status, downscaling, plots, spatial, storms
from jaxpost.downscaling._grid import checked_grid, upsampling
from jaxpost.spatial._geometry import host_points

SWAPPED = np.array([[40.0, -105], [41, -104]])


def test_a_latitude_beyond_the_pole_is_refused_or_under_a_trace_is_nan():
    def distances(coords):
        return spatial.distances(coords, distance="chordal")

    for call in (lambda: distances(SWAPPED), jax.jit(lambda: distances(SWAPPED))):
        with pytest.raises(ValueError, match="latitude beyond 90"):
            call()
    assert np.isnan(jax.jit(distances)(SWAPPED)).all()


@pytest.mark.parametrize("twin", [(350.1, 50.3), np.float32([350.1, 50.3]), np.float32([-9.9, 50.3])])
def test_one_place_under_two_labels_is_a_coincident_point(rng, twin):
    coords = np.vstack([(-9.9, 50.3), twin, rng.uniform((-12, 48), (-8, 52), (30, 2))])
    fit = spatial.fit([rng.normal(size=32)], [coords], "exact", distance="chordal")
    assert fit.status[0] == Status.COINCIDENT_POINTS


def test_places_two_metres_apart_stay_apart():
    first, second = host_points([[8.0, 50], [8, 50.00002]], "chordal")
    np.testing.assert_allclose(np.linalg.norm(first - second), 0.00002 * 111.195, rtol=1e-3)


def test_a_bias_in_a_plane_warns_of_the_other_kind_of_longitude(rng):
    coords = rng.uniform((-100, 30), (-95, 35), (50, 2))
    bias, _ = storms.fit_bias(list(1 + rng.normal(size=(4, 50))), coords)
    with pytest.warns(UserWarning, match="360 away"):
        bias.at(coords % 360)
    assert not bias.at(coords + 20).any()


@pytest.mark.parametrize("x", [[-3.0, -1, 1, 3], [357.0, 359, 1, 3], np.float32([356.9, 358.9, 0.9, 2.9])])
@pytest.mark.parametrize(
    "coarse_x", [np.arange(0, 360, 2.5), np.arange(-180, 180, 2.5), np.array([355, 357.5, 0, 2.5, 5])]
)
def test_downscaling_interpolates_across_the_end_of_the_longitudes(x, coarse_x):
    along_x = upsampling(checked_grid(downscaling.Grid([50.0], x, [49.0, 51], coarse_x)))[1]
    signed = (np.array(x, float) + 180) % 360 - 180
    np.testing.assert_allclose(along_x @ ((coarse_x + 180) % 360 - 180), signed, atol=1e-9)


def test_a_cell_on_a_coarse_point_in_float32_needs_no_neighbour():
    axis = np.array([50.1, 50.2, 50.3])
    along_y = upsampling(checked_grid(downscaling.Grid(axis.astype("f4"), [0.0], axis, [0.0])))[0]
    np.testing.assert_equal(along_y, np.eye(3))


def test_a_map_across_the_prime_meridian_is_in_one_piece():
    import matplotlib.figure

    ax = plots.field_map(
        [1.0, 2, 3], [[359, 50], [0, 51], [1, 50]], ax=matplotlib.figure.Figure().add_subplot()
    )
    assert ax.collections[0].get_offsets()[:, 0].tolist() == [-1, 0, 1]
