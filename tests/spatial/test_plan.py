import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist

from jaxpost.spatial._plan import make_plan
from tests.spatial.reference import grid

LAYOUTS = {
    "grid with holes": lambda rng: (
        grid(31, 22)[rng.random(682) < rng.uniform(0.2, 1)] * [1, rng.choice([1, 0.5, 3])]
    ),
    "islands": lambda rng: np.vstack([grid(17, 17), grid(3, 2) + 41]),
    "line": lambda rng: grid(150, 1),
    "scattered": lambda rng: rng.normal(size=(rng.integers(1, 400), 3)),
    "clusters": lambda rng: rng.normal(size=(300, 2)) * 10.0 ** rng.integers(-6, 2, (300, 1)),
}


@given(layout=st.sampled_from(list(LAYOUTS)), seed=st.integers(0, 999), count=st.sampled_from([1, 7, 30]))
def test_neighbours_are_the_nearest_earlier_points_and_patterns_are_congruent(layout, seed, count):
    rng = np.random.default_rng(seed)
    points = LAYOUTS[layout](rng)
    plan = make_plan(points, np.arange(len(points)), count)
    assert_array_equal(np.sort(plan.source), np.arange(len(points)))
    distance = cdist(plan.points, plan.points)
    offsets = plan.points[plan.neighbours] - plan.points[:, None]
    for row, neighbours in enumerate(plan.neighbours):
        assert_allclose(
            distance[row, neighbours[neighbours >= 0]], np.sort(distance[row, :row])[:count], atol=1e-12
        )
        assert neighbours.max() < row
    assert_allclose(offsets, offsets[plan.owners[plan.pattern]], atol=1e-12)

    listing = rng.permutation(len(points))
    assert_array_equal(listing[make_plan(points[listing], np.arange(len(points)), count).source], plan.source)


def test_a_grid_shares_its_patterns_even_in_float32():
    points = (grid(200, 150, 0.1) + np.array([31.7, -4.2])).astype(np.float32).astype(float)
    assert len(make_plan(points, np.arange(30_000), 30).owners) < 1500
