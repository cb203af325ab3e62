"""Second-order expansions of an elementwise function, by forward-mode autodiff."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array


class Pointwise(NamedTuple):
    """A value, its derivative in each argument, and `second[i][j]` for j ≤ i."""

    value: Array
    first: Sequence[Array]
    second: Sequence[Sequence[Array]]


def expand_pointwise(function: Callable[[Sequence[Array]], Array], arguments: Sequence[Array]) -> Pointwise:
    def along(function: Callable[[Sequence[Array]], Array], i: int) -> Callable[[Sequence[Array]], Array]:
        # Perturbing one argument at a time keeps the other tangents symbolic zeros.
        return lambda at: jax.jvp(
            lambda x: function([*at[:i], x, *at[i + 1 :]]), (at[i],), (jnp.ones_like(at[i]),)
        )[1]

    slopes = [along(function, i) for i in range(len(arguments))]
    return Pointwise(
        function(arguments),
        [slope(arguments) for slope in slopes],
        [[along(slope, j)(arguments) for j in range(i + 1)] for i, slope in enumerate(slopes)],
    )
