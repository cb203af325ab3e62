"""A safeguarded Newton solver for a batch of small problems, with the batch on the last axis.

Each step evaluates the objective once. A problem whose trial point does not descend enough
shortens its step while the others move on, so the batch never waits in a nested line search.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxpost._numerics.linalg import unrolled
from jaxpost._numerics.solvers import line_search

_LONGEST_STEP = 2.0  # in any coordinate; callers standardise their problems
_SHORTEST_FRACTION = 1e-9


class Expansion(NamedTuple):
    """An objective to second order. `fallback` gives a direction where the Hessian is indefinite."""

    value: Float[Array, "*batch"]
    gradient: Float[Array, "p *batch"]
    hessian: Float[Array, "p p *batch"]
    fallback: Float[Array, "p p *batch"]


Objective = Callable[[Array, Any], Expansion]
"""Maps points (p, batch) and a pytree of data, each leaf (..., batch), to their expansion."""


class BatchSolution(NamedTuple):
    x: Float[Array, "p *batch"]
    converged: Bool[Array, "*batch"]


class _State(NamedTuple):
    x: Array
    value: Array
    direction: Array
    slope: Array
    fraction: Array
    steps: Array
    running: Array
    converged: Array


def tolerance(dtype: Any) -> float:
    """The squared Newton decrement, for an objective of order 1, at which a problem is solved.

    The last step is still taken, so the error that remains is of the order of this number.
    """
    return 1e-10 if jnp.finfo(dtype).bits == 64 else 1e-6


def descent(local: Expansion) -> tuple[Array, Array, Array]:
    """A descent direction, the slope along it, and whether it is Newton's own."""
    definite = unrolled.factorise(local.hessian).definite
    factors = unrolled.factorise(jnp.where(definite, local.hessian, local.fallback))
    direction = -unrolled.solve(factors, local.gradient)
    return direction, (direction * local.gradient).sum(0), definite


def _step(objective: Objective, state: _State, data: Any, max_steps: int) -> _State:
    trial = state.x + state.fraction * state.direction
    local = objective(trial, data)
    direction, slope, definite = descent(local)

    target = line_search.highest_accepted(state.value, state.fraction, state.slope, local.value)
    accepted = state.running & (local.value <= target) & jnp.isfinite(local.value + slope)
    solved = accepted & definite & (-slope < tolerance(trial.dtype))

    longest = line_search.first_fraction(direction, _LONGEST_STEP)
    fraction = jnp.where(accepted, longest, line_search.SHORTENING * state.fraction)
    steps = state.steps + state.running
    # Relative to the first trial: where the objective is nearly flat, that is itself a tiny fraction.
    shortest = _SHORTEST_FRACTION * line_search.first_fraction(state.direction, _LONGEST_STEP)
    stalled = ~accepted & (fraction <= shortest)
    return _State(
        x=jnp.where(solved, trial + longest * direction, jnp.where(accepted, trial, state.x)),
        value=jnp.where(accepted, local.value, state.value),
        direction=jnp.where(accepted, direction, state.direction),
        slope=jnp.where(accepted, slope, state.slope),
        fraction=fraction,
        steps=steps,
        running=state.running & ~solved & ~stalled & (steps <= max_steps),
        converged=state.converged | solved,
    )


def minimise(
    objective: Objective,
    start: Float[Array, "p batch"],
    data: Any,
    *,
    wanted: Bool[Array, " batch"],
    max_steps: int,
    lanes: int,
) -> BatchSolution:
    """Solve the `wanted` problems, `lanes` at a time. The others stay at their start.

    The result carries no gradient; `implicit.differentiable` gives it one.
    """
    start, data = lax.stop_gradient((start, data))
    size = start.shape[-1]
    zero = jnp.zeros(size, start.dtype)
    state = _State(
        x=start,
        value=zero + jnp.inf,
        direction=jnp.zeros_like(start),
        slope=zero,
        fraction=zero,
        steps=jnp.zeros(size, jnp.int32),
        running=wanted,
        converged=jnp.zeros(size, bool),
    )

    def advance(state: _State, data: Any, stragglers: Array | int) -> _State:
        return lax.while_loop(
            lambda state: state.running.sum() > stragglers,
            lambda state: _step(objective, state, data, max_steps),
            state,
        )

    # The queue is one array, as a gather and a scatter for each field would be slow to compile.
    def pack(state: _State) -> Array:
        return jnp.concatenate([jnp.atleast_2d(field).astype(start.dtype) for field in state])

    def unpack(queue: Array) -> _State:
        parts = jnp.split(queue, np.cumsum([field.size // size for field in state])[:-1])
        return _State(
            *(
                (part if like.ndim > 1 else part[0]).astype(like.dtype)
                for part, like in zip(parts, state, strict=True)
            )
        )

    def advance_some(queue: Array) -> Array:
        # Slow problems go back into the queue, so that they do not hold a whole set of lanes.
        running = unpack(queue).running.astype(jnp.float32)
        _, chosen = lax.top_k(running, lanes)
        some, their_data = jax.tree.map(lambda leaf: jnp.take(leaf, chosen, -1, mode="clip"), (queue, data))
        done = advance(unpack(some), their_data, jnp.where(running.sum() > lanes, lanes // 4, 0))
        return queue.at[:, chosen].set(pack(done), mode="promise_in_bounds", unique_indices=True)

    if size <= lanes:
        state = advance(state, data, 0)
    else:
        state = unpack(lax.while_loop(lambda queue: unpack(queue).running.any(), advance_some, pack(state)))
    return BatchSolution(state.x, state.converged)
