import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose, assert_array_equal

from jaxpost._numerics import sorting

ROWS = arrays(float, (3, 6), elements=st.sampled_from([-2, -0.0, 0.0, 0.5, 3, np.nan]), fill=st.nothing())
counts_around = jax.jit(sorting.counts_around)
pair_distance_sum = jax.jit(sorting.pair_distance_sum, static_argnums=1)


def run_network(rows):
    rows = list(rows)
    for i, j in sorting._comparators(len(rows)):
        rows[i], rows[j] = np.minimum(rows[i], rows[j]), np.maximum(rows[i], rows[j])
    return np.array(rows)


def test_small_networks_sort_every_sequence_of_zeros_and_ones():
    for size in range(1, 18):
        bits = (np.arange(2**size) >> np.arange(size)[:, None] & 1).astype(np.int8)
        assert (np.diff(run_network(bits), axis=0) >= 0).all()


def test_every_network_sorts_random_orders(rng):
    for size in range(1, sorting.LONGEST_NETWORK + 1):
        values = rng.random((size, 1000))
        assert_array_equal(run_network(values), np.sort(values, 0))


@given(ROWS)
def test_counts_match_comparisons(values):
    points = np.array([-np.inf, -2, -0.0, 0.0, 1, 3, np.inf])
    below, up_to = counts_around(values, points)
    assert_array_equal(below, (values[:, None] < points[:, None]).sum(-1))
    assert_array_equal(up_to, (values[:, None] <= points[:, None]).sum(-1))


@pytest.mark.parametrize("network", [False, True])
@given(values=ROWS)
def test_pair_distances_match_the_double_sum(network, values):
    expected = np.nansum(np.abs(values[:, None] - values[..., None]), (1, 2)) / 2
    assert_allclose(pair_distance_sum(values, network), expected)
