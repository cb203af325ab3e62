"""The generalised extreme value distribution."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxpost._numerics.arrays import as_floats
from jaxpost._numerics.special import extreme
from jaxpost._numerics.special.elementary import log, log1p, reciprocal
from jaxpost._numerics.special.series import exp_ratio
from jaxpost.distributions._base import Distribution


class GEV(Distribution):
    """The generalised extreme value distribution, with cdf `exp(−(1 + ξ z)^(−1/ξ))`, `z = (y − loc) / scale`.

    At ξ = 0 it is the Gumbel distribution, and every result is smooth there. The support ends at
    `loc − scale / ξ`: below for ξ > 0, and above for ξ < 0. The variance is infinite for ξ ≥ ½, the mean
    for ξ ≥ 1, and the CRPS for ξ ≥ 2. The CRPS has a closed form, also inside `Censored` (Scheuerer 2014,
    doi:10.1002/qj.2183).

    Args:
        loc: The location, which is the quantile at 1/e.
        scale: The scale, which must be positive.
        xi: The shape ξ, positive for a heavy upper tail. SciPy's `genextreme` has `c = −xi`.

    Example:
        >>> rain = jp.distributions.Censored(jp.distributions.GEV(0.0, 2.0, 0.2), lower=0)
        >>> print(f"{rain.cdf(0.0):.3f}")
        0.368
    """

    loc: Array
    scale: Array
    xi: Array
    _has_exact_tails = True

    def log_prob(self, y: Any) -> Array:
        """The log density at y."""
        w, inside = self._reduce(y)
        return jnp.where(inside, (1 + self.xi) * w - jnp.exp(w) - log(self.scale), -jnp.inf)

    def cdf(self, y: Any) -> Array:
        """P(Y ≤ y)."""
        return self._tails(y)[0]

    def quantile(self, q: Any) -> Array:
        """The value below which a share q of the probability lies."""
        return self._quantile_between(q, 1 - q)

    def mean(self) -> Array:
        """The expected value."""
        finite = self.xi < 1
        return jnp.where(finite, self.loc + self.scale * extreme.mean(jnp.where(finite, self.xi, 0)), jnp.inf)

    def variance(self) -> Array:
        """The expected squared distance from the mean."""
        finite = self.xi < 0.5
        return jnp.where(finite, self.scale**2 * extreme.variance(jnp.where(finite, self.xi, 0)), jnp.inf)

    def _valid(self) -> Array:
        return jnp.isfinite(self.loc) & jnp.isfinite(self.scale) & jnp.isfinite(self.xi) & (self.scale > 0)

    def _support(self) -> tuple[Any, Any]:
        # An end so far out is never met, and its slopes would overflow.
        bounded = jnp.abs(self.xi) > 1e-8
        end = self.loc - self.scale * reciprocal(jnp.where(bounded, self.xi, 1))
        low, high = bounded & (self.xi > 0), bounded & (self.xi < 0)
        return jnp.where(low, end, -jnp.inf), jnp.where(high, end, jnp.inf)

    def _standardise(self, y: Any) -> Array:
        return (y - self.loc) * reciprocal(as_floats(self.scale, y)[0])

    def _reduce(self, y: Array) -> tuple[Array, Array]:
        """`log(−log cdf)`, and whether y is inside the support and has a log density that is not −∞."""
        w, inside = extreme.reduce(self._standardise(y), self.xi)
        inside &= w < math.log(jnp.finfo(w.dtype).max) - 12  # with room for the slopes
        return jnp.where(inside, w, 0), inside

    def _tails(self, y: Array) -> tuple[Array, Array]:
        w, inside = self._reduce(y)
        rate, past = jnp.exp(w), y > self.loc
        return jnp.where(inside, jnp.exp(-rate), past), jnp.where(inside, -jnp.expm1(-rate), ~past)

    def _log_cdf(self, y: Array) -> Array:
        return self._log_tails(y)[0]

    def _log_tails(self, y: Array) -> tuple[Array, Array]:
        w, inside = self._reduce(y)
        past, far = y > self.loc, w < 0
        near = log1p(-jnp.exp(-jnp.exp(jnp.where(far, 0, w))))
        above = jnp.where(far, w + log(exp_ratio(-jnp.exp(jnp.where(far, w, 0)))), near)
        return (
            jnp.where(inside, -jnp.exp(w), jnp.where(past, 0, -jnp.inf)),
            jnp.where(inside, above, jnp.where(past, -jnp.inf, 0)),
        )

    def _tail_growth(self, dtype: Any) -> tuple[Any, Any]:
        return 0.0, jnp.where(self.xi > 0, self.xi, 0)

    def _quantile_between(self, below: Array, above: Array) -> Array:
        left = below < above
        rate = -jnp.where(left, log(jnp.where(left, below, 0.5)), log1p(-jnp.where(left, 0.5, above)))
        return self.loc + self.scale * extreme.restore(log(rate), self.xi)

    def _crps(self, y: Array) -> Array:
        return self._censored_crps(y, {})

    def _crps_above(self, y: Array, threshold: Array) -> Array:
        return self._censored_crps(y, {-1: threshold})

    def _censored_crps(self, y: Array, bounds: dict[int, Any]) -> Array:
        y, *_, xi = as_floats(y, *jax.tree.leaves(self))

        def standard(bound: Any) -> Array:
            finite = jnp.isfinite(bound)
            return jnp.where(finite, self._standardise(jnp.where(finite, bound, y)), bound)

        lower, upper = (standard(bounds[side]) if side in bounds else None for side in (-1, 1))
        score = self.scale * extreme.crps(self._standardise(y), jnp.where(xi < 2, xi, 0), lower, upper)
        # Under an upper bound the score is finite for any shape, but the closed form does not reach it.
        return jnp.where(xi < 2, score, jnp.where(jnp.isfinite(bounds.get(1, math.inf)), jnp.nan, jnp.inf))
