"""What censored and truncated distributions share."""

import math
from typing import Any, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpost.distributions._base import Distribution
from jaxpost.distributions._guards import clip
from jaxpost.distributions._light_tailed import LightTailed


def is_open(bound: Any, infinity: float) -> bool:
    """Whether a bound is known, while tracing, to be absent from every case."""
    if bound is None:
        return True
    return not isinstance(bound, jax.core.Tracer) and bool(np.all(np.asarray(bound) == infinity))


class Bounded(Distribution):
    """A continuous distribution kept between two bounds.

    In a pruned copy an absent bound is None, which stays visible inside `jit`.
    """

    base: Distribution
    lower: Array | float
    upper: Array | float

    def __post_init__(self) -> None:
        if not isinstance(self.base, Distribution) or self.base._has_point_masses:
            raise TypeError(
                f"base must be a distribution with no point mass to be {type(self).__name__.lower()}; "
                f"got {type(self.base).__name__}"
            )
        if self.lower is None or self.upper is None:
            raise TypeError("lower and upper must be numbers or arrays; for no bound, give -inf or inf")
        super().__post_init__()

    def _pruned(self) -> Self:
        pruned = self._replace(base=self.base._pruned())
        for name, infinity in ("lower", -math.inf), ("upper", math.inf):
            if is_open(getattr(self, name), infinity):
                without = pruned._replace(**{name: None})
                # An array may have had a say in the shape or dtype of the result.
                if (without.shape, without._dtype) == (self.shape, self._dtype):
                    pruned = without
        return pruned

    @property
    def _has_closed_forms(self) -> bool:
        """A Normal or a Logistic has them. Any other base takes the general way, by quadrature."""
        return isinstance(self.base, LightTailed)

    @property
    def _light(self) -> LightTailed:
        """The base, where it has closed forms."""
        return cast(LightTailed, self.base)

    @property
    def _has_span(self) -> bool:
        return self._has_closed_forms

    def _support(self) -> tuple[Any, Any]:
        lower, upper = self._limits()

        def within(end: Any, same_side: Any, infinity: float) -> Any:
            # Python numbers stay as they are, so that an absent bound can still be seen under `jit`.
            if isinstance(end, float) and end == infinity:
                return same_side
            if all(isinstance(each, int | float) for each in (end, lower, upper)):
                return min(max(end, lower), upper)
            return clip(end, lower, upper)

        low, high = self.base._support()
        return within(low, lower, -math.inf), within(high, upper, math.inf)

    def _limits(self) -> tuple[Any, Any]:
        return -math.inf if self.lower is None else self.lower, math.inf if self.upper is None else self.upper

    def _bounds(self) -> list[tuple[int, Any]]:
        """Each bound that may be finite, after its side: −1 for the lower, 1 for the upper."""
        both = (-1, self.lower), (1, self.upper)
        return [(side, bound) for side, bound in both if not is_open(bound, side * math.inf)]

    def _valid(self) -> Array:
        lower, upper = self._limits()
        return self.base._valid() & (lower < upper)

    def _clip(self, y: Array) -> Array:
        for side, bound in self._bounds():
            y = jnp.where(y <= bound if side < 0 else y >= bound, bound, y)
        return y

    def _contains(self, y: Array) -> Array:
        lower, upper = self._limits()
        return (y >= lower) & (y <= upper)

    def _nearest(self, y: Array) -> Array:
        """The nearest value within the bounds. One that is on a bound keeps its own gradient."""
        return jnp.where(self._contains(y), y, self._clip(y))

    @property
    def _mode(self) -> Array:
        return clip(self._light.loc, *self._support())
