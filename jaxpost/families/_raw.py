"""A raw forecast as a family sees it, when that forecast has to stand in for a fit."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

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
