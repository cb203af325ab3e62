import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxpost._numerics.solvers import bfgs, first_order
from tests.numerics.problems import bowl, rosenbrock, sharp_valley
from tests.support import central_difference

HESSIAN = np.array([[2, 1], [1, 4]])
START, DATA = np.array([[1, -0.5, 0.2], [0.3, 0.1, -1]]), np.array([[0.5, -0.3, 0.8]])
bfgs_steps = jax.jit(bfgs.take_steps, static_argnums=0, static_argnames="steps")


def test_one_bfgs_step_is_a_capped_exact_line_search():
    gradient = HESSIAN @ START
    length = np.minimum((gradient**2).sum(0) / (gradient * (HESSIAN @ gradient)).sum(0), 2 / 6)
    assert_allclose(bfgs_steps(bowl, START, 0 * START, steps=1), START - length * gradient)


def test_bfgs_reaches_the_minimum_beside_a_nan_problem(dtype):
    data = np.array([[0.5, -0.3, np.nan]], dtype)
    x = np.asarray(bfgs_steps(rosenbrock, START.astype(dtype), data, steps=40))
    assert_allclose(x[:, :2], [[0.5, -0.3], [0.25, 0.09]], atol=3 * np.sqrt(np.finfo(dtype).eps))
    assert_array_equal(x[:, 2], START[:, 2].astype(dtype))


def test_a_bfgs_step_never_climbs():
    start = np.array([[0.01, 0.03, 0.1]])
    assert (np.abs(bfgs_steps(sharp_valley, start, 0 * start, steps=1)) < start).all()


def test_bfgs_is_differentiated_through_its_steps():
    function = jax.jit(
        jax.value_and_grad(lambda data: bfgs.take_steps(rosenbrock, START, data, steps=2).sum())
    )
    expected = central_difference(lambda data: function(data)[0], DATA, np.ones_like(DATA))
    assert_allclose(np.sum(function(DATA)[1]), expected, rtol=1e-6)


def test_bfgs_has_a_finite_gradient_at_and_near_the_minimum(dtype):
    start = np.array([[0, 1e-12, 1e-6]] * 2, dtype)
    gradient = jax.jit(jax.grad(lambda data: bfgs.take_steps(bowl, start, data, steps=1).sum()))(0 * start)
    assert np.isfinite(gradient).all()


@pytest.mark.parametrize("optimizer", [optax.lbfgs(), optax.sgd(0.01, momentum=0.9)], ids=["lbfgs", "sgd"])
def test_an_optax_optimiser_solves_the_wanted_problems(optimizer):
    start, data = np.zeros((2, 4)), np.array([[0.5, -0.8, np.nan, 0.5]])
    options = {"wanted": np.arange(4) < 3, "max_steps": 2000, "optimizer": optimizer}
    x, converged = jax.jit(lambda *problem: first_order.minimise(rosenbrock, *problem, **options))(
        start, data
    )
    assert_array_equal(converged, [True, True, False, False])
    assert_allclose(x, [[0.5, -0.8, 0, 0], [0.25, 0.64, 0, 0]], atol=1e-5)


@pytest.mark.parametrize("rate", [1e-4, 10.0], ids=["slow", "diverging"])
def test_an_optax_optimiser_that_fails_says_so(dtype, rate):
    start = START.astype(dtype)
    options = {"wanted": np.ones(3, bool), "max_steps": 500, "optimizer": optax.sgd(rate)}
    x, converged = jax.jit(lambda start: first_order.minimise(bowl, start, 0 * start, **options))(start)
    assert_array_equal(converged, False)
    assert np.isfinite(x).all()


def test_fixed_optax_steps_and_their_derivative_match_the_recurrence():
    def walk(data):
        x = first_order.take_steps(bowl, jnp.asarray(START), data, steps=3, optimizer=optax.sgd(0.1))
        return x.sum(), x

    gradient, x = jax.jit(jax.grad(walk, has_aux=True))(0 * START)
    shrink = np.linalg.matrix_power(np.eye(2) - 0.1 * HESSIAN, 3)
    assert_allclose(x, shrink @ START)
    assert_allclose(gradient, (np.eye(2) - shrink) @ np.ones((2, 3)))


def test_something_that_is_no_optimiser_is_refused():
    with pytest.raises(TypeError, match="optimizer must be an Optax optimiser"):
        first_order.check_solver("adam")
