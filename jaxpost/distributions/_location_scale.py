"""Distributions that shift and stretch a standard form."""

import jax.numpy as jnp
from jax import Array

from jaxpost._numerics.arrays import magnitude
from jaxpost._numerics.special.elementary import log, reciprocal
from jaxpost.distributions._base import Distribution
from jaxpost.distributions._guards import with_ends


class LocationScale(Distribution):
    """`loc + scale · Z` for a Z that is symmetric about 0.

    A scale of 0 is a point mass at `loc`. A negative one gives NaN.
    """

    loc: Array
    scale: Array
    _has_exact_tails = True

    def _valid(self) -> Array:
        return jnp.isfinite(self.loc) & jnp.isfinite(self.scale) & (self.scale >= 0)

    @property
    def _unit(self) -> Array:
        """The scale, made safe to divide by."""
        return jnp.where(self.scale > 0, self.scale, 1)

    def _standardise(self, y: Array) -> Array:
        return (y - self.loc) * reciprocal(self._unit)

    def _unless_point(self, spread_out: Array, point_mass: Array) -> Array:
        return jnp.where(self.scale > 0, spread_out, jnp.where(self.scale == 0, point_mass, jnp.nan))

    def _log_prob(self, y: Array) -> Array:
        density = self._standard_log_prob(self._standardise(y)) - log(self._unit)
        return self._unless_point(density, jnp.where(y == self.loc, jnp.inf, -jnp.inf))

    def _cdf(self, y: Array) -> Array:
        return self._unless_point(self._standard_cdf(self._standardise(y)), y >= self.loc)

    def _probabilities(self, y: Array) -> tuple[Array, Array]:
        """Below and above y, where the scale is not 0."""
        z = self._standardise(y)
        tail = self._standard_cdf(jnp.where(z < 0, z, -z))
        return jnp.where(z < 0, tail, 1 - tail), jnp.where(z < 0, 1 - tail, tail)

    def _tails(self, y: Array) -> tuple[Array, Array]:
        below, above = self._probabilities(y)
        return self._unless_point(below, y >= self.loc), self._unless_point(above, y < self.loc)

    def _log_tails(self, y: Array) -> tuple[Array, Array]:
        above = self._standard_log_cdf(-self._standardise(y))
        return self._log_cdf(y), self._unless_point(above, jnp.where(y < self.loc, 0, -jnp.inf))

    def _quantile_between(self, below: Array, above: Array) -> Array:
        left = below < above
        z = self._standard_quantile(jnp.where(left, below, above))
        return self.loc + self.scale * jnp.where(left, z, -z)

    def _log_cdf(self, y: Array) -> Array:
        spread_out = self._standard_log_cdf(self._standardise(y))
        return self._unless_point(spread_out, jnp.where(y >= self.loc, 0, -jnp.inf))

    def _cdf_below(self, y: Array) -> Array:
        return self._unless_point(self._cdf(y), y > self.loc)

    def _quantile(self, q: Array) -> Array:
        return with_ends(
            q,
            lambda q: self.loc + self.scale * self._standard_quantile(q),
            self._unless_point(jnp.full_like(q, -jnp.inf), self.loc),
            self._unless_point(jnp.full_like(q, jnp.inf), self.loc),
        )

    def _mean(self) -> Array:
        return self._unless_point(self.loc, self.loc)

    def _variance(self) -> Array:
        return self._unless_point(self.scale**2 * self._standard_variance(), jnp.zeros_like(self.loc))

    def _crps(self, y: Array) -> Array:
        return self._unless_point(
            self.scale * self._standard_crps(self._standardise(y)), magnitude(y - self.loc)
        )

    def _standard_log_prob(self, z: Array) -> Array:
        raise NotImplementedError

    def _standard_cdf(self, z: Array) -> Array:
        raise NotImplementedError

    def _standard_log_cdf(self, z: Array) -> Array:
        raise NotImplementedError

    def _standard_quantile(self, q: Array) -> Array:
        raise NotImplementedError

    def _standard_variance(self) -> Array | float:
        raise NotImplementedError

    def _standard_crps(self, z: Array) -> Array:
        raise NotImplementedError
