"""Symmetric solves for many small matrices, with the batch on the last axes.

The algebra is unrolled, so every operation is elementwise over the batch. That is faster
than batched LAPACK at these sizes, and two batched LAPACK calls at once can deadlock jaxlib.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float


class Factors(NamedTuple):
    """`L D Lᵀ` of the matrix if it is `definite`, and of a positive definite stand-in otherwise."""

    lower: list[list[Array]]
    inverse_pivots: list[Array]
    definite: Bool[Array, "*batch"]


def factorise(matrix: Float[Array, "p p *batch"]) -> Factors:
    """Factorise, replacing each pivot that is negative or lost in rounding by a positive one."""
    eps = float(jnp.finfo(matrix.dtype).eps)
    lower: list[list[Array]] = []
    inverse_pivots: list[Array] = []
    definite = jnp.ones(matrix.shape[2:], bool)
    for i in range(matrix.shape[0]):
        scaled: list[Array] = []
        for j in range(i):
            scaled.append(matrix[i, j] - sum(scaled[k] * lower[j][k] for k in range(j)))
        lower.append([scaled[j] * inverse_pivots[j] for j in range(i)])
        pivot = matrix[i, i] - sum(scaled[j] * lower[i][j] for j in range(i))
        floor = 8 * eps * jnp.abs(matrix[i, i]) + eps**2
        definite &= pivot > floor
        inverse_pivots.append(1 / jnp.maximum(jnp.abs(pivot), floor))
    return Factors(lower, inverse_pivots, definite)


def solve(factors: Factors, rhs: Float[Array, "p ..."]) -> Float[Array, "p ..."]:
    lower, inverse_pivots, _ = factors
    size = len(lower)
    x: list[Array] = []
    for i in range(size):
        x.append(rhs[i] - sum(lower[i][j] * x[j] for j in range(i)))
    for i in reversed(range(size)):
        x[i] = x[i] * inverse_pivots[i] - sum(lower[j][i] * x[j] for j in range(i + 1, size))
    return jnp.stack(x)


def identity_like(matrix: Float[Array, "p p *batch"]) -> Float[Array, "p p *batch"]:
    eye = jnp.eye(matrix.shape[0], dtype=matrix.dtype)
    return jnp.broadcast_to(jnp.expand_dims(eye, range(2, matrix.ndim)), matrix.shape)


def inverse(matrix: Float[Array, "p p *batch"]) -> Float[Array, "p p *batch"]:
    return solve(factorise(matrix), identity_like(matrix))


def apply(matrix: Float[Array, "p q *batch"], vector: Float[Array, "q *batch"]) -> Float[Array, "p *batch"]:
    return sum((matrix[:, j] * vector[j] for j in range(1, len(vector))), matrix[:, 0] * vector[0])


def sandwich(
    bread: Float[Array, "p q *batch"], meat: Float[Array, "q q *batch"]
) -> Float[Array, "p p *batch"]:
    """`bread · meat · breadᵀ`."""
    half = apply(bread[:, :, None], meat)
    return apply(half[:, :, None], bread.swapaxes(0, 1))


def root(matrix: Float[Array, "p p *batch"]) -> Float[Array, "p p *batch"]:
    """The lower Cholesky factor."""
    lower, inverse_pivots, _ = factorise(matrix)
    zero, size = jnp.zeros_like(matrix[0, 0]), len(lower)
    unit = jnp.stack([jnp.stack([*row, zero + 1, *[zero] * (size - len(row) - 1)]) for row in lower])
    return unit / jnp.sqrt(jnp.stack(inverse_pivots))


def normal_log_density(
    residual: Float[Array, "p *batch"], covariance: Float[Array, "p p *batch"]
) -> Float[Array, "*batch"]:
    factors = factorise(covariance)
    log_precision = jnp.log(jnp.stack(factors.inverse_pivots) / (2 * jnp.pi)).sum(0)
    return (log_precision - (residual * solve(factors, residual)).sum(0)) / 2
