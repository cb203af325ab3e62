"""The log-normal distribution."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxpost._numerics.arrays import magnitude
from jaxpost._numerics.special.quadrature import integrate, negligible_fall
from jaxpost._numerics.special.series import is_double
from jaxpost.distributions._above import at_least, from_tail
from jaxpost.distributions._base import Distribution
from jaxpost.distributions._normal import Normal


def _log(y: Array) -> Array:
    return jnp.log(jnp.where(y > 0, y, 1))


class LogNormal(Distribution):
    """The distribution of `exp(X)`, where X is normal with mean `loc` and standard deviation `scale`.

    With `z = (log y − loc) / scale`, its CRPS is `y (2Φ(z) − 1) − 2 mean · (Φ(z − scale) − Φ(−scale / √2))`
    (Baran and Lerch 2015, doi:10.1002/qj.2521).
    """

    loc: Array
    scale: Array
    _has_exact_tails = True

    def to_numpyro(self) -> Any:
        import numpyro.distributions

        return numpyro.distributions.LogNormal(self.loc, self.scale, validate_args=False)

    @property
    def _normal(self) -> Normal:
        return Normal(self.loc, self.scale)

    def _valid(self) -> Array:
        return self._normal._valid()

    def _support(self) -> tuple[Any, Any]:
        return 0.0, math.inf

    def _log_prob(self, y: Array) -> Array:
        return jnp.where(y > 0, self._normal._log_prob(_log(y)) - _log(y), -jnp.inf)

    def _cdf(self, y: Array) -> Array:
        return jnp.where(y > 0, self._normal._cdf(_log(y)), 0)

    def _cdf_below(self, y: Array) -> Array:
        return jnp.where(y > 0, self._normal._cdf_below(_log(y)), 0)

    def _tails(self, y: Array) -> tuple[Array, Array]:
        below, above = self._normal._tails(_log(y))
        return jnp.where(y > 0, below, 0), jnp.where(y > 0, above, 1)

    def _log_tails(self, y: Array) -> tuple[Array, Array]:
        below, above = self._normal._log_tails(_log(y))
        return jnp.where(y > 0, below, -jnp.inf), jnp.where(y > 0, above, 0)

    def _tail_growth(self, dtype: Any) -> tuple[Any, Any]:
        return 0.0, 0.0

    def _quantile_between(self, below: Array, above: Array) -> Array:
        return jnp.exp(self._normal._quantile_between(below, above))

    def _quantile(self, q: Array) -> Array:
        log = self._normal._quantile(q)
        finite = jnp.isfinite(log)
        return jnp.where(finite, jnp.exp(jnp.where(finite, log, 0)), lax.stop_gradient(jnp.exp(log)))

    def _mean(self) -> Array:
        return jnp.exp(self.loc + 0.5 * self.scale**2)

    def _variance(self) -> Array:
        return jnp.exp(2 * (self.loc + self.scale**2)) * -jnp.expm1(-(self.scale**2))

    def _crps(self, y: Array) -> Array:
        normal = self._normal
        z, scale = normal._standardise(_log(y)), normal._unit

        def mean_times_cdf(x: Array) -> Array:
            # In logs, as the mean overflows long before the CRPS does.
            return jnp.exp(self.loc + 0.5 * scale**2 + normal._standard_log_cdf(x))

        obs_part = y * lax.erf(z * math.sqrt(0.5)) - 2 * mean_times_cdf(z - scale)
        score = jnp.where(y > 0, obs_part, -y) + 2 * mean_times_cdf(-scale * math.sqrt(0.5))
        return normal._unless_point(score, magnitude(y - jnp.exp(self.loc)))

    def _crps_above(self, y: Array, threshold: Array) -> Array:
        normal = self._normal
        z, scale = normal._standardise(_log(threshold)), normal._unit
        depth, growth = jnp.where(z < 0, -z, z), jnp.where(z < 0, -scale, scale)
        # The squared tail has no closed form. At a depth u it falls about as exp(−(u − growth / 2)²).
        past_peak = lax.stop_gradient(depth - growth / 2)
        room = jnp.maximum(past_peak, 0) ** 2 + negligible_fall(z)
        length = jnp.where(
            past_peak > 0,
            negligible_fall(z) / (jnp.sqrt(room) + jnp.abs(past_peak)),
            jnp.sqrt(room) - past_peak,
        )

        def height(node: Array) -> Array:
            u = depth + length * node
            return (normal._standard_cdf(-u) * jnp.exp((self.loc + growth * u) / 2)) ** 2

        tail = scale * length * integrate(height, 20 if is_double(z) else 12, z.dtype)
        is_positive = threshold > 0
        score = from_tail(self._crps, y, threshold, (z < 0) | ~is_positive, jnp.where(is_positive, tail, 0))
        return normal._unless_point(score, magnitude(y - at_least(jnp.exp(self.loc), threshold)))
