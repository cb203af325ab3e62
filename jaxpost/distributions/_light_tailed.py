"""What censoring and truncation need to know about the tail of a distribution."""

import math
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxpost._numerics.special.elementary import log, log1p, reciprocal
from jaxpost.distributions._base import SPAN_FALL, Span
from jaxpost.distributions._guards import clip
from jaxpost.distributions._location_scale import LocationScale


class Tail(NamedTuple):
    """The standard form beyond x ≥ 0, in ratios to its survival function S that cannot underflow."""

    hazard: Array  # density / S
    excess: Array  # ∫ S / S
    pair_excess: Array  # ∫ S² / S²


def fold(z: Array) -> Array:
    """|z|, as the right-hand branch at 0, so that all derivatives of a smooth whole are right there."""
    return jnp.where(z < 0, -z, z)


class LightTailed(LocationScale):
    """A location-scale distribution with a log-concave density."""

    _half_mean_difference: ClassVar[float]  # E|Z − Z′| / 2

    @staticmethod
    def _tail(x: Array) -> Tail:
        raise NotImplementedError

    @staticmethod
    def _mean_square_excess(x: Array) -> Array:
        """`E[(Z − x)² | Z > x]` for x ≥ 0."""
        raise NotImplementedError

    @staticmethod
    def _fall(x: Array, step: Array) -> Array:
        """How much lower the log density is at x + step than at x ≥ 0."""
        raise NotImplementedError

    @staticmethod
    def _step_beyond(x: Array, fall: Array | float) -> Array:
        """The step from x ≥ 0 over which the log of the survival function falls by so much."""
        raise NotImplementedError

    def _tail_mass(self, x: Array) -> tuple[Array, Tail]:
        tail = self._tail(x)
        return jnp.exp(self._standard_log_prob(x)) * reciprocal(tail.hazard), tail

    def _standard_log_cdf(self, z: Array) -> Array:
        x = fold(z)
        log_tail = self._standard_log_prob(x) - log(self._tail(x).hazard)
        return jnp.where(z < 0, log_tail, log1p(-jnp.exp(log_tail)))

    def _span(self, y: Array, lower: Any = 0.0, upper: Any = math.inf) -> Span:
        lower, upper = jnp.where(lower > 0, lower, 0), jnp.where(upper > 0, upper, 0)
        middle = clip(self.loc, lower, upper)
        depth = lax.stop_gradient(fold(self._standardise(middle)))
        steps = self._step_beyond(depth, SPAN_FALL)
        reach = lax.stop_gradient(self.scale) * steps
        low, high = clip(middle - reach, lower, upper), clip(middle + reach, lower, upper)
        return Span(self._probabilities, low, middle, high, middle, self._unit * steps / 8)
