"""A support for NumPyro whose bounds are traced, or finite in some cases only."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import constraints, transforms

from jaxpost._runtime.tracing import is_traced


class _Bounds:
    def __init__(self, lower: Any, upper: Any) -> None:
        self.lower, self.upper = lower, upper

    def tree_flatten(self) -> Any:
        return (self.lower, self.upper), (("lower", "upper"), {})


class _Between(_Bounds, constraints.Constraint):
    def __call__(self, y: Any) -> Array:
        return jnp.isfinite(y) & (y >= self.lower) & (y <= self.upper)

    def feasible_like(self, prototype: Any) -> Array:
        return _Onto(self.lower, self.upper)(jnp.zeros_like(prototype))


class _Onto(_Bounds, transforms.Transform):
    """For each case, the transform that NumPyro has for its kind of interval."""

    @property
    def codomain(self) -> Any:
        return _Between(self.lower, self.upper)

    def _ends(self, like: Any) -> tuple[list[Array], Array, Array]:
        """Whether both bounds are finite, the lower is, and the upper is. Then the bounds, made finite."""
        lower, upper, _ = jnp.broadcast_arrays(self.lower, self.upper, like)
        below, above = jnp.isfinite(lower), jnp.isfinite(upper)
        return [below & above, below, above], jnp.where(below, lower, 0), jnp.where(above, upper, 0)

    def __call__(self, x: Any) -> Array:
        kinds, lower, upper = self._ends(x)
        reach = jnp.exp(jnp.where(kinds[1] ^ kinds[2], x, 0))
        inside = lower + (upper - lower) * jax.nn.sigmoid(x)
        return jnp.select(kinds, [inside, lower + reach, upper - reach], x)

    def _inverse(self, y: Any) -> Array:
        (_, below, above), lower, upper = self._ends(y)
        first, second = jnp.log(jnp.where(below, y - lower, 1)), jnp.log(jnp.where(above, upper - y, 1))
        return jnp.select([below, above], [first - second, second], y)

    def log_abs_det_jacobian(self, x: Any, y: Any, intermediates: Any = None) -> Array:
        (both, below, above), lower, upper = self._ends(x)
        inside = jnp.log(jnp.where(both, upper - lower, 1)) + jax.nn.log_sigmoid(x) + jax.nn.log_sigmoid(-x)
        return jnp.where(both, inside, jnp.where(below | above, x, 0))


transforms.biject_to.register(_Between, lambda support: _Onto(support.lower, support.upper))


def support_between(lower: Any, upper: Any) -> Any:
    """One of NumPyro's own constraints, where the bounds are known to fit one."""
    if is_traced((lower, upper)) or any(np.ptp(np.isfinite(each).astype(int)) for each in (lower, upper)):
        return _Between(lower, upper)
    below, above = np.isfinite(lower).all(), np.isfinite(upper).all()
    if below:
        return constraints.interval(lower, upper) if above else constraints.greater_than_eq(lower)
    return constraints.less_than_eq(upper) if above else constraints.real
