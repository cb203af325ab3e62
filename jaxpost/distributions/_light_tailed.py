"""What censoring and truncation need to know about the tail of a distribution."""

import math
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxpost._numerics.arrays import magnitude, power
from jaxpost._numerics.special.elementary import log, log1p, reciprocal
from jaxpost.distributions._above import at_least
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
    def _pair_moment(x: Array) -> Array:
        """`∫ (z − x) S(z)² dz / S(x)²` beyond x ≥ 0."""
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

    def _crps_above(self, y: Array, threshold: Array) -> Array:
        start, z = self._standardise(threshold), self._standardise(y)
        (first, edge), (mass, tail) = self._tail_mass(fold(start)), self._tail_mass(fold(z))
        excess, squares = mass * tail.excess, first**2 * edge.pair_excess
        whole = self.scale * (fold(z) + 2 * excess - self._half_mean_difference - squares)
        rise = jnp.where(y > threshold, y - threshold - 2 * self.scale * (first * edge.excess - excess), 0)
        score = jnp.where(start < 0, whole, rise + self.scale * squares)
        return self._unless_point(score, magnitude(y - at_least(self.loc, threshold)))

    def _square_crps_above(self, y: Array, threshold: Array) -> Array:
        """That of the square, for a threshold of 0 or more: the same integral, weighted by twice the root."""
        loc, scale = self.loc, self.scale

        def outwards(value: Array) -> tuple[Array, Array, Array]:
            """The root's side of loc, and the weighted areas of the tail beyond it and of its square."""
            root = power(value, 0.5)
            z = self._standardise(root)
            side, depth = jnp.where(z < 0, -1, 1), fold(z)
            mass, tail = self._tail_mass(depth)
            area = mass * (2 * root * tail.excess + side * scale * self._mean_square_excess(depth))
            squares = 2 * mass**2 * (root * tail.pair_excess + side * scale * self._pair_moment(depth))
            return side, scale * area, scale * squares

        (start, first, squares), (side, area, _) = outwards(threshold), outwards(y)
        whole = side * (y - loc**2 - scale**2 * self._standard_variance()) + 2 * area
        whole -= 2 * loc * scale * self._half_mean_difference + squares
        rise = jnp.where(y > threshold, y - threshold - 2 * (first - area), 0)
        point = at_least(at_least(loc, 0) ** 2, threshold)
        return self._unless_point(jnp.where(start < 0, whole, rise + squares), magnitude(y - point))

    def _span(self, y: Array, lower: Any = 0.0, upper: Any = math.inf) -> Span:
        lower, upper = jnp.where(lower > 0, lower, 0), jnp.where(upper > 0, upper, 0)
        middle = clip(self.loc, lower, upper)
        depth = lax.stop_gradient(fold(self._standardise(middle)))
        steps = self._step_beyond(depth, SPAN_FALL)
        reach = lax.stop_gradient(self.scale) * steps
        low, high = clip(middle - reach, lower, upper), clip(middle + reach, lower, upper)
        return Span(self._probabilities, low, middle, high, middle, self._unit * steps / 8)
