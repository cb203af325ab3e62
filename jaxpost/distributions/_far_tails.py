"""The log probability of a tail that a plain cdf has lost to rounding, from the density."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpost._numerics.special.quadrature import weighted_sum
from jaxpost._numerics.special.series import is_double
from jaxpost.distributions._guards import held_unless, log_probability

# The exp-sinh rule on (0, ∞), which serves tails that fall exponentially or as a power.
_STEPS = np.arange(-26, 27) / 8
_DISTANCES = np.exp(math.pi / 2 * np.sinh(_STEPS))
_WEIGHTS = _DISTANCES * np.cosh(_STEPS) * math.pi / 16


def _log_mass_beyond(forecast: Any, y: Array, side: Array) -> Array:
    low, high = forecast._support()
    end = jnp.where(side < 0, low, high).astype(y.dtype)
    bounded = jnp.isfinite(end)
    closeness = jnp.where(bounded, 1 / jnp.where(bounded, side * (end - y), 1), 0)
    height, slope = jax.jvp(
        lax.stop_gradient(forecast)._log_prob, (lax.stop_gradient(y),), (jnp.ones_like(y),)
    )
    unit = 1 / jnp.maximum(jnp.abs(slope), lax.stop_gradient(closeness))

    def term(distance: Array, weight: Array) -> Array:
        # The squeeze keeps the nodes short of the end of the support.
        squeeze = 1 / (1 + unit * distance * closeness)
        fall = forecast._log_prob(y + side * unit * distance * squeeze) - height
        seen = jnp.abs(fall) < 60
        return weight * squeeze**2 * jnp.where(seen, jnp.exp(jnp.where(seen, fall, 0)), 0)

    return height + jnp.log(unit * weighted_sum(term, (_DISTANCES, _WEIGHTS), y.dtype))


def log_tails(forecast: Any, y: Array) -> tuple[Array, Array]:
    """The logs of the probabilities below and above y."""
    below = forecast._cdf(y)
    y, left = jnp.broadcast_to(y, below.shape).astype(below.dtype), below < 0.5
    smaller, (low, high) = jnp.where(left, below, 1 - below), forecast._support()
    far = (smaller < (1e-8 if is_double(y) else 1e-3)) & (y > low) & (y < high)
    integral = lax.cond(
        far.any(),
        lambda forecast, y: _log_mass_beyond(forecast, y, jnp.where(left, -1, 1).astype(y.dtype)),
        lambda _, y: jnp.zeros_like(y),
        *held_unless(far, (forecast, y)),
    )
    # The cdf is right to rounding, so the integral may refine it but never contradict it.
    far &= jnp.isfinite(integral) & (jnp.abs(jnp.exp(integral) - smaller) < 8 * jnp.finfo(y.dtype).eps)
    outer = jnp.where(far, integral, log_probability(jnp.where(far, 1, smaller)))
    inner = jnp.log1p(-smaller)
    return jnp.where(left, outer, inner), jnp.where(left, inner, outer)
