"""Solves with one symmetric matrix of tens to thousands of rows, plus a diagonal penalty."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxpost._numerics.arrays import HIGHEST
from jaxpost._runtime.sequential import one_at_a_time


def dot(left: Any, right: Any) -> Array:
    return jnp.matmul(left, right, precision=HIGHEST)


def with_jitter(matrix: Array, penalty: Array) -> Array:
    """A little more on the diagonal absorbs rounding."""
    return penalty + 8 * jnp.finfo(matrix.dtype).eps * jnp.abs(matrix.diagonal())


def cholesky(matrix: Array, penalty: Array) -> Array:
    """The lower factor of the penalised matrix, or NaN."""
    return jax.lax.linalg.cholesky(matrix + jnp.diag(with_jitter(matrix, penalty)), symmetrize_input=False)


def solve(root: Array, rhs: Array) -> Array:
    return jax.scipy.linalg.cho_solve((root, True), rhs)


def invert(root: Array) -> Array:
    """The inverse, from its Cholesky factor.

    OpenBLAS starts threads for 1,024 entries or more. With the cores busy on other fits, that
    costs fifty times the work, so a small matrix is solved a few columns at a time.
    """
    size = len(root)
    width = size if size > 96 else min(1023 // size, size)
    count = -(-size // width)
    parts = jnp.eye(count * width, size, dtype=root.dtype).reshape(count, width, size)
    return jax.lax.map(lambda part: solve(root, part.T).T, parts).reshape(-1, size)[:size]


@jax.custom_jvp
def inverse(matrix: Array, penalty: Array) -> Array:
    """It and its derivative make no batched LAPACK call, even under `vmap`: two can deadlock jaxlib."""
    return one_at_a_time(lambda *arguments: invert(cholesky(*arguments)))(matrix, penalty)


@inverse.defjvp
def _inverse_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    result = inverse(*primals)
    return result, -dot(dot(result, tangents[0] + jnp.diag(tangents[1])), result)


def positive_inverse(matrix: Array, floor: float) -> Array:
    """The inverse, with each eigenvalue replaced by its size and kept above `floor`."""
    values, vectors = jnp.linalg.eigh(matrix)
    return dot(vectors / jnp.maximum(jnp.abs(values), floor), vectors.T)
