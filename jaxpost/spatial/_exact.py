"""The terms of the exact likelihood, in two forms."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpost._numerics.linalg import dense, tiles
from jaxpost._numerics.taylor import Jet, push
from jaxpost._runtime.sequential import one_at_a_time
from jaxpost.spatial._geometry import separation
from jaxpost.spatial._kernels import Matern
from jaxpost.spatial._plan import Plan
from jaxpost.spatial._scattered import NONE
from jaxpost.spatial._vecchia import as_terms, diagonal_excess


def _block(kernel: Matern, shape: Array, rows: Any, columns: Any, on_diagonal: Any) -> Array:
    """The correlations between two sets of (points, which are used). Unused points are independent."""
    distance = separation(rows[0].T[:, :, None], columns[0].T[:, None])
    block = jnp.where(rows[1][:, None] & columns[1], kernel.correlation(distance, jnp.exp(shape[0])), 0)
    return jnp.where(
        on_diagonal & jnp.eye(len(block), dtype=bool), 1 + rows[1] * diagonal_excess(shape), block
    )


@one_at_a_time
def _cholesky(matrix: Array) -> Array:
    return lax.linalg.cholesky(matrix, symmetrize_input=False)


@jax.custom_jvp
def _log_determinant(matrix: Array) -> Array:
    return 2 * jnp.log(_cholesky(matrix).diagonal()).sum()


@_log_determinant.defjvp
def _log_determinant_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    (matrix,), (change,) = primals, tangents
    return _log_determinant(matrix), (dense.inverse(matrix, jnp.zeros_like(matrix[0])) * change).sum()


def terms(kernel: Matern, shape: Array, values: Array, plan: Plan) -> Array:
    """From the whole matrix. Every transformation applies, and none makes a batched LAPACK call."""
    points = plan.points, plan.source != NONE
    matrix = _block(kernel, shape, points, points, True)
    root = _cholesky(lax.stop_gradient(matrix))
    solved = lax.custom_linear_solve(
        lambda x: dense.dot(matrix, x),
        values,
        lambda _, x: one_at_a_time(dense.solve)(root, x),
        symmetric=True,
    )
    return as_terms(_log_determinant(matrix), dense.dot(values, solved), (root.diagonal() ** -2).sum())


def jet(kernel: Matern, values: Array, plan: Plan, shape: Jet) -> Jet:
    """The terms, with any derivatives that `shape` carries, in far less time and memory than `terms`."""
    size = min(tiles.TILE, len(values))
    points, used = (
        plan.points.reshape(-1, size, plan.points.shape[1]),
        (plan.source != NONE).reshape(-1, size),
    )
    count = jnp.where(used.any(1), jnp.arange(len(used)) + 1, 0).max()

    def tile(i: Array, j: Array) -> Jet:
        return push(lambda at: _block(kernel, at, (points[i], used[i]), (points[j], used[j]), i == j), shape)

    both = tiles.determinant_and_form(tile, values.reshape(-1, size), count, len(shape) - 1)
    return push(lambda both: as_terms(*both), both)
