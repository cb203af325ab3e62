"""A forecast for the square root of a quantity, brought back to the quantity's own units."""

from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpost._numerics.arrays import float_dtype, power
from jaxpost._numerics.special.quadrature import integrate
from jaxpost.distributions._above import at_least, censored
from jaxpost.distributions._base import Distribution, Span
from jaxpost.distributions._censored import Censored
from jaxpost.distributions._ensemble import Ensemble
from jaxpost.distributions._guards import clip
from jaxpost.distributions._levels import Levels, moments
from jaxpost.distributions._light_tailed import LightTailed
from jaxpost.distributions._lognormal import LogNormal

_NODES = 20
_POWER_LAW_NODES = 56


def _root(y: Array) -> Array:
    return power(jnp.where(y > 0, y, 0), 0.5)


def _square(x: Any) -> Array:
    """`max(x, 0)²`. What is not finite passes by, as it would spoil the gradient."""
    finite = jnp.isfinite(x)
    return jnp.where(x <= 0, 0, jnp.where(finite, jnp.where(finite, x, 0) ** 2, x))


def _between(
    span: Span, knots: list[Array], passed: Array, integrand: Callable[[Array, Array], Array]
) -> Array:
    """`∫ integrand(x, gap) d(x²)` from each knot to the next, with these pieces on the first axis.

    The gap is a step from 0 to 1 less the cdf, and `passed` marks the pieces after the step.
    """
    origin, width = lax.stop_gradient((span.origin, span.width))
    angles = jnp.arcsinh((jnp.stack(jnp.broadcast_arrays(*knots, width)[:-1]) - origin) / width)
    starts, lengths = angles[:-1], angles[1:] - angles[:-1]

    def at(node: Array) -> Array:
        sinh = jnp.sinh(starts + lengths * node)
        x = origin + width * sinh
        below, above = span.probabilities(x)
        return integrand(x, jnp.where(passed, above, -below)) * x * jnp.hypot(1, sinh)

    return (
        2
        * width
        * lengths
        * integrate(at, _NODES if span.power_law is None else _POWER_LAW_NODES, angles.dtype)
    )


def _squared_gaps(span: Span, root: Array) -> Array:
    """The part of the CRPS that lies within the span."""
    kink = clip(root, span.low, span.high)
    early = kink < span.middle
    knots = [
        span.low,
        jnp.where(early, kink, span.middle),
        jnp.where(early, span.middle, kink),
        span.high,
    ]
    passed = jnp.stack([jnp.zeros_like(early), early, jnp.ones_like(early)])
    return _between(span, knots, passed, lambda _, gap: gap * gap).sum(0)


def _beyond(span: Span, survival_power: int, x_power: int) -> tuple[Array | float, Array | bool]:
    """`∫ survival^survival_power d(x^x_power)` above the span where that is finite, and where it is."""
    if span.power_law is None:
        return 0.0, True
    centre, index = span.power_law
    rate = survival_power * index - x_power
    finite, distance = rate > 0, jnp.where(span.high > span.low, span.high - centre, 0)
    rate = jnp.where(finite, rate, 1)
    # Multiplied in an order that cannot overflow.
    height = span.probabilities(span.high)[1] ** survival_power
    for _ in range(x_power - 1):
        height *= distance
    return x_power * height * (distance / rate + (x_power - 1) * centre / (rate + 1)), finite


class Squared(Distribution):
    """The distribution of `max(X, 0)²` for X from `base`, a parametric distribution.

    All of the base's probability at or below 0 becomes a point mass at 0. The CRPS, mean and
    variance come from Gauss–Legendre quadrature, split at the obs and at the point masses.
    """

    base: Distribution
    _has_point_masses = True

    def __post_init__(self) -> None:
        if not isinstance(self.base, Distribution) or isinstance(self.base, Ensemble | Squared):
            raise TypeError(
                f"base must be a parametric distribution, not yet squared; got {type(self.base).__name__}"
            )
        super().__post_init__()

    def _pruned(self) -> Self:
        return self._replace(base=self.base._pruned())

    def _valid(self) -> Array:
        return self.base._valid()

    def _support(self) -> tuple[Any, Any]:
        # Python numbers stay as they are, so that an absent bound can still be seen under `jit`.
        low, high = (
            max(x, 0.0) ** 2 if isinstance(x, int | float) else _square(x) for x in self.base._support()
        )
        return low, high

    def _log_prob(self, y: Array) -> Array:
        root = _root(jnp.where(y > 0, y, 1))
        positive = self.base._log_prob(root) - jnp.where(self.base._is_point_mass(root), 0, jnp.log(2 * root))
        return jnp.where(y > 0, positive, jnp.where(y == 0, self.base._log_cdf(jnp.zeros_like(y)), -jnp.inf))

    def _cdf(self, y: Array) -> Array:
        return jnp.where(y < 0, 0, self.base._cdf(_root(y)))

    def _cdf_below(self, y: Array) -> Array:
        return jnp.where(y > 0, self.base._cdf_below(_root(y)), 0)

    def _quantile(self, q: Array) -> Array:
        return _square(self.base._quantile(q))

    @property
    def _closed_form(self) -> Distribution | None:
        return LogNormal(2 * self.base.loc, 2 * self.base.scale) if isinstance(self.base, LogNormal) else None

    def _levels(self, dtype: Any) -> Levels:
        roots = self.base._levels(dtype)
        positive = roots.between(jnp.zeros((), dtype), jnp.full((), jnp.inf, dtype))
        return positive._replace(
            value=lambda *level: positive.value(*level) ** 2,
            position=lambda y: roots.position(_root(y)),
            growth=(0.0, 2 * roots.growth[1]),
        )

    def _moments(self) -> tuple[Array, Array]:
        if not self.base._has_span:
            return moments(self)
        span = self.base._span(jnp.zeros(self.shape, self._dtype))
        # Moments about a value near the bulk of the probability do not cancel.
        early = span.probabilities(span.middle)[1] < 0.25
        centre = jnp.where(early, jnp.where(span.floor < 0.25, 0, span.low), span.middle)

        def integrand(x: Array, gap: Array) -> Array:
            return jnp.stack([gap, 2 * (x - centre) * (x + centre) * gap])

        passed = jnp.stack([early, jnp.ones_like(early)])
        first, second = _between(span, [span.low, span.middle, span.high], passed, integrand).sum(1)
        signed = (span.floor - (centre > 0)) * span.low**2
        (far_first, has_mean), (far_second, has_variance) = _beyond(span, 1, 2), _beyond(span, 1, 4)
        first += signed + far_first
        second += signed * (span.low**2 - 2 * centre**2) + far_second - 2 * centre**2 * far_first
        return jnp.where(has_mean, centre**2 + first, jnp.inf), jnp.where(
            has_variance, second - first**2, jnp.inf
        )

    def _mean(self) -> Array:
        return self._moments()[0] if self._closed_form is None else self._closed_form._mean()

    def _variance(self) -> Array:
        return self._moments()[1] if self._closed_form is None else self._closed_form._variance()

    def _crps(self, y: Array) -> Array:
        if self._closed_form is not None:
            return self._closed_form._crps(y)
        if not self.base._has_span:
            return super()._crps(y)
        y = y + jnp.zeros(self.shape, float_dtype(y, *jax.tree.leaves(self)))
        root = _root(y)
        span = self.base._span(root)
        score = _squared_gaps(span, root)
        start = span.low**2
        before = jnp.where(root <= span.low, clip(y, 0, jnp.inf), start)
        score += (1 - span.floor) ** 2 * before + span.floor**2 * (start - before)
        far, finite = _beyond(span, 2, 2)
        outside = jnp.where(y <= 0, -y, jnp.where(root >= span.high, y - span.high**2, 0))
        return jnp.where(finite, score + far + outside, jnp.inf)

    def _crps_above(self, y: Array, threshold: Array) -> Array:
        if self._closed_form is not None:
            return self._closed_form._crps_above(y, threshold)
        if not self.base._has_span:
            return super()._crps_above(y, threshold)
        base, bounds = self.base, {}
        if isinstance(base, Censored):
            bounds = {side: _square(bound) for side, bound in base._bounds()}
            base = base.base
        above = base._square_crps_above if isinstance(base, LightTailed) else self._above_in_span
        return censored(above, y, threshold, {-1: 0.0} | bounds)

    def _above_in_span(self, y: Array, threshold: Array) -> Array:
        y = y + jnp.zeros(self.shape, y.dtype)
        root, edge = _root(y), _root(threshold)
        span = self.base._span(root)
        low = clip(edge, span.low, span.high)
        score = _squared_gaps(span._replace(low=low, middle=clip(span.middle, low, span.high)), root)
        start, end = at_least(span.low**2, threshold), at_least(span.high**2, threshold)
        before = jnp.where(y < start, y, start)
        score += (1 - span.floor) ** 2 * (before - threshold) + span.floor**2 * (start - before)
        far, finite = _beyond(span, 2, 2)
        return jnp.where(
            finite, score + jnp.where(edge < span.high, far, 0) + (at_least(y, end) - end), jnp.inf
        )
