"""Small functions that keep gradients finite at the edges of a distribution."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpost._numerics.arrays import nearly_zero
from jaxpost._numerics.special.elementary import log


def log_probability(p: Array) -> Array:
    """The log, with a zero gradient at 0."""
    return jnp.where(p > 0, log(jnp.where(p > 0, p, nearly_zero(p))), -jnp.inf)


def clip(x: Any, low: Any, high: Any) -> Array:
    """Unlike `jnp.clip`, it gives the whole gradient to one side at a tie: to the bound."""
    return jnp.where(x <= low, low, jnp.where(x >= high, high, x))


def with_ends(q: Array, inside: Callable[[Array], Array], low: Any, high: Any) -> Array:
    """A quantile function, from one for 0 < q < 1 and the ends of the support."""
    interior = (q > 0) & (q < 1)
    ends = jnp.where(q == 0, low, jnp.where(q == 1, high, jnp.nan))
    return jnp.where(interior, inside(jnp.where(interior, q, 0.5)), ends)


def held_unless(moves: Array, tree: Any) -> Any:
    """The same values, but constant where `moves` is false.

    Put on both the inputs and the result of a formula, it keeps the formula's NaN slopes out of
    derivatives of any order, with no need for a harmless stand-in.
    """
    return jax.tree.map(lambda leaf: jnp.where(moves, leaf, lax.stop_gradient(leaf)), tree)


def at_bound(
    function: Callable[[Array], tuple[Array, Array]], bound: Array, none: float, whole: float
) -> tuple[Array, Array]:
    """A function's measures of the probability below and above a bound, which may be infinite."""
    finite = jnp.isfinite(bound)
    below, above = function(jnp.where(finite, bound, 0))
    return (
        jnp.where(finite, below, jnp.where(bound < 0, none, whole)),
        jnp.where(finite, above, jnp.where(bound < 0, whole, none)),
    )
