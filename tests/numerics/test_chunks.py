import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from jaxpost._runtime import chunks
from tests.support import counting_compilations


def weighted_powers(exponent, chunk, weights):
    return (jnp.where(jnp.isnan(chunk), 0, chunk) ** exponent * weights).sum(-1)


def negate(_, chunk):
    return -chunk


def run(values, weights, kernel=weighted_powers, **options):
    return chunks.map_chunks(kernel, 2, values, shape=values.shape[:-1], size=4, shared=(weights,), **options)


@pytest.mark.parametrize("shape", [(), (0,), (3,), (8,), (3, 7)])
def test_every_route_gives_the_unchunked_result(rng, dtype, shape):
    values, weights = rng.random((*shape, 2)).astype(dtype), np.array([1, 3], dtype)
    for result in (
        run(values, weights),
        jax.jit(run)(values, weights),
        jax.jit(lambda: run(values, weights))(),
    ):
        assert (result.shape, result.dtype) == (shape, dtype)
        assert_allclose(result, values**2 @ weights, rtol=4 * np.finfo(dtype).eps)


def test_gradients_reach_the_batch_and_what_it_shares(rng):
    values, weights = rng.normal(size=(11, 2)), np.array([1.0, 3.0])
    gradients = jax.jit(jax.grad(lambda *both: run(*both).sum(), (0, 1)))(values, weights)
    assert_allclose(gradients[0], 2 * values * weights)
    assert_allclose(gradients[1], (values**2).sum(0))


def test_later_stages_and_new_batch_sizes_compile_once():
    stages = weighted_powers, negate
    run(np.ones((5, 2)), np.ones(2), stages)
    with counting_compilations() as compiled:
        run(np.ones((50, 2)), np.ones(2), stages)
        result = run(np.ones((9, 5)), np.ones(5), stages)
    assert_array_equal(result, np.full(9, -5))
    assert len(compiled) == 1


def test_progress_rises_to_one():
    heard = []
    run(np.ones((13, 2)), np.ones(2), progress=heard.append)
    assert heard == [0.25, 0.5, 0.75, 1]


@given(st.integers(1, 10**9))
def test_sizes_are_rounded_within_their_bounds(size):
    assert size <= chunks.round_up(size) <= size * 9 / 8
    below = chunks.power_of_two_below(size)
    assert below.bit_count() == 1
    assert below <= size < 2 * below


def test_every_chunk_is_drawn_under_the_callers_settings():
    def draw(_, keys):
        return jax.vmap(lambda key: jax.random.normal(jax.random.wrap_key_data(key), (3,)))(keys)

    with jax.threefry_partitionable(False):
        keys = chunks.raw_keys(jax.random.key(0), 8)
        np.testing.assert_array_equal(
            chunks.map_chunks(draw, None, keys, shape=(8,), size=2), draw(None, keys)
        )
