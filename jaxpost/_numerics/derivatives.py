"""Second-order expansions of an elementwise function, by forward-mode autodiff."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array


class Pointwise(NamedTuple):
    """A value, its derivative in each argument, and `second[i][j]` for j ≤ i."""

    value: Array
    first: Sequence[Array]
    second: Sequence[Sequence[Array]]


def expand_pointwise(function: Callable[[Sequence[Array]], Array], arguments: Sequence[Array]) -> Pointwise:
    def along(function: Callable[[Sequence[Array]], Any], i: int) -> Callable[[Sequence[Array]], Any]:
        # Perturbing one argument at a time keeps the other tangents symbolic zeros.
        return lambda at: jax.jvp(
            lambda x: function([*at[:i], x, *at[i + 1 :]]), (at[i],), (jnp.ones_like(at[i]),)
        )

    first, second = [], []
    for i in range(len(arguments)):
        passes = [along(along(function, i), j)(arguments) for j in range(i + 1)]
        # The lower orders come with the second, so an integral inside the function is summed only once.
        (value, slope), _ = passes[-1]
        first.append(slope)
        second.append([curvature for _, (_, curvature) in passes])
    return Pointwise(value, first, second)
