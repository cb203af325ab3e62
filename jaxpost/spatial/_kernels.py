"""Correlation as a function of distance."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxpost._numerics.arrays import as_array, as_floats, common_shape, float_dtype
from jaxpost._runtime.records import saved_as
from jaxpost._runtime.waiting import awaited

_POLYNOMIALS = {0.5: (1,), 1.5: (1, 1), 2.5: (1 / 3, 1, 1), 3.5: (1 / 15, 2 / 5, 1, 1)}


@saved_as("matern")
@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Matern:
    """The correlation `2^(1−ν) / Γ(ν) · xᵛ K_ν(x)`, where `x = √(2ν) · distance / range`.

    `nu` is 0.5, which gives `exp(−distance / range)`, or 1.5, 2.5 or 3.5. With `nugget`, a fit also
    estimates a variance that no two points share.
    """

    nu: float = 0.5
    nugget: bool = False

    def __post_init__(self) -> None:
        if self.nu not in _POLYNOMIALS:
            raise ValueError(f"nu must be one of {', '.join(map(str, _POLYNOMIALS))}; got {self.nu!r}")
        if self.nugget not in (True, False):
            raise ValueError(f"nugget must be True or False, as a fit finds its size; got {self.nugget!r}")

    @awaited
    def correlation(self, distance: Any, range: Any) -> Array:
        """Without the nugget. The arguments broadcast."""
        distance, range = as_floats(distance, range)
        x = distance * (math.sqrt(2 * self.nu) / range)
        leading, *rest = _POLYNOMIALS[self.nu]
        polynomial: Any = leading
        for coefficient in rest:
            # Far beyond where the exponential is 0, the polynomial would overflow.
            polynomial = polynomial * jnp.minimum(x, 1e3) + coefficient
        return polynomial * jnp.exp(-x)


def checked_kernel(kernel: Matern | None) -> Matern:
    if kernel is not None and not isinstance(kernel, Matern):
        raise TypeError(f"kernel must be a jaxpost.spatial.Matern; got {kernel!r}")
    return kernel or Matern()


def checked_parameters(
    variance: Any, range: Any, nugget: Any, *data: Any
) -> tuple[list[Array], tuple[int, ...]]:
    """Those that are given, in one precision with any `data`, and the shape that they broadcast to."""
    named = {"variance": variance, "range": range} | ({} if nugget is None else {"nugget": nugget})
    dtype = float_dtype(*named.values(), *data)
    named = {name: jnp.asarray(as_array(value), dtype) for name, value in named.items()}
    return list(named.values()), common_shape(**{name: value.shape for name, value in named.items()})


def jitter(dtype: Any) -> float:
    """What rounding needs on the diagonal of a correlation matrix."""
    return 16 * float(jnp.finfo(dtype).eps)
