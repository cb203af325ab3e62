"""A gamma distribution, shifted left and censored at 0 (Scheuerer and Hamill 2015).

Before censoring its mean is `loc`, and its variance grows in step with that mean. The gamma's own scale is
`scale / √(1 + offset)`, and the shift is `offset` times that. So `offset` has no units, and as it grows
the family tends to the censored normal with this `loc` and `scale`.
"""

import math

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtri

from jaxpost._numerics.special.elementary import reciprocal, rsqrt
from jaxpost.distributions import Distribution, ShiftedGamma
from jaxpost.families._base import Family, Standard
from jaxpost.families._parameter import LOCATION, SCALE, Parameter
from jaxpost.families._raw import RawForecast
from jaxpost.families._registry import register

_BEND = 0.01  # the gamma's shape leaves its straight line where it is about the root of this
_LARGEST_OFFSET = 100


def _positive(x: Array) -> Array:
    """`(x + √(x² + bend)) / 2`. It falls to 0 so slowly that no forecast is certain to be dry."""
    square = x * x + _BEND
    far = square * rsqrt(square) + jnp.where(x < 0, -x, x)
    return 0.5 * jnp.where(x < 0, _BEND * reciprocal(far), far)


def _exponential(chance: Array) -> list[Array]:
    """The predictors, at a scale of 1, of exponential amounts with this chance of rain."""
    offset = -jnp.log(chance)
    return [(1 - _BEND / 4 - offset) * rsqrt(1 + offset), jnp.zeros_like(offset), jnp.log(offset)]


@register
class ShiftedGammaFamily(Family):
    name = "shifted_gamma"
    # Amounts that are not skewed have their optimum at an infinite offset.
    parameters = (
        LOCATION,
        SCALE,
        Parameter("offset", "log", domain=(0.01, _LARGEST_OFFSET), prior=(0.0, 1.5)),
    )
    support = (0.0, math.inf)

    def distribution(self, loc: Array, scale: Array, offset: Array) -> Distribution:
        unit = scale * rsqrt(1 + offset)
        shape = _positive(offset + loc * reciprocal(unit))
        return ShiftedGamma(shape * unit, shape * rsqrt(shape) * unit, offset * unit)

    @property
    def _has_point_masses(self) -> bool:
        return True

    def _standardise(self, y: Array, share: Array, centre: Array, residual: Array) -> Standard:
        standard = super()._standardise(y, share, centre, residual)
        # If all n obs are dry, leave rain a chance of 1 in 2(n + 1).
        dry = _exponential(0.5 / ((share > 0).sum(0).astype(y.dtype) + 1))
        pairs = zip(standard.intercepts, dry, strict=True)
        return standard._replace(intercepts=[jnp.where(centre > 0, usual, other) for usual, other in pairs])

    def _resembling(self, raw: RawForecast) -> list[Array]:
        # With a large offset the family is close to a censored normal.
        mean = jnp.maximum(raw.mean, 0)
        deviation, nearest = raw.before_censoring(mean)
        loc = jnp.maximum(deviation * ndtri(raw.chance(mean)), nearest)
        # The variance is `unit · (offset · unit + loc)`.
        unit = 2 * deviation / (loc / deviation + jnp.sqrt((loc / deviation) ** 2 + 4 * _LARGEST_OFFSET))
        offset = jnp.full_like(loc, math.log(_LARGEST_OFFSET))
        wet = loc, jnp.log(unit) + math.log1p(_LARGEST_OFFSET) / 2, offset
        loc, _, offset = _exponential(raw.chance(mean))
        dry = loc * raw.deviation, jnp.log(raw.deviation), offset
        return [jnp.where(mean > 0, *pair) for pair in zip(wet, dry, strict=True)]
