"""The backtracking line search that the solvers share: when to accept a trial step, and how to shorten it."""

from typing import Any

import jax.numpy as jnp
from jax import Array

SHORTENING = 0.3
"""The factor on a step that was refused."""
_SUFFICIENT_DECREASE = 1e-4


def highest_accepted(before: Array, fraction: Array, slope: Array, value: Array, terms: Any = 1) -> Array:
    """The highest value at which a trial point still descends enough, by Armijo's rule.

    The trial is `fraction` of a step along which the objective had the value `before` and the `slope`.
    Rounding is allowed for, as in a sum of so many `terms` of order 1 that comes to `value`.
    """
    rounding = 16 * jnp.finfo(value.dtype).eps * (terms + jnp.abs(value))
    return before + _SUFFICIENT_DECREASE * fraction * slope + rounding


def first_fraction(direction: Array, longest: float) -> Array:
    """The share of a step (p, ...) that moves no coordinate by more than `longest`."""
    return jnp.minimum(1, longest / jnp.abs(direction).max(0))
