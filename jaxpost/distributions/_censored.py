"""Censoring: the probability beyond a bound moves onto it."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxpost._numerics.arrays import magnitude
from jaxpost._numerics.special.elementary import reciprocal
from jaxpost.distributions._above import censored
from jaxpost.distributions._base import Distribution, Span
from jaxpost.distributions._bounded import Bounded
from jaxpost.distributions._levels import Levels
from jaxpost.distributions._light_tailed import Tail, fold


class _Cut(NamedTuple):
    """A bound, and the tail of the standard form that lies beyond it as seen from `loc`."""

    side: int
    bound: Array
    holds_loc: Array  # whether loc itself is censored to this bound
    depth: Array
    mass: Array
    tail: Tail


class Censored(Bounded):
    """The distribution of `clip(X, lower, upper)` for X from `base`, any distribution with no point mass.

    Each finite bound is a point mass, and `log_prob` gives its log probability there. The CRPS is
    that of the base, less the integral of its squared tails beyond the bounds. It has a closed form for
    a Normal, Logistic or GEV base, and otherwise comes from quadrature.
    """

    base: Distribution
    lower: Array | float = -math.inf
    upper: Array | float = math.inf
    _has_point_masses = True

    def _is_point_mass(self, y: Array) -> Array:
        lower, upper = self._limits()
        return (y == lower) | (y == upper)

    def _log_prob(self, y: Array) -> Array:
        base, bounds = self._light, self._bounds()
        if not bounds:
            return base._log_prob(y)
        if not self._has_closed_forms:
            return self._general_log_prob(y)
        inward = jnp.zeros_like(y)
        for side, bound in bounds:
            inward = jnp.where(y == bound, side * (base.loc - bound), inward)
        mass = base._unless_point(
            base._standard_log_cdf(inward * reciprocal(base._unit)), jnp.where(inward >= 0, 0, -jnp.inf)
        )
        return jnp.where(
            self._is_point_mass(y), mass, jnp.where(self._contains(y), base._log_prob(y), -jnp.inf)
        )

    def _general_log_prob(self, y: Array) -> Array:
        edge, bounds = lax.stop_gradient(y), self._bounds()
        for _, bound in bounds:
            edge = jnp.where(y == bound, bound, edge)
        below, above = self.base._log_tails(edge)
        result = jnp.where(self._contains(y), self.base._log_prob(y), -jnp.inf)
        for side, bound in bounds:
            result = jnp.where(y == bound, below if side < 0 else above, result)
        return result

    def _levels(self, dtype: Any) -> Levels:
        return self.base._levels(dtype).between(*self._limits())

    def _cdf(self, y: Array) -> Array:
        lower, upper = self._limits()
        return jnp.where(y < lower, 0, jnp.where(y >= upper, 1, self.base._cdf(y)))

    def _cdf_below(self, y: Array) -> Array:
        lower, upper = self._limits()
        return jnp.where(y <= lower, 0, jnp.where(y > upper, 1, self.base._cdf_below(y)))

    def _log_cdf(self, y: Array) -> Array:
        lower, upper = self._limits()
        return jnp.where(y < lower, -jnp.inf, jnp.where(y >= upper, 0, self.base._log_cdf(y)))

    def _quantile(self, q: Array) -> Array:
        return self._clip(self.base._quantile(q))

    def _cuts(self) -> Iterator[_Cut]:
        for side, bound in self._bounds():
            finite = jnp.isfinite(bound)
            bound = jnp.where(finite, bound, self._light.loc)
            z = side * self._light._standardise(bound)
            # At a tie loc counts as inside, so that the two branches are never mixed.
            mass, tail = self._light._tail_mass(fold(z))
            yield _Cut(side, bound, z < 0, fold(z), jnp.where(finite, mass, 0), tail)

    def _anchor(self) -> Array:
        """Where loc is censored to. Moments about it do not cancel."""
        anchor = self._light.loc
        for cut in self._cuts():
            anchor = jnp.where(cut.holds_loc, cut.bound, anchor)
        return anchor

    def _shift(self) -> Array | float:
        return sum(-cut.side * cut.mass * cut.tail.excess for cut in self._cuts())

    def _mean(self) -> Array:
        if not self._has_closed_forms:
            return super()._mean()
        return self._anchor() + self._light.scale * self._shift()

    def _variance(self) -> Array:
        if not self._has_closed_forms:
            return super()._variance()
        base, anchor = self._light, self._anchor()
        kept, lost = base._standard_variance(), jnp.zeros_like(anchor)
        for cut in self._cuts():
            offset = cut.side * (cut.bound - anchor) / base._unit
            beyond = cut.mass * (base._mean_square_excess(cut.depth) + 2 * offset * cut.tail.excess)
            kept = jnp.where(cut.holds_loc, beyond, kept)
            lost += jnp.where(cut.holds_loc, 0, beyond)
        return base.scale**2 * jnp.maximum(kept - lost - self._shift() ** 2, 0)

    def _crps(self, y: Array) -> Array:
        base, inside = self._light, self._nearest(y)
        if not self._has_closed_forms:
            closed = self.base._censored_crps(inside, dict(self._bounds()))
            return super()._crps(y) if closed is None else closed + magnitude(y - inside)
        z = base._standardise(inside)
        mass, tail = base._tail_mass(fold(z))
        excess = mass * tail.excess
        score = jnp.where(z < 0, -z, z) + 2 * excess - base._half_mean_difference
        squares = jnp.zeros_like(score)
        for cut in self._cuts():
            # Measured from the bound, as the base's own score would dwarf that of a nearly sure mass.
            step = cut.side * (cut.bound - inside) * reciprocal(base._unit)
            from_bound = step + 2 * jnp.where(step == 0, -step * mass, excess - cut.mass * cut.tail.excess)
            score = jnp.where(cut.holds_loc, from_bound, score)
            squares += jnp.where(cut.holds_loc, 1, -1) * cut.mass**2 * cut.tail.pair_excess
        spread_out = magnitude(y - inside) + base.scale * (score + squares)
        return base._unless_point(spread_out, magnitude(y - self._mode))

    def _crps_above(self, y: Array, threshold: Array) -> Array:
        bounds = dict(self._bounds())
        if 1 in bounds and not self._has_closed_forms:  # the base's own score may be infinite
            return super()._crps_above(y, threshold)
        return censored(self.base._crps_above, y, threshold, bounds)

    def _span(self, y: Array) -> Span:
        return self._light._span(y, *self._limits())
