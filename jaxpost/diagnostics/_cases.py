"""Lining up cases, and averaging them in bins."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpost._numerics.arrays import as_floats, common_shape, ratio

MOST_BINS = 1_000_000


def line_up(**named: Any) -> tuple[Array, list[Array]]:
    """Which cases are complete, and the values broadcast together, with 0 in the other cases."""
    values = as_floats(*named.values())
    if not common_shape(**{name: value.shape for name, value in zip(named, values, strict=True)}):
        raise ValueError(f"{next(iter(named))} needs a last axis of cases; got a single value")
    complete = ~functools.reduce(jnp.logical_or, map(jnp.isnan, values))
    return complete, [jnp.where(complete, value, 0) for value in values]


def bin_sums(index: Array, values: Array, bins: int) -> Array:
    # A scatter adds one case at a time, which drifts by per cents over a million cases in float32.
    index = jnp.clip(index, 0, bins - 1).astype(jnp.int32)
    total = jax.checkpoint(lambda which: jnp.where(index == which, values, 0).sum(-1), prevent_cse=False)
    return jnp.moveaxis(lax.map(total, jnp.arange(bins, dtype=jnp.int32)), 0, -1)


def bin_means(index: Array, complete: Array, values: list[Array], bins: int) -> tuple[Array, list[Array]]:
    """The count in each bin, and the means of values from `line_up`: NaN in an empty bin."""
    count = bin_sums(index, complete.astype(jnp.int32), bins)
    return count, [ratio(bin_sums(index, value, bins), count.astype(value.dtype)) for value in values]
