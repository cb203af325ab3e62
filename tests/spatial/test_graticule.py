"""Regular grids in longitude and latitude."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from jaxpost import spatial
from jaxpost.spatial._geometry import host_points
from jaxpost.spatial._plan import make_plan
from tests.spatial.reference import draw, grid


def plan_of(coords, distance="lonlat"):
    return make_plan(host_points(coords, distance), np.arange(len(coords)), 30, distance)


@given(west=st.floats(-180, 360), south=st.floats(-70, 60), dtype=st.sampled_from(["f4", "f8"]))
def test_pixels_that_share_a_solve_have_neighbours_at_the_same_distances(west, south, dtype):
    coords = grid(90, 70, 0.125) + np.array([west, south])
    coords[:, 0] %= 360
    plan = plan_of(coords.astype(dtype))
    assert len(plan.owners) < 3500
    gaps = np.linalg.norm(plan.points[plan.neighbours] - plan.points[:, None], axis=-1)
    error = np.abs(gaps[plan.owners[plan.pattern]][100:] / gaps[100:] - 1)
    assert error.max() < 0.1
    assert np.median(error.max(1)) < 0.01
    assert (plan.neighbours.max(1) < np.arange(len(plan.source))).all()


@pytest.mark.parametrize("corner", [(0, 80), (0, -10)], ids=["pole", "round the world"])
def test_a_grid_that_has_no_flat_likeness_counts_as_scattered(corner):
    coords = grid(36, 10) * [10 if corner[1] < 0 else 1, 1] + corner
    assert_array_equal(plan_of(coords).neighbours, plan_of(coords, "chordal").neighbours)


def test_the_likelihood_and_the_fields_are_those_of_the_chordal_distance(rng):
    coords = grid(40, 40, 0.25) + np.array([355, 50])
    points = host_points(coords, "chordal")
    field, ranges = draw(rng, points, 2.0, 90), np.array([60.0, 90, 150])
    found = spatial.log_likelihood(field, coords, 2.0, ranges, distance="lonlat")
    correlation = np.exp(-np.asarray(spatial.distances(coords, distance="lonlat")) / ranges[:, None, None])
    roots = np.linalg.cholesky(2 * correlation)
    white = np.linalg.solve(roots, field[:, None])[..., 0]
    exact = -(white**2 + np.log(2 * np.pi * roots.diagonal(0, 1, 2) ** 2)).sum(1) / 2
    assert_allclose(found, exact, rtol=0.002)
    fields = np.asarray(
        spatial.simulate(jax.random.key(0), coords, 1.0, 90.0, shape=(300,), distance="lonlat")
    )
    for row in (0, 39):  # pixels are a quarter narrower in the north
        steps = np.diff(fields.reshape(300, 40, 40)[:, row])
        assert_allclose(np.mean(steps**2), 2 - 2 * correlation[1, 40 * row, 40 * row + 1], rtol=0.06)
