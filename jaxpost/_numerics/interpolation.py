"""Evaluate a costly smooth function of one number at a few nodes, and interpolate it at many points."""

import math

import jax.numpy as jnp
from jax import Array, lax

_STENCIL = 6


def nodes_and_weights(x: Array, count: int) -> tuple[Array, Array]:
    """Equidistant nodes (count,) that span `x` (k,), and the weights (count, k) of their values.

    Each point uses the nodes round it alone, so noise at a far node does not reach it.
    """
    lowest, highest = lax.stop_gradient((x.min() - 0.1, x.max() + 0.1))
    step = (highest - lowest) / (count - 1)
    position = (x - lowest) / step
    first = jnp.clip(jnp.floor(position) - (_STENCIL // 2 - 1), 0, count - _STENCIL)
    node = jnp.arange(count, dtype=x.dtype)
    weights = jnp.zeros((count, len(x)), x.dtype)
    for i in range(_STENCIL):
        lagrange = math.prod((position - first - j) / (i - j) for j in range(_STENCIL) if j != i)
        weights = jnp.where(node[:, None] == first + i, lagrange, weights)
    return lowest + step * node, weights
