import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxpost._numerics.solvers import implicit, newton
from tests.numerics.problems import bowl, double_well, rosenbrock, sharp_valley


def minimum(objective, start, data, wanted=True, max_steps=200, lanes=64):
    wanted = jnp.broadcast_to(wanted, start.shape[-1])
    x, converged = newton.minimise(objective, start, data, wanted=wanted, max_steps=max_steps, lanes=lanes)
    return implicit.differentiable(objective, x, data, converged), converged


solve = jax.jit(minimum, static_argnames=("objective", "lanes"))


@pytest.mark.parametrize("lanes", [64, 8])
def test_solves_rosenbrock_beside_broken_and_unwanted_problems(rng, dtype, lanes):
    start, data = rng.uniform(-2, 2, (2, 50)).astype(dtype), rng.uniform(-1, 1, (1, 50)).astype(dtype)
    assert (start[1] - start[0] ** 2 > 0.05).sum() > 5
    data[0, 0], start[0, 1] = np.nan, np.inf
    x, converged = map(np.asarray, solve(rosenbrock, start, data, np.arange(50) != 2, lanes=lanes))
    assert x.dtype == dtype
    assert_array_equal(converged, np.arange(50) > 2)
    assert_array_equal(x[:, [0, 2]], start[:, [0, 2]])
    assert_allclose(x[:, 3:], [data[0, 3:], data[0, 3:] ** 2], atol=30 * newton.tolerance(dtype))


def test_a_maximum_is_never_reported_as_solved():
    x, converged = solve(double_well, np.array([[0, 0.01, -0.01]]), np.full((1, 3), 4.0))
    assert_array_equal(converged, [False, True, True])
    assert_allclose(x, [[0, 2, -2]])


def test_backtracks_where_the_hessian_is_nearly_zero(dtype):
    start = np.array([[0.3, 0.5, -0.7, 9.1]], dtype)
    x, converged = solve(sharp_valley, start, np.zeros_like(start))
    assert_array_equal(converged, True)
    assert_allclose(x, 0, atol=1e-6)


def test_the_step_limit_counts_moves_and_is_reported():
    start = np.array([[1.0, 9.0], [1.0, 9.0]])
    x, converged = solve(bowl, start, np.zeros((2, 2)), max_steps=1)
    assert_array_equal(converged, [True, False])
    assert_allclose(x, [[0, 7], [0, 7]], atol=1e-14)


@pytest.mark.parametrize("outer", [jax.jacfwd, jax.jacrev])
def test_implicit_derivatives_are_exact_and_zero_for_a_failed_problem(outer):
    def total(a):
        return minimum(double_well, jnp.ones((1, 3)), a[None])[0].sum()

    a = np.array([0.5, 3, np.nan])
    first, second = jax.jit(lambda a: (jax.grad(total)(a), outer(jax.grad(total))(a)))(a)
    assert_allclose(first, np.nan_to_num(a**-0.5 / 2))
    assert_allclose(second, np.diag(np.nan_to_num(-(a**-1.5) / 4)))


def test_a_nan_problem_keeps_out_of_a_shared_gradient():
    def objective(x, data):
        return rosenbrock(x, data**3)

    def total(shift):
        return minimum(objective, jnp.zeros((2, 3)), shift + np.array([[0.5, 1, np.nan]]))[0].sum()

    a = np.array([0.5, 1])
    assert_allclose(jax.jit(jax.grad(total))(0.0), (3 * a**2 + 6 * a**5).sum())
