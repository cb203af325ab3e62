"""Truncation: the probability beyond the bounds is dropped, and the rest scaled up."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpost._numerics.arrays import float_dtype, magnitude
from jaxpost._numerics.special.elementary import log, reciprocal
from jaxpost.distributions import _truncated_general as general
from jaxpost.distributions._above import at_least
from jaxpost.distributions._base import Distribution, Span
from jaxpost.distributions._bounded import Bounded
from jaxpost.distributions._guards import log_probability, with_ends
from jaxpost.distributions._levels import Levels
from jaxpost.distributions._light_tailed import fold
from jaxpost.distributions._truncated_forms import ClosedForm, NarrowForm

_NARROW = 0.5  # the width, times the hazard at the mode, below which the closed form loses digits


class _Frame:
    """The standard form of a truncated distribution, and the way between it and the user's units."""

    def __init__(self, forecast: "Truncated", *values: Array) -> None:
        base, bounds = forecast._light, dict(forecast._bounds())
        dtype = float_dtype(*values, *jax.tree.leaves(forecast))
        loc, self.unit = jnp.asarray(base.loc, dtype), jnp.asarray(base._unit, dtype)
        near, far = forecast._support()
        self.turn: Any = -1 if list(bounds) == [1] else 1
        if len(bounds) == 2:
            turned = far - loc < loc - near
            self.turn = jnp.where(turned, -1, 1)
            near, far = jnp.where(turned, far, near), jnp.where(turned, near, far)
        elif self.turn < 0:
            near, far = far, near
        finite = jnp.isfinite(near), jnp.isfinite(far)
        near = jnp.where(finite[0], near, loc)
        start = self.turn * (near - loc) * reciprocal(self.unit)
        self.mode = jnp.where(start > 0, near, loc)
        self.narrow = None
        if len(bounds) < 2:
            self.closed = ClosedForm(base, start, None, finite)
            return
        far = jnp.where(finite[1], far, self.mode)
        width = self.turn * (far - near) * reciprocal(self.unit)
        one_sided = ClosedForm(base, start, None, finite)
        self.is_narrow = finite[1] & (width * one_sided.hazard < _NARROW)
        # Each form gets a harmless interval in the cases that the other serves.
        self.closed = ClosedForm(base, start, self.position(far), (finite[0], finite[1] & ~self.is_narrow))
        depth, offset = (jnp.where(self.is_narrow, x, 0) for x in (one_sided.depth, one_sided.start))
        self.narrow = NarrowForm(base, depth, offset, jnp.where(self.is_narrow, width, 1))

    def position(self, y: Array) -> Array:
        return self.turn * (y - self.mode) * reciprocal(self.unit)

    def value(self, t: Array) -> Array:
        return self.mode + self.turn * self.unit * t

    def ordered(self, first: Array, second: Array) -> tuple[Array, Array]:
        """From (below, above) to (left, right), or back."""
        return jnp.where(self.turn < 0, second, first), jnp.where(self.turn < 0, first, second)

    def call(self, method: str, *values: Array) -> Any:
        closed = getattr(self.closed, method)(*values)
        if self.narrow is None:
            return closed
        narrow = getattr(self.narrow, method)(*(jnp.where(self.is_narrow, value, 0.5) for value in values))
        return jax.tree.map(lambda *both: jnp.where(self.is_narrow, *both), narrow, closed)


class Truncated(Bounded):
    """The distribution of X from `base`, which has no point mass, given that `lower ≤ X ≤ upper`.

    The base's parameters are those before truncation. For the CRPS of a Normal or a Logistic see
    Jordan, Krüger and Lerch (2019), doi:10.18637/jss.v090.i12; it is rearranged here to hold far into
    the tail. For any other base it comes from quadrature.
    """

    base: Distribution
    lower: Array | float = -math.inf
    upper: Array | float = math.inf

    def _valid(self) -> Array:
        if self._has_closed_forms:
            return super()._valid()
        low, high = self._support()
        return super()._valid() & (low < high)

    def _levels(self, dtype: Any) -> Levels:
        return super()._levels(dtype) if self._has_closed_forms else general.levels(self, dtype)

    def _log_prob(self, y: Array) -> Array:
        if not self._has_closed_forms:
            return general.log_prob(self, y)
        frame, inside = _Frame(self, y), self._contains(y)
        density = frame.call("log_prob", frame.position(jnp.where(inside, y, frame.mode))) - log(frame.unit)
        point = jnp.where(y == self._mode, jnp.inf, -jnp.inf)
        return self._light._unless_point(jnp.where(inside, density, -jnp.inf), point)

    def _probabilities(self, y: Array) -> tuple[Array, Array]:
        frame = _Frame(self, y)
        return frame.ordered(*frame.call("probabilities", frame.position(self._nearest(y))))

    def _cdf(self, y: Array) -> Array:
        if not self._has_closed_forms:
            return jnp.exp(general.log_cdf(self, y))
        lower, upper = self._support()
        inside = self._probabilities(y)[0]
        inside += lax.stop_gradient(jnp.clip(inside, 0, 1) - inside)  # rounding, next to a bound
        return self._light._unless_point(
            jnp.where(y <= lower, 0, jnp.where(y >= upper, 1, inside)), y >= self._mode
        )

    def _cdf_below(self, y: Array) -> Array:
        if not self._has_closed_forms:
            return self._cdf(y)
        return self._light._unless_point(self._cdf(y), y > self._mode)

    def _log_cdf(self, y: Array) -> Array:
        if not self._has_closed_forms:
            return general.log_cdf(self, y)
        base, cdf, lower = self._light, self._cdf(y), self._support()[0]
        # Where the cdf underflows it is the density over the hazard, less what the bound cuts off.
        far = (cdf < 1e-20) & (y > lower) & (y < base.loc) & (base.scale > 0)
        cut = far & jnp.isfinite(lower)
        depth, step = fold(base._standardise(y)), jnp.where(cut, y - lower, 1) / base._unit
        hazard = base._tail(depth).hazard
        lost = jnp.exp(-base._fall(depth, step)) * hazard / base._tail(depth + step).hazard
        in_tail = (
            self._log_prob(y) + jnp.log(base._unit / hazard) + log_probability(1 - jnp.where(cut, lost, 0))
        )
        return jnp.where(far, in_tail, log_probability(jnp.where(far, 1, cdf)))

    def _quantile(self, q: Array) -> Array:
        if not self._has_closed_forms:
            return general.quantile(self, q)
        frame = _Frame(self, q)

        def inside(q: Array) -> Array:
            value = self._clip(frame.value(frame.call("quantile", *frame.ordered(q, 1 - q))))
            return self._light._unless_point(value, self._mode)

        return with_ends(q, inside, *(self._light._unless_point(end, self._mode) for end in self._support()))

    def _mean(self) -> Array:
        if not self._has_closed_forms:
            return super()._mean()
        frame = _Frame(self)
        return self._light._unless_point(frame.value(frame.call("mean")), self._mode)

    def _variance(self) -> Array:
        if not self._has_closed_forms:
            return super()._variance()
        return self._light.scale**2 * _Frame(self).call("variance")

    def _crps(self, y: Array) -> Array:
        if not self._has_closed_forms:
            return super()._crps(y)
        frame, nearest = _Frame(self, y), self._nearest(y)
        score = magnitude(y - nearest) + frame.unit * frame.call("crps", frame.position(nearest))
        return self._light._unless_point(score, magnitude(y - self._mode))

    def _crps_above(self, y: Array, threshold: Array) -> Array:
        if not self._has_closed_forms:
            return super()._crps_above(y, threshold)
        lower, upper = self._limits()
        is_inside = threshold < upper
        # Past the upper bound any interval will do, as its share is 0.
        start = at_least(
            lower, jnp.where(is_inside, threshold, jnp.minimum(upper, threshold) - self._light._unit)
        )
        share = self._light._unless_point(self._probabilities(start)[1], self._mode > start)
        share = jnp.where(is_inside, jnp.where(threshold <= lower, 1, share), 0)
        inside = at_least(y, start)
        # A share of the probability follows the same law, truncated at the start.
        crps = self._replace(lower=start)._crps
        least = crps(start)
        rise = (1 - share) * (inside - start) + share * (crps(inside) - least)
        score = jnp.where(inside > start, rise, 0) + share**2 * least + (inside - y)
        return jnp.where(is_inside, score, y - threshold)

    def _span(self, y: Array) -> Span:
        return self._light._span(y, *self._support())._replace(probabilities=self._probabilities)
