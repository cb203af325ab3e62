"""Student's t distribution."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxpost._numerics.arrays import magnitude
from jaxpost._numerics.special import student
from jaxpost.distributions._above import at_least, from_tail
from jaxpost.distributions._base import SPAN_FALL, Span
from jaxpost.distributions._guards import clip
from jaxpost.distributions._location_scale import LocationScale


class StudentT(LocationScale):
    """`loc + scale · T`, where T is Student's t with `df` > 0 degrees of freedom.

    The mean and variance are NaN for df ≤ 1. The variance is infinite for df ≤ 2, and the CRPS for
    df ≤ ½. For the CRPS see Jordan, Krüger and Lerch (2019), doi:10.18637/jss.v090.i12.
    """

    loc: Array
    scale: Array
    df: Array

    def to_numpyro(self) -> Any:
        import numpyro.distributions

        return numpyro.distributions.StudentT(self.df, self.loc, self.scale, validate_args=False)

    def _valid(self) -> Array:
        return super()._valid() & (self.df > 0)

    def _df_like(self, z: Array) -> Array:
        """Capped where the distribution is normal to within rounding, so that df may be infinite."""
        return jnp.minimum(jnp.asarray(self.df, z.dtype), 100 / jnp.finfo(z.dtype).eps)

    def _standard_log_prob(self, z: Array) -> Array:
        return student.log_density(z, self._df_like(z))

    def _standard_cdf(self, z: Array) -> Array:
        return student.survival(-z, self._df_like(z))

    def _standard_log_cdf(self, z: Array) -> Array:
        return student.log_survival(-z, self._df_like(z))

    def _standard_quantile(self, q: Array) -> Array:
        return student.quantile(q, self._df_like(q))

    def _standard_variance(self) -> Array:
        return 1 + 2 / jnp.where(self.df > 2, self.df - 2, 1)

    def _standard_crps(self, z: Array) -> Array:
        return student.crps(z, jnp.where(self.df > 0.5, self._df_like(z), 1))

    def _mean(self) -> Array:
        return jnp.where((self.df > 1) | (self.scale == 0), self.loc, jnp.nan)

    def _variance(self) -> Array:
        finite = (self.df > 2) | (self.scale == 0)
        return jnp.where(finite, super()._variance(), jnp.where(self.df > 1, jnp.inf, jnp.nan))

    def _crps(self, y: Array) -> Array:
        return jnp.where((self.df > 0.5) | (self.scale == 0), super()._crps(y), jnp.inf)

    def _crps_above(self, y: Array, threshold: Array) -> Array:
        z = self._standardise(threshold)
        finite = self.df > 0.5
        tail = student.squared_tail(jnp.where(z < 0, -z, z), jnp.where(finite, self._df_like(z), 1))
        score = from_tail(super()._crps, y, threshold, z < 0, self.scale * tail)
        point = magnitude(y - at_least(self.loc, threshold))
        return self._unless_point(jnp.where(finite, score, jnp.inf), point)

    def _tail_growth(self, dtype: Any) -> tuple[Any, Any]:
        return (jnp.where(self.scale > 0, 1 / self.df, 0),) * 2

    def _span(self, y: Array) -> Span:
        middle = clip(self.loc, 0, jnp.inf)
        z, df = self._standardise(middle), self._df_like(y)
        # Far enough for a fourth moment, or else for the tail to have become a power law.
        growth = jnp.expm1(jnp.minimum(2 * SPAN_FALL / jnp.maximum(df - 4, 0.1), 40))
        room = (df + z * z) * growth
        steps = room / (z + jnp.sqrt(z * z + room))
        steps = jnp.minimum(steps, 1e4 * (1 + (jnp.abs(self.loc) + y) / self._unit))
        reach = lax.stop_gradient(self.scale * steps)
        width = self._unit * jnp.minimum(steps / 8, 1 + z)
        law = self.loc, jnp.where(self.scale > 0, df, 10)
        return Span(
            self._probabilities, clip(middle - reach, 0, jnp.inf), middle, middle + reach, middle, width, law
        )
