"""The CRPS, mean and variance by quadrature of the quantile function.

The variable of integration is the log odds of the level. In it a quantile function is smooth whatever
the location, scale and skew, also where the density has a pole, and a heavy tail decays exponentially.
Censoring, truncating and squaring only change the limits, the weights and the values.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpost._numerics.arrays import float_dtype, magnitude
from jaxpost._numerics.special.elementary import log, reciprocal
from jaxpost._numerics.special.quadrature import gauss_legendre, weighted_sum
from jaxpost.distributions._above import at_least
from jaxpost.distributions._guards import at_bound, clip, held_unless

_WIDTH = 2.0  # nodes go evenly in asinh(log odds / width)


class _Precision(NamedTuple):
    bits: int  # a plain quantile function is trusted to the level 1 − 2^−bits
    least: float  # smaller probabilities count as none, so that the slopes of their logs stay finite
    crps_nodes: int
    crps_window: float  # in log odds, to either side of the bulk
    moment_nodes: int
    moment_window: float
    slowest_decay: float  # an integrand that falls more slowly than this is taken to diverge


def _precision(dtype: Any) -> _Precision:
    if dtype == np.float64:
        return _Precision(44, 1e-100, 16, 31.0, 48, 80.0, 1e-3)
    return _Precision(21, 1e-15, 10, 15.0, 24, 20.0, 0.02)


class Levels(NamedTuple):
    """A distribution as a rising function of the level of its innermost, continuous base.

    Positions are the log odds of that level. Probability below `low` or above `high` sits on the ends
    of the support.
    """

    value: Callable[[Array, Array], Array]
    """From the base's probabilities below and above."""
    position: Callable[[Array], Array]
    """Of a value, which may be infinite."""
    low: Array
    high: Array
    reach: float
    """How far out `value` can be trusted."""
    growth: tuple[Any, Any]
    """On each side, the rate at which the log of the value's size grows far out: 1 / tail index."""
    weigh: Callable[[Array], tuple[Array, Array, Array]]
    """The distribution's own probabilities below and above a position, and their rate of change."""
    resolved: Array | bool = True

    def between(self, lower: Array, upper: Array) -> "Levels":
        """With the values kept between two bounds, which may be infinite."""
        low, high = (clip(self.position(bound), self.low, self.high) for bound in (lower, upper))
        return self._replace(value=lambda *level: clip(self.value(*level), lower, upper), low=low, high=high)


def probabilities_at(position: Array) -> tuple[Array, Array]:
    """Below and above, each to full relative accuracy."""
    left = position < 0
    odds = jnp.exp(jnp.where(left, position, -position))
    smaller = odds * reciprocal(1 + odds)
    return jnp.where(left, smaller, 1 - smaller), jnp.where(left, 1 - smaller, smaller)


def _weigh(position: Array) -> tuple[Array, Array, Array]:
    below, above = probabilities_at(position)
    return below, above, below * above


def levels_of(forecast: Any, dtype: Any) -> Levels:
    """For a continuous distribution."""
    precision = _precision(dtype)
    furthest = -math.log(precision.least)

    def position(y: Array) -> Array:
        tails = at_bound(forecast._tails, jnp.asarray(y, dtype), 0, 1)
        below, above = (log(jnp.where(p > precision.least, p, precision.least)) for p in tails)
        return below - above

    reach = furthest - 1 if forecast._has_exact_tails else math.log(2**precision.bits - 1)
    ends = jnp.asarray(-furthest, dtype), jnp.asarray(furthest, dtype)
    return Levels(forecast._quantile_between, position, *ends, reach, forecast._tail_growth(dtype), _weigh)


def measure_growth(forecast: Any, dtype: Any) -> tuple[Array, Array]:
    """`Levels.growth`, from three far quantiles on each side, at levels that have no rounding error."""
    bits = _precision(dtype).bits
    step = bits // 10
    tails = 2.0 ** (step * np.arange(2, -1, -1) - bits)
    levels = jnp.asarray(np.stack([tails, 1 - tails], 1), dtype).reshape(3, 2, *[1] * len(forecast.shape))

    def measure(forecast: Any) -> Array:
        near, middle, far = forecast._quantile(levels)
        return jnp.log((far - middle) / (middle - near)) / (step * math.log(2))

    rate = measure(lax.stop_gradient(forecast))
    heavy = jnp.isfinite(rate) & (rate > 0)
    left, right = jnp.where(heavy, measure(held_unless(heavy, forecast)), jnp.where(rate > 0, jnp.inf, 0))
    return left, right


class _Window:
    """The positions over which to integrate, and what lies beyond them on each side."""

    def __init__(
        self, forecast: Any, dtype: Any, shape: tuple[int, ...], half_width: float, floor: Array | None = None
    ) -> None:
        levels = forecast._levels(dtype)
        self.dtype, zero = dtype, jnp.zeros(shape, dtype)
        self.ends = [jnp.asarray(end, dtype) for end in forecast._support()]
        if floor is not None:
            levels = levels.between(floor, jnp.full((), jnp.inf, dtype))
            self.ends = [at_least(end, floor) for end in self.ends]
        self.levels = levels
        self.middle = clip(clip(zero, levels.low, levels.high), -levels.reach, levels.reach)
        self.origin = lax.stop_gradient(self.middle)
        first = jnp.maximum(self.origin - half_width, -levels.reach)
        last = jnp.minimum(self.origin + half_width, levels.reach)
        self.low, self.high = clip(levels.low, first, last), clip(levels.high, first, last)
        self.is_open = levels.low <= first, levels.high >= last
        masses = levels.weigh(levels.low)[0], levels.weigh(levels.high)[1]
        self.masses = [jnp.where(self.is_open[side], 0, masses[side]) for side in (0, 1)]

    def offsets(self, centre: Array) -> list[Array]:
        """From the centre to each of `masses`."""
        return [jnp.where(jnp.isfinite(end), end, centre) - centre for end in self.ends]

    def remainders(self, of_probability: int, of_value: int) -> tuple[list[Array], list[Array]]:
        """Past each end: the area over the last height, and whether it is infinite, for these powers."""
        areas, diverges = [], []
        for end, growth, is_open in zip(self.ends, self.levels.growth, self.is_open, strict=True):
            decay = of_probability - of_value * jnp.where(jnp.isinf(end), growth, 0).astype(self.dtype)
            slow = decay < _precision(self.dtype).slowest_decay
            areas.append(jnp.where(is_open & ~slow, 1 / jnp.where(slow, 1, decay), 0))
            diverges.append(is_open & slow)
        return areas, diverges

    def integrate(
        self, integrand: Callable[[Array, Array, Array], Array], inner: list[Array], areas: Any, count: int
    ) -> Array:
        """`∫ integrand(value, below, above) d below`, split at the `inner` knots.

        The pieces are on the axis before those of the cases. `areas` are from `remainders`.
        """
        angles = jnp.arcsinh((jnp.stack([self.low, *inner, self.high]) - self.origin) / _WIDTH)
        starts, lengths = angles[:-1], angles[1:] - angles[:-1]
        pieces = np.arange(len(starts)).reshape(-1, *[1] * self.origin.ndim)
        before, after = jnp.where(pieces == 0, areas[0], 0), jnp.where(pieces == len(inner), areas[1], 0)

        def term(node: Array, weight: Array) -> Array:
            grown = jnp.exp(starts + lengths * node)
            position = self.origin + _WIDTH / 2 * (grown - reciprocal(grown))
            share = weight * lengths * _WIDTH / 2 * (grown + reciprocal(grown))
            share += jnp.where(node == 0, before, jnp.where(node == 1, after, 0))
            below, above, rate = self.levels.weigh(position)
            return integrand(self.levels.value(*probabilities_at(position)), below, above) * (rate * share)

        # The remainders are two more nodes of the loop, so that the quantile is compiled once.
        nodes, weights = gauss_legendre(count)
        return weighted_sum(term, (np.append(nodes, [0, 1]), np.append(weights, [0, 0])), self.dtype)


def crps(forecast: Any, y: Array, floor: Array | None = None) -> Array:
    """Twice the quantile score, integrated over the levels. With a floor, that of `max(X, floor)`."""
    dtype = float_dtype(y, *jax.tree.leaves(forecast))
    shape, precision = jnp.broadcast_shapes(jnp.shape(y), forecast.shape), _precision(dtype)
    window = _Window(forecast, dtype, shape, precision.crps_window, floor)
    low, high = window.ends
    inside = jnp.where(y < low, low, jnp.where(y > high, high, y))
    kink = clip(window.levels.position(inside), window.low, window.high)
    early = kink < window.middle
    knots = [jnp.where(early, kink, window.middle), jnp.where(early, window.middle, kink)]
    passed = jnp.stack([jnp.zeros_like(early), early, jnp.ones_like(early)])
    areas, diverges = lax.stop_gradient(window.remainders(2, 1))

    def integrand(value: Array, below: Array, above: Array) -> Array:
        return 2 * jnp.where(passed, above, -below) * (value - inside)

    score = window.integrate(integrand, knots, areas, precision.crps_nodes).sum(0) + magnitude(y - inside)
    to_low, to_high = window.offsets(inside)
    score += window.masses[1] ** 2 * to_high - window.masses[0] ** 2 * to_low
    return jnp.where(window.levels.resolved, jnp.where(diverges[0] | diverges[1], jnp.inf, score), jnp.nan)


def moments(forecast: Any) -> tuple[Array, Array]:
    """The mean and the variance."""
    dtype = forecast._dtype
    precision = _precision(dtype)
    window = _Window(forecast, dtype, forecast.shape, precision.moment_window)
    # Moments about the median do not cancel.
    centre = lax.stop_gradient(window.levels.value(*probabilities_at(window.origin)))
    for end, mass in zip(window.ends, window.masses, strict=True):
        centre = lax.stop_gradient(jnp.where(mass > 0.5, end, centre))

    def about_centre(power: int) -> tuple[Array, list[Array]]:
        areas, diverges = window.remainders(1, power)
        finite = ~(diverges[0] | diverges[1])  # powers of a tail that diverges may overflow
        pieces = window.integrate(
            lambda value, *_: jnp.where(finite, value - centre, 0) ** power,
            [window.middle],
            areas,
            precision.moment_nodes,
        )
        atoms = zip(window.masses, window.offsets(centre), strict=True)
        return pieces.sum(0) + sum(mass * offset**power for mass, offset in atoms), diverges

    (shift, (sinks, rises)), (square, diverges) = about_centre(1), about_centre(2)
    mean = jnp.where(rises, jnp.inf, jnp.where(sinks, -jnp.inf, centre + shift))
    variance = jnp.where(diverges[0] | diverges[1], jnp.inf, square - shift**2)
    defined = window.levels.resolved & ~(sinks & rises)
    return jnp.where(defined, mean, jnp.nan), jnp.where(defined, variance, jnp.nan)
