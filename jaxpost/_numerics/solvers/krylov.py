"""Solve a well-conditioned linear system that is known only by its products."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxpost._numerics.linalg.dense import dot

_MOST_STEPS = 200


def solve(product: Callable[[Array], Array], rhs: Array) -> Array:
    """Generalised conjugate residuals. The result is NaN if they do not converge.

    Unlike JAX's GMRES, this calls `product` in one place, so a large one compiles once.
    """
    size = jnp.linalg.norm(rhs)
    tolerance = jnp.finfo(rhs.dtype).eps ** 0.6
    steps = min(_MOST_STEPS, 2 * len(rhs))

    def step(state: Any) -> Any:
        x, residual, directions, images, count = state
        direction, image = residual, product(residual)
        for _ in range(2):  # once is not orthogonal enough
            shares = dot(images, image)
            direction, image = direction - dot(shares, directions), image - dot(shares, images)
        length = jnp.linalg.norm(image)
        direction, image = direction / length, image / length
        share = dot(image, residual)
        stored = directions.at[count].set(direction), images.at[count].set(image)
        return x + share * direction, residual - share * image, *stored, count + 1

    store = jnp.zeros((steps, len(rhs)), rhs.dtype)
    x, residual, *_ = lax.while_loop(
        lambda state: (jnp.linalg.norm(state[1]) > tolerance) & (state[-1] < steps),
        step,
        (jnp.zeros_like(rhs), rhs / jnp.where(size > 0, size, 1), store, store, jnp.int32(0)),
    )
    return jnp.where(jnp.linalg.norm(residual) <= 10 * tolerance, size * x, jnp.nan)
