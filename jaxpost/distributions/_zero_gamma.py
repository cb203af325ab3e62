"""A gamma distribution for wet days, and a point mass for dry ones."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxpost._numerics.special import gamma
from jaxpost._numerics.special.elementary import log, log1p, reciprocal, rsqrt
from jaxpost.distributions._above import at_least
from jaxpost.distributions._base import SPAN_FALL, Distribution, Span
from jaxpost.distributions._guards import log_probability, with_ends
from jaxpost.distributions._shifted_gamma import ShiftedGamma


class ZeroGamma(Distribution):
    """0 with probability `1 − p_wet`, and otherwise gamma with mean `wet_mean` and shape `1 / dispersion`.

    The wet amounts have variance `dispersion · wet_mean²`. The CRPS follows from that of the gamma
    distribution (Scheuerer and Möller 2015, doi:10.1214/15-AOAS843).
    """

    p_wet: Array
    wet_mean: Array
    dispersion: Array
    _has_point_masses = True

    def _valid(self) -> Array:
        finite = jnp.isfinite(self.wet_mean) & jnp.isfinite(self.dispersion)
        return finite & (self.p_wet >= 0) & (self.p_wet <= 1) & (self.wet_mean > 0) & (self.dispersion > 0)

    def _support(self) -> tuple[Any, Any]:
        return 0.0, math.inf

    def _end_masses(self) -> tuple[Array, Array]:
        dry = jnp.broadcast_to(1 - jnp.asarray(self.p_wet, self._dtype), self.shape)
        return dry, jnp.zeros_like(dry)

    def _is_point_mass(self, y: Array) -> Array:
        return y == 0

    def _reduce(self, y: Array) -> tuple[Array, Array]:
        """The log of y over the wet mean, or 0 on a dry day, and the gamma's shape."""
        y = jnp.where(y > 0, y, self.wet_mean)
        # The log of the ratio is the more exact, but the ratio can underflow, and its slopes overflow.
        u, exact = log(y) - log(self.wet_mean), jnp.log(lax.stop_gradient(y / self.wet_mean))
        u += lax.stop_gradient(jnp.where(jnp.abs(u) < 1, exact - u, 0))
        return u, reciprocal(jnp.asarray(self.dispersion, u.dtype))

    def _log_prob(self, y: Array) -> Array:
        amount = gamma.log_density(*self._reduce(y)) - jnp.log(jnp.where(y > 0, y, 1))
        certain = self.p_wet >= 1
        dry = jnp.where(certain | (y < 0), -jnp.inf, log1p(-jnp.where(certain, 0, self.p_wet)))
        return jnp.where(y > 0, log_probability(self.p_wet) + amount, dry)

    def _probabilities(self, y: Array) -> tuple[Array, Array]:
        """Below and above y > 0."""
        below, above = gamma.probabilities(*self._reduce(y))
        above *= self.p_wet
        return jnp.where(below < 0.5, 1 - self.p_wet + self.p_wet * below, 1 - above), above

    def _cdf(self, y: Array) -> Array:
        return jnp.where(y > 0, self._probabilities(y)[0], jnp.where(y == 0, 1 - self.p_wet, 0))

    def _cdf_below(self, y: Array) -> Array:
        return jnp.where(y > 0, self._cdf(y), 0)

    def _quantile(self, q: Array) -> Array:
        def inside(q: Array) -> Array:
            wet = q > 1 - self.p_wet
            share = jnp.where(wet, self.p_wet, 1)
            below, above = (jnp.where(wet, mass / share, 0.5) for mass in (q - (1 - self.p_wet), 1 - q))
            u = gamma.quantile(below, above, jnp.asarray(1 / self.dispersion, q.dtype))
            return jnp.where(wet, self.wet_mean * jnp.exp(u), 0)

        return with_ends(q, inside, 0, jnp.where(self.p_wet > 0, jnp.inf, 0))

    def _mean(self) -> Array:
        return self.p_wet * self.wet_mean

    def _variance(self) -> Array:
        return self.p_wet * self.wet_mean**2 * (1 - self.p_wet + self.dispersion)

    def _crps(self, y: Array) -> Array:
        p, mean, (u, shape) = self.p_wet, self.wet_mean, self._reduce(y)
        # E|X − X′| / (2 mean) for wet amounts X and X′.
        gini = jnp.exp(gamma.log_half_step(shape)) * rsqrt(math.pi * shape)
        wet = (1 - p) * (y - p * mean) + p * mean * (gamma.mean_distance(u, shape) - p * gini)
        return jnp.where(y > 0, wet, p * p * mean * (1 - gini) - y)

    def _crps_above(self, y: Array, threshold: Array) -> Array:
        start = at_least(0, threshold)
        wet = ShiftedGamma(
            *jnp.broadcast_arrays(self.wet_mean, self.wet_mean * jnp.sqrt(self.dispersion), start)
        )
        excess = y - start
        squares, area = wet._areas(excess)
        return self.p_wet**2 * squares + jnp.where(excess > 0, excess - 2 * self.p_wet * area, -excess)

    def _span(self, y: Array) -> Span:
        mean, dispersion = lax.stop_gradient((self.wet_mean, self.dispersion))
        left, right = gamma.reach(jnp.zeros_like(y), 1 / dispersion, SPAN_FALL)
        middle = mean * jnp.maximum(1, dispersion / 2)
        low = jnp.maximum(mean * jnp.exp(-left), 1e-6 * middle)
        # With the origin at 0 the nodes go evenly in log x, where the cdf has no singularity.
        return Span(
            self._probabilities,
            low,
            middle,
            mean * jnp.exp(right),
            jnp.zeros_like(low),
            low,
            floor=self.p_wet,
        )
