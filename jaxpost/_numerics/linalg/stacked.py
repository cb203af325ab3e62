"""Solves with many positive definite matrices of tens of rows, with the batch on the last axis.

`linalg` unrolls every entry, which at this size would compile for minutes. This loops over columns.
"""

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

_PANEL = 6  # columns that leave the rest of the matrix in one pass over it


def _eliminate(rows: Array, floor: float) -> Array:
    """The columns of the Cholesky factor that these leading rows give."""
    position = jnp.arange(rows.shape[1])[:, None]

    def step(j: Array, done: Array) -> Array:
        column = rows[j] - sum(done[i] * done[i, j] for i in range(len(rows) - 1))
        root = jnp.sqrt(jnp.maximum(column[j], floor))
        return done.at[j].set(jnp.where(position > j, column / root, jnp.where(position == j, root, 0)))

    return lax.fori_loop(0, len(rows), step, jnp.zeros_like(rows))


def _columns(matrix: Array, floor: float) -> Array:
    size, panels = len(matrix), []
    while left := len(matrix):
        panel = _eliminate(matrix[:_PANEL], floor)
        panels.append(jnp.pad(panel, ((0, 0), (size - left, 0), (0, 0))))
        below = panel[:, _PANEL:]
        matrix = matrix[_PANEL:, _PANEL:] - sum(column[:, None] * column for column in below)
    return jnp.concatenate(panels)


def apply(matrix: Float[Array, "m m batch"], vector: Float[Array, "m batch"]) -> Float[Array, "m batch"]:
    """The product with a symmetric matrix."""
    # XLA's reduction over a leading axis is slower.
    return sum((matrix[j] * vector[j] for j in range(1, len(vector))), matrix[0] * vector[0])


def solve(
    matrix: Float[Array, "m m batch"], rhs: Float[Array, "m batch"], floor: float
) -> Float[Array, "m batch"]:
    """Pivots are kept above `floor`. Derivatives of every order reuse one factorisation."""
    size = len(matrix)
    columns = _columns(lax.stop_gradient(matrix), floor)
    roots = jnp.diagonal(columns).T
    strict = jnp.where(jnp.eye(size, dtype=bool)[..., None], 0, columns / roots[:, None])

    def substitute(_: object, x: Array) -> Array:
        x = lax.fori_loop(0, size - 1, lambda j, x: x - strict[j] * x[j], x) / roots**2
        return lax.fori_loop(1, size, lambda j, x: x - strict[:, size - j] * x[size - j], x)

    return lax.custom_linear_solve(lambda x: apply(matrix, x), rhs, substitute, symmetric=True)
