"""What censored and truncated distributions share."""

import math
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpost.distributions._base import Distribution, clip
from jaxpost.distributions._light_tailed import LightTailed


def is_open(bound: Any, infinity: float) -> bool:
    """Whether a bound is known, while tracing, to be absent from every case."""
    if bound is None:
        return True
    return not isinstance(bound, jax.core.Tracer) and bool(np.all(np.asarray(bound) == infinity))


class Bounded(Distribution):
    """A normal or logistic distribution kept between two bounds.

    In a pruned copy an absent bound is None, which stays visible inside `jit`.
    """

    base: LightTailed
    lower: Array | float
    upper: Array | float

    def __post_init__(self) -> None:
        if not isinstance(self.base, LightTailed):
            raise TypeError(
                f"base must be a Normal or a Logistic to be {type(self).__name__.lower()}; "
                f"got {type(self.base).__name__}"
            )
        if self.lower is None or self.upper is None:
            raise TypeError("lower and upper must be numbers or arrays; for no bound, give -inf or inf")
        super().__post_init__()

    def _pruned(self) -> Self:
        pruned = self
        for name, infinity in ("lower", -math.inf), ("upper", math.inf):
            if is_open(getattr(self, name), infinity):
                without = pruned._replace(**{name: None})
                # An array may have had a say in the shape or dtype of the result.
                if (without.shape, without._dtype) == (self.shape, self._dtype):
                    pruned = without
        return pruned

    def _support(self) -> tuple[Any, Any]:
        return -math.inf if self.lower is None else self.lower, math.inf if self.upper is None else self.upper

    def _bounds(self) -> list[tuple[int, Any]]:
        """Each bound that may be finite, after its side: −1 for the lower, 1 for the upper."""
        both = (-1, self.lower), (1, self.upper)
        return [(side, bound) for side, bound in both if not is_open(bound, side * math.inf)]

    def _valid(self) -> Array:
        lower, upper = self._support()
        return self.base._valid() & (lower < upper)

    def _clip(self, y: Array) -> Array:
        for side, bound in self._bounds():
            y = jnp.where(y <= bound if side < 0 else y >= bound, bound, y)
        return y

    def _contains(self, y: Array) -> Array:
        lower, upper = self._support()
        return (y >= lower) & (y <= upper)

    def _nearest(self, y: Array) -> Array:
        """The nearest value in the support. One that is on a bound keeps its own gradient."""
        return jnp.where(self._contains(y), y, self._clip(y))

    @property
    def _mode(self) -> Array:
        return clip(self.base.loc, *self._support())
