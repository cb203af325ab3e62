"""A raw forecast as a family sees it, when that forecast has to stand in for a fit."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpost.distributions import Distribution

_SUREST = 1e-4


class RawForecast(NamedTuple):
    mean: Array
    deviation: Array
    """Above 0."""
    least_chance: Array
    """Like `most_chance`, a limit on the probability of a value away from a bound with a point mass."""
    most_chance: Array

    def variation(self, distance: Array) -> Array:
        """`s² / (s² + d²)` for a mean at the distance d from a bound: 1 on the bound, and 0 far from it."""
        return 1 / (1 + jnp.minimum(distance / self.deviation, 1e6) ** 2)

    def chance(self, distance: Array) -> Array:
        """Of a value away from the bound. It is near that of a censored normal with these moments."""
        limited = jnp.clip(1 - self.variation(distance) ** 2, self.least_chance, self.most_chance)
        return jnp.minimum(limited, 1 - _SUREST)

    def before_censoring(self, distance: Array) -> tuple[Array, Array]:
        """Roughly the standard deviation before censoring, and the centre's least distance inwards."""
        deviation = (
            self.deviation * jnp.where(distance > 0, jnp.maximum(self.chance(distance), 0.2), 1) ** -0.75
        )
        # The limit matters only far from the bound, where the chance is too near 1 to place the centre.
        return deviation, jnp.where(
            distance > 2 * self.deviation, distance * (1 - self.variation(distance) ** 2), -jnp.inf
        )

    def location_and_log_scale(
        self, standard: Distribution, centre: Any, width: Any, bounds: tuple[float, float], is_censored: bool
    ) -> tuple[Array, Array]:
        """Those that give the `standard` distribution, of this centre and width, the forecast's own."""
        lower, upper = bounds
        if not math.isfinite(lower) and not math.isfinite(upper):
            return self.mean - centre * self.deviation / width, jnp.log(self.deviation / width)
        from_lower = self.mean - lower <= upper - self.mean
        bound = jnp.where(from_lower, lower, upper).astype(self.mean.dtype)
        inwards = jnp.where(from_lower, 1, -1).astype(self.mean.dtype)
        distance = jnp.maximum(inwards * (self.mean - bound), 0)
        if not is_censored:
            # Truncation moves the mean inwards, so a forecast close to the bound must be narrow.
            scale = jnp.clip(1.3 * distance, 0.2 * self.deviation, self.deviation) / width
            return bound + inwards * distance - centre * scale, jnp.log(scale)
        chance, (deviation, nearest) = self.chance(distance), self.before_censoring(distance)
        scale = deviation / width
        by_chance = -inwards * scale * standard._quantile(jnp.where(from_lower, 1 - chance, chance))
        return bound + inwards * jnp.maximum(by_chance, nearest - inwards * centre * scale), jnp.log(scale)
