"""A gamma distribution, shifted left and censored at 0."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpost._numerics.arrays import as_floats
from jaxpost._numerics.special import gamma
from jaxpost._numerics.special.elementary import log, reciprocal, rsqrt
from jaxpost.distributions._above import at_least
from jaxpost.distributions._base import SPAN_FALL, Distribution, Span
from jaxpost.distributions._guards import clip, with_ends


class ShiftedGamma(Distribution):
    """The distribution of `max(X − shift, 0)`, where X is gamma with mean `gamma_mean` and sd `gamma_sd`.

    One curve gives both the chance of a dry day, `P(X ≤ shift)`, and the amounts. `log_prob` gives the
    log of that chance at 0. The CRPS has a closed form (Scheuerer and Hamill 2015).

    Args:
        gamma_mean: The mean of X, which must be positive.
        gamma_sd: The standard deviation of X, which must be positive. The shape of X is
            `(gamma_mean / gamma_sd)²`.
        shift: How far X is moved to the left: 0 or more.

    Example:
        >>> print(f"{jp.distributions.ShiftedGamma(2.0, 2.0, 1.0).cdf(0.0):.3f}")
        0.393
    """

    gamma_mean: Array
    gamma_sd: Array
    shift: Array
    _has_point_masses = True

    def _valid(self) -> Array:
        finite = jnp.isfinite(self.gamma_mean) & jnp.isfinite(self.gamma_sd) & jnp.isfinite(self.shift)
        return finite & (self.gamma_mean > 0) & (self.gamma_sd > 0) & (self.shift >= 0)

    def _support(self) -> tuple[Any, Any]:
        return 0.0, math.inf

    def _is_point_mass(self, y: Array) -> Array:
        return y == 0

    def _reduce(self, y: Any) -> tuple[Array, Array, Array]:
        """For X at `max(y, 0) + shift`: the log of X over its mean, the shape, and whether X is positive."""
        y, mean, sd, shift = as_floats(y, *jax.tree.leaves(self))
        x = jnp.where(y > 0, y, 0) + shift
        positive = x > 0
        x = jnp.where(positive, x, mean)
        # The log of the ratio is the more exact, but the ratio can underflow, and its slopes overflow.
        u, exact = log(x) - log(mean), jnp.log(lax.stop_gradient(x / mean))
        u += lax.stop_gradient(jnp.where(jnp.abs(u) < 1, exact - u, 0))
        return u, (mean * reciprocal(sd)) ** 2, positive

    def _probabilities(self, y: Any) -> tuple[Array, Array]:
        """At or below y ≥ 0, and above it."""
        u, shape, positive = self._reduce(y)
        below, above = gamma.probabilities(u, shape)
        return jnp.where(positive, below, 0), jnp.where(positive, above, 1)

    def _log_cdf(self, y: Array) -> Array:
        u, shape, positive = self._reduce(y)
        return jnp.where(positive & (y >= 0), gamma.log_cdf(u, shape), -jnp.inf)

    def _log_prob(self, y: Array) -> Array:
        u, shape, positive = self._reduce(y)
        amount = gamma.log_density(u, shape) - u - log(jnp.asarray(self.gamma_mean, u.dtype))
        return jnp.where(y > 0, amount, jnp.where(positive & (y == 0), gamma.log_cdf(u, shape), -jnp.inf))

    def _cdf(self, y: Array) -> Array:
        return jnp.where(y < 0, 0, self._probabilities(y)[0])

    def _cdf_below(self, y: Array) -> Array:
        return jnp.where(y > 0, self._cdf(y), 0)

    def _quantile(self, q: Array) -> Array:
        def inside(q: Array) -> Array:
            amount = self.gamma_mean * jnp.exp(gamma.quantile(q, 1 - q, self._reduce(q)[1])) - self.shift
            return jnp.where(amount > 0, amount, 0)

        return with_ends(q, inside, 0, jnp.inf)

    def _beyond(self, y: Any) -> tuple[Array, Array, Array]:
        """For y ≥ 0: the probability above y, `E[X − mean; Y > y]`, and `E[max(Y − y, 0)]`."""
        u, shape, positive = self._reduce(y)
        above = self._probabilities(y)[1]
        lift = jnp.where(
            positive, self.gamma_mean * jnp.exp(gamma.log_density(u, shape)) * reciprocal(shape), 0
        )
        return above, lift, (self.gamma_mean - self.shift - y) * above + lift

    def _mean(self) -> Array:
        return self._beyond(0.0)[2]

    def _variance(self) -> Array:
        wet, lift, mean = self._beyond(0.0)
        shortfall = (self.gamma_mean - self.shift) * self._probabilities(0.0)[0] - lift
        return self.gamma_sd**2 * (wet + lift / self.gamma_mean) + mean * shortfall

    def _areas(self, y: Array) -> tuple[Array, Array]:
        """That of the squared probability above each amount, and that of the probability itself up to y."""
        zero = jnp.zeros((), as_floats(y, *jax.tree.leaves(self))[0].dtype)
        (u, shape, positive), (wet, lift, mean) = self._reduce(zero), self._beyond(zero)
        # E|X − X′| / (2 mean), and the share of it that lies above the shift.
        gini = jnp.exp(gamma.log_half_step(shape)) * rsqrt(math.pi * shape)
        share = jnp.where(positive, gamma.probabilities(u, 2 * shape)[1], 1)
        if_dry = wet * (mean + lift) - self.gamma_mean * gini * share
        return if_dry, mean - self._beyond(jnp.where(y > 0, y, 0))[2]

    def _crps(self, y: Array) -> Array:
        if_dry, area = self._areas(y)
        return if_dry + jnp.where(y > 0, y - 2 * area, -y)

    def _crps_above(self, y: Array, threshold: Array) -> Array:
        # What lies above the threshold is the same gamma, shifted further.
        start = at_least(0, threshold)
        return self._replace(shift=self.shift + start)._crps(y - start)

    def _span(self, y: Array) -> Span:
        fixed, zero = lax.stop_gradient(self), jnp.zeros_like(y)
        mean, shift, (u, shape, _) = fixed.gamma_mean, fixed.shift, fixed._reduce(zero)
        left, right = (
            gamma.reach(zero, shape, SPAN_FALL)[0],
            gamma.reach(jnp.maximum(u, 0), shape, SPAN_FALL)[1],
        )
        typical = mean * jnp.maximum(1, 0.5 / shape)
        start = jnp.maximum(jnp.maximum(mean * jnp.exp(-left), 1e-6 * typical), shift)
        low, high = start - shift, jnp.maximum(mean, shift) * jnp.exp(right) - shift
        # With the origin at −shift the nodes go evenly in log X, where the cdf has no singularity.
        return Span(
            self._probabilities,
            low,
            clip(typical - shift, low, high),
            high,
            -shift,
            start,
            floor=self._probabilities(low / 2)[1],
        )
