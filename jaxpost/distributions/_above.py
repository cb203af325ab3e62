"""Ways to `∫ (F(x) − 1{y ≤ x})² dx` from a threshold upwards, which several distributions share.

The obs y is at or above the threshold throughout, and both are finite. Where the two are equal, y is
the threshold itself, and moves with it.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array


def at_least(value: Any, floor: Any) -> Array:
    """The maximum. A missing value stays so, and at a tie the floor gets the whole gradient."""
    return jnp.where(value <= floor, floor, value)


def from_tail(
    crps: Callable[[Array], Array], y: Array, threshold: Array, is_low: Array, tail: Array
) -> Array:
    """From the CRPS and `tail`: the area of F² below the threshold where that `is_low`, and elsewhere
    the area of (1 − F)² above it. So a small result is never the difference of large ones."""
    whole = crps(y)
    return jnp.where(is_low, whole - tail, jnp.where(y > threshold, whole - crps(threshold), 0) + tail)


def censored(
    above: Callable[[Array, Array], Array], y: Array, threshold: Array, bounds: dict[int, Any]
) -> Array:
    """From `above(y, threshold)` before censoring. The keys of the bounds are −1 (lower) and 1."""
    start = at_least(bounds[-1], threshold) if -1 in bounds else threshold
    inside = at_least(y, start)
    if 1 not in bounds:
        return above(inside, start) + (inside - y)
    finite = jnp.isfinite(bounds[1])
    end = at_least(jnp.where(finite, bounds[1], start), start)
    kept = jnp.where(finite & (inside > end), end, inside)
    score = above(kept, start) - jnp.where(finite, above(end, end), 0)
    return jnp.where(finite & ((end == start) | (score < 0)), 0, score) + (inside - y) + (inside - kept)
