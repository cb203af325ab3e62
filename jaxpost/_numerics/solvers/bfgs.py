"""A fixed number of BFGS iterations, differentiable through the steps. The batch is the last axis."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxpost._numerics.arrays import ratio
from jaxpost._numerics.linalg import unrolled
from jaxpost._numerics.solvers import line_search
from jaxpost._numerics.solvers.newton import Expansion, Objective

_MOST_HALVINGS = 30


def _backtrack(objective: Objective, x: Array, step: Array, local: Expansion, data: Any) -> Array:
    """The largest of 1, 1/2, 1/4, ... times the step that descends enough, or 0."""
    x, step, local, data = lax.stop_gradient((x, step, local, data))
    slope = (step * local.gradient).sum(0)

    def halve(carry: tuple[Array, Array, int]) -> tuple[Array, Array, int]:
        fraction, found, count = carry
        fraction = jnp.where(found, fraction, fraction / 2)
        value = objective(x + fraction * step, data).value
        target = line_search.highest_accepted(local.value, fraction, slope, local.value)
        return fraction, value <= target, count + 1

    fraction, found, _ = lax.while_loop(
        lambda carry: ~carry[1].all() & (carry[2] < _MOST_HALVINGS),
        halve,
        (jnp.full_like(slope, 2), jnp.zeros(slope.shape, bool), 0),
    )
    return jnp.where(found, fraction, 0)


def _advance(
    objective: Objective, x: Array, direction: Array, local: Expansion, data: Any, limit: Any
) -> Array:
    """Step to the minimum of the quadratic model along `direction`, but by no more than `limit`."""
    # The ratio's derivative overflows near the optimum unless its terms are scaled to order 1.
    size = lax.stop_gradient(jnp.abs(direction).max(0))
    unit = ratio(direction, size, 0)
    slope = ratio((unit * local.gradient).sum(0), size, 0)
    curvature = (unit * unrolled.apply(local.hessian, unit)).sum(0)
    length = ratio(-slope, jnp.maximum(curvature, -slope / limit), 0)
    step = length * direction
    fraction = _backtrack(objective, x, step, local, data)
    return jnp.where(fraction > 0, x + fraction * step, x)


def take_steps(objective: Objective, start: Array, data: Any, *, steps: int) -> Array:
    """Run `steps` iterations from the identity as inverse Hessian.

    The first is a gradient step, kept below 2 / trace(H), where it cannot magnify an error in
    `start`. Longer ones, repeated day after day, are chaotic: rounding then decides the result.
    """
    local = objective(start, data)
    trace = sum(jnp.abs(local.hessian[i, i]) for i in range(len(start)))
    eps = jnp.finfo(start.dtype).eps
    x = _advance(objective, start, -local.gradient, local, data, 2 / (trace + eps))
    if steps == 1:
        return x

    def iterate(_: int, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        x, last_x, last_gradient, inverse = carry
        local = objective(x, data)
        moved, turned = x - last_x, local.gradient - last_gradient
        agreement = (moved * turned).sum(0)
        weight = ratio(jnp.ones_like(agreement), jnp.where(agreement > eps, agreement, 0), 0)
        projection = unrolled.identity_like(inverse) - weight * moved[:, None] * turned
        inverse = unrolled.sandwich(projection, inverse) + weight * moved[:, None] * moved
        direction = -unrolled.apply(inverse, local.gradient)
        arrived = -(direction * local.gradient).sum(0) < eps
        new_x = _advance(objective, x, jnp.where(arrived, 0, direction), local, data, 100.0)
        return new_x, x, local.gradient, inverse

    first = x, start, local.gradient, unrolled.identity_like(local.hessian)
    return lax.fori_loop(1, steps, iterate, first)[0]
