"""A gamma distribution for wet days, and a point mass for dry ones."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxpost._numerics import special_gamma
from jaxpost.distributions._base import (
    SPAN_FALL,
    Distribution,
    Span,
    distribution,
    log_probability,
    with_ends,
)


@distribution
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

    def _is_point_mass(self, y: Array) -> Array:
        return y == 0

    def _reduce(self, y: Array) -> tuple[Array, Array]:
        """The log of y over the wet mean, or 0 on a dry day, and the gamma's shape."""
        u = jnp.log(jnp.where(y > 0, y, self.wet_mean) / self.wet_mean)
        return u, jnp.asarray(1 / self.dispersion, u.dtype)

    def _log_prob(self, y: Array) -> Array:
        amount = special_gamma.log_density(*self._reduce(y)) - jnp.log(jnp.where(y > 0, y, 1))
        certain = self.p_wet >= 1
        dry = jnp.where(certain | (y < 0), -jnp.inf, jnp.log1p(-jnp.where(certain, 0, self.p_wet)))
        return jnp.where(y > 0, log_probability(self.p_wet) + amount, dry)

    def _cdf(self, y: Array) -> Array:
        below = jnp.where(y > 0, special_gamma.probabilities(*self._reduce(y))[0], 0)
        return jnp.where(y < 0, 0, 1 - self.p_wet + self.p_wet * below)

    def _cdf_below(self, y: Array) -> Array:
        return jnp.where(y > 0, self._cdf(y), 0)

    def _quantile(self, q: Array) -> Array:
        def inside(q: Array) -> Array:
            wet = q > 1 - self.p_wet
            share = jnp.where(wet, self.p_wet, 1)
            below, above = (jnp.where(wet, mass / share, 0.5) for mass in (q - (1 - self.p_wet), 1 - q))
            u = special_gamma.quantile(below, above, jnp.asarray(1 / self.dispersion, q.dtype))
            return jnp.where(wet, self.wet_mean * jnp.exp(u), 0)

        return with_ends(q, inside, 0, jnp.where(self.p_wet > 0, jnp.inf, 0))

    def _mean(self) -> Array:
        return self.p_wet * self.wet_mean

    def _variance(self) -> Array:
        return self.p_wet * self.wet_mean**2 * (1 - self.p_wet + self.dispersion)

    def _crps(self, y: Array) -> Array:
        p, mean, (u, shape) = self.p_wet, self.wet_mean, self._reduce(y)
        # For wet amounts X and X′: E|X − X′| / (2 mean), and E|X − y|.
        gini = jnp.exp(special_gamma.log_half_step(shape)) * lax.rsqrt(math.pi * shape)
        distance = (y - mean) * (2 * special_gamma.probabilities(u, shape)[0] - 1)
        distance += 2 * mean * self.dispersion * jnp.exp(special_gamma.log_density(u, shape))
        wet = (1 - p) * (y - p * mean) + p * (distance - p * mean * gini)
        return jnp.where(y > 0, wet, p * p * mean * (1 - gini) - y)

    def _span(self, y: Array) -> Span:
        def survival(x: Array) -> Array:
            return self.p_wet * special_gamma.probabilities(*self._reduce(x))[1]

        mean, dispersion = lax.stop_gradient((self.wet_mean, self.dispersion))
        left, right = special_gamma.reach(jnp.zeros_like(y), 1 / dispersion, SPAN_FALL)
        middle = mean * jnp.maximum(1, dispersion / 2)
        low = jnp.maximum(mean * jnp.exp(-left), 1e-5 * middle)
        # With the origin at 0 the nodes go evenly in log x, where the cdf has no singularity.
        return Span(survival, low, middle, mean * jnp.exp(right), jnp.zeros_like(low), low)
