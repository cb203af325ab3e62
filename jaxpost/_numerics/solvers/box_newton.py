"""Newton's method for a few bounded parameters of one objective that is costly to evaluate."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpost._numerics.linalg import unrolled

_LONGEST_STEP = 1.5
_MOST_EVALUATIONS = 60
_NEAR = 0.02


class Local(NamedTuple):
    """The objective near one point."""

    value: Array
    gradient: Array
    hessian: Array
    slack: Array
    """The rise in value that rounding can explain."""
    tolerance: Array
    """A Newton step shorter than this, in the Hessian's norm, is the last."""
    details: Any


class BoxSolution(NamedTuple):
    x: Array
    """The best point evaluated."""
    step: Array
    """From there to the minimum, if it has `converged`."""
    local: Local
    free: Array
    """Which parameters no bound holds back."""
    remaining: Array
    """The length of the Newton step in the Hessian's norm."""
    converged: Array


def newton_step(hessian: Array, gradient: Array, free: Array) -> tuple[Array, Array]:
    """A descent step in the free parameters, and whether their Hessian is positive definite."""
    hessian = jnp.where(free[:, None] & free, hessian, jnp.eye(len(free), dtype=hessian.dtype))
    factors = unrolled.factorise(hessian)
    return -unrolled.solve(factors, jnp.where(free, gradient, 0)), factors.definite


def _stretch(step: Array, moved: Array, before: Array, now: Array, decay: Array) -> Array:
    """The factor on a Newton step that is right if the curvature goes on changing exponentially.

    It does so in the log of a range or a variance, where plain steps crawl.
    """
    old, new = ((step[:, None] * hessian * step).sum() for hessian in (before, now))
    seen = jnp.log(old / new) * (step * moved).sum() / (moved**2).sum()
    fall = jnp.clip(jnp.where(jnp.isfinite(seen), seen, (decay * step).sum()), -2, 0.9)
    return jnp.where(jnp.abs(fall) > 1e-3, -jnp.log1p(-fall) / fall, 1)


def minimise(
    evaluate: Callable[[Array], Local],
    start: Array,
    lower: Array,
    upper: Array,
    decay: Array,
    wanted: Array,
    max_steps: int | None = None,
) -> BoxSolution:
    """`decay` is a first guess of how fast the log of the curvature falls along each parameter.

    The search heads for `lower` until the objective is finite. If not `wanted`, nothing is evaluated.
    """

    def advance(state: Any) -> Any:
        best, move, count = state
        x = jnp.clip(best.x + move, lower, upper)
        local = evaluate(x)
        free = ~(((x <= lower) & (local.gradient > 0)) | ((x >= upper) & (local.gradient < 0)))
        step, definite = newton_step(local.hessian, local.gradient, free)
        remaining = jnp.where(definite, jnp.sqrt(jnp.abs((step * local.gradient).sum())), jnp.inf)
        step = step / jnp.maximum(jnp.abs(step).max() / _LONGEST_STEP, 1)
        better = jnp.isfinite(local.value + step.sum()) & (local.value <= best.local.value + best.local.slack)
        onward = step * jnp.where(
            definite, _stretch(step, x - best.x, best.local.hessian, local.hessian, decay), 1
        )
        retreat = jnp.where(jnp.isfinite(best.local.value), (x - best.x) / 3, move - _LONGEST_STEP)
        trial = BoxSolution(x, step, local, free, remaining, remaining < local.tolerance)
        # So near the minimum, only rounding keeps a step from helping.
        stalled = (best.remaining < _NEAR) & ~(better & (remaining < 0.7 * best.remaining))
        best = jax.tree.map(lambda new, old: jnp.where(better & ~stalled, new, old), trial, best)
        best = best._replace(converged=best.converged | stalled)
        return best, jnp.where(better, onward, retreat), count + 1

    evaluate = jax.jit(evaluate)  # so that it is traced once
    blank = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), jax.eval_shape(evaluate, start))
    still, unknown = jnp.zeros_like(start), blank._replace(value=blank.value + jnp.inf)
    first = BoxSolution(
        jnp.clip(start, lower, upper), still, unknown, still > 0, unknown.value, jnp.asarray(False)
    )
    best, _, _ = lax.while_loop(
        lambda state: wanted & ~state[0].converged & (state[2] < (max_steps or _MOST_EVALUATIONS)),
        advance,
        (first, still, 0),
    )
    return best._replace(
        step=jnp.where(best.converged, jnp.clip(best.step, lower - best.x, upper - best.x), 0)
    )
