"""Lining up cases, and averaging them in bins."""

import functools
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxpost._numerics.arrays import as_floats, common_shape, ratio


def line_up(**named: Any) -> tuple[Array, list[Array]]:
    """Which cases are complete, and the values broadcast together, with 0 in the other cases."""
    values = as_floats(*named.values())
    if not common_shape(**{name: value.shape for name, value in zip(named, values, strict=True)}):
        raise ValueError(f"{next(iter(named))} needs a last axis of cases; got a single value")
    complete = ~functools.reduce(jnp.logical_or, map(jnp.isnan, values))
    return complete, [jnp.where(complete, value, 0) for value in values]


def bin_sums(index: Array, values: Array, bins: int) -> Array:
    def one(index: Array, values: Array) -> Array:
        return jnp.zeros(bins, values.dtype).at[index].add(values)

    return jnp.vectorize(one, signature="(n),(n)->(b)")(jnp.clip(index, 0, bins - 1).astype(int), values)


def bin_means(index: Array, complete: Array, values: list[Array], bins: int) -> tuple[Array, list[Array]]:
    """The count in each bin, and the means of values from `line_up`: NaN in an empty bin."""
    count = bin_sums(index, complete.astype(jnp.int32), bins)
    return count, [ratio(bin_sums(index, value, bins), count.astype(value.dtype)) for value in values]
