"""Limited-memory BFGS that starts from a known approximation to the Hessian.

It evaluates the objective in one place, so a large one compiles once.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpost._numerics.linalg.dense import dot
from jaxpost._numerics.solvers import line_search

_MEMORY = 8
_REDUCTION = 1e-3
_MOST_EVALUATIONS = 20
_LONGEST_STEP = 3.0  # in any coordinate; callers standardise their problems


class Descent(NamedTuple):
    x: Array
    value: Array
    gradient: Array
    direction: Array
    decrement: Array
    """Twice the gain that the next step promises."""
    first_decrement: Array
    fraction: Array
    moves: Array
    """(memory, p), latest first. Unused rows are 0."""
    changes: Array
    """Those of the gradient."""
    evaluations: Array

    @property
    def stuck(self) -> Array:
        return ~(self.fraction > 1e-12)


def _direction(
    gradient: Array, moves: Array, changes: Array, precondition: Callable[[Array], Array]
) -> Array:
    def back(vector: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
        share = dot(pair[0], vector)
        return vector - share * pair[1], share

    def forth(vector: Array, item: tuple[Array, Array, Array]) -> tuple[Array, None]:
        move, change, share = item
        return vector + (share - dot(change, vector)) * move, None

    vector, shares = lax.scan(back, gradient, (moves, changes))
    return -lax.scan(forth, precondition(vector), (moves, changes, shares), reverse=True)[0]


def descend(
    objective: Callable[[Array], tuple[Array, Array]],
    precondition: Callable[[Array], Array],
    start: Array,
    total: Array,
    tolerance: Array,
) -> Descent:
    """Take a few steps: until the decrement is below `tolerance`, or has fallen a thousandfold.

    `objective` gives the value and gradient of a sum of about `total` terms of order 1.
    """

    def step(state: Descent) -> Descent:
        x = state.x + state.fraction * state.direction
        value, gradient = objective(x)
        target = line_search.highest_accepted(state.value, state.fraction, -state.decrement, value, total)
        pair = x - state.x, gradient - state.gradient
        curvature = dot(*pair)
        moves, changes = (
            jnp.where(curvature > 0, jnp.concatenate([new[None] * lax.rsqrt(curvature), old[:-1]]), old)
            for new, old in zip(pair, (state.moves, state.changes), strict=True)
        )
        direction = _direction(gradient, moves, changes, precondition)
        decrement = -dot(direction, gradient)
        first = jnp.where(state.evaluations == 0, decrement, state.first_decrement)
        fraction = line_search.first_fraction(direction, _LONGEST_STEP)
        moved = Descent(
            x, value, gradient, direction, decrement, first, fraction, moves, changes, state.evaluations
        )
        # A start that is not finite has no step to shorten.
        shorter = state._replace(
            fraction=jnp.where(state.evaluations == 0, 0, line_search.SHORTENING * state.fraction)
        )
        accepted = (value <= target) & jnp.isfinite(value + decrement)
        new = jax.tree.map(functools.partial(jnp.where, accepted), moved, shorter)
        return new._replace(evaluations=state.evaluations + 1)

    def unfinished(state: Descent) -> Array:
        steep = state.decrement > jnp.maximum(tolerance, _REDUCTION * state.first_decrement)
        return (state.evaluations == 0) | (steep & ~state.stuck & (state.evaluations < _MOST_EVALUATIONS))

    zeros, memory = jnp.zeros_like(start), jnp.zeros((_MEMORY, len(start)), start.dtype)
    zero = zeros[0]
    first = Descent(
        start, zero + jnp.inf, zeros, zeros, zero, zero + jnp.inf, zero + 1, memory, memory, jnp.int32(0)
    )
    return lax.while_loop(unfinished, step, first)
