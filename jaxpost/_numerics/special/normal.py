"""The far tail of the standard normal distribution."""

import math

from jax import Array

from jaxpost._numerics.special.series import decaying


def _mean_excess(x: float) -> float:
    if x < 1:
        return math.sqrt(2 / math.pi) * math.exp(-x * x / 2) / math.erfc(x / math.sqrt(2)) - x
    fraction = 0.0
    for k in range(600, 0, -1):  # Laplace's continued fraction
        fraction = k / (x + fraction)
    return fraction


def mean_excess(x: Array, order: int = 0) -> Array:
    """`E[Z − x | Z > x]` for x ≥ 0, or a derivative. As hazard minus x it would cancel in the tail."""
    return decaying(_mean_excess, order, x)
