"""A Cholesky factorisation in tiles, for a matrix that is never held whole, and its derivatives.

Its loops end with the last tile in use, so padding costs nothing and sizes share a compilation.
Nearly all its work is products of tiles in the lower triangle. Reverse mode does not apply.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpost._numerics.linalg.dense import dot
from jaxpost._numerics.taylor import Jet, push

TILE = 128
_PANEL = 16  # OpenBLAS starts threads for a larger matrix, and they spin while XLA needs the cores


@jax.custom_jvp
def _whitening(matrix: Array) -> Array:
    """The inverse of the lower Cholesky factor."""
    size, eye = len(matrix), jnp.eye(_PANEL, dtype=matrix.dtype)

    def eliminate(panel: Array, both: Array) -> Array:
        begin = panel * _PANEL
        rows = lax.dynamic_slice_in_dim(both, begin, _PANEL)
        root = lax.linalg.cholesky(lax.dynamic_slice_in_dim(rows, begin, _PANEL, 1), symmetrize_input=False)
        rows = dot(jax.scipy.linalg.solve_triangular(root, eye, lower=True), rows)
        later = jnp.where(jnp.arange(size) >= begin + _PANEL, rows[:, :size], 0)
        return lax.dynamic_update_slice_in_dim(both - dot(later.T, rows), rows, begin, 0)

    both = jnp.hstack([matrix, jnp.eye(size, dtype=matrix.dtype)])
    return lax.fori_loop(0, size // _PANEL, eliminate, both)[:, size:]


@_whitening.defjvp
def _whitening_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    whiten = _whitening(*primals)
    change = dot(dot(whiten, tangents[0]), whiten.T)
    return whiten, -dot(jnp.tril(change) - jnp.diag(change.diagonal()) / 2, whiten)


def _place(i: Any, j: Any) -> Any:
    return i * (i - 1) // 2 + j


def determinant_and_form(tile: Callable[[Array, Array], Jet], values: Array, count: Array, order: int) -> Jet:
    """The jet of `[log det A, yᵀ A⁻¹ y, Σ 1 / pivot]`, from those of the tiles (i, j) of A.

    `values` is y, with a row for each tile. The first `count` rows are in use.
    """

    def remainder(factor: Jet, i: Array, j: Array) -> Jet:
        def subtract(k: Array, block: Jet) -> Jet:
            return push(lambda block, L: block - dot(L[_place(i, k)], L[_place(j, k)].T), block, factor)

        return lax.fori_loop(0, j, subtract, tile(i, j))

    def column(j: Array, state: tuple[Jet, Jet, Jet]) -> tuple[Jet, Jet, Jet]:
        def pivot(block: Array, rest: Array, total: Array) -> tuple[Array, Array, Array]:
            whiten = _whitening(block)
            white = dot(whiten, rest[j])
            return (
                whiten,
                white,
                total
                + jnp.stack(
                    [-2 * jnp.log(whiten.diagonal()).sum(), dot(white, white), (whiten.diagonal() ** 2).sum()]
                ),
            )

        whiten, white, total = zip(*push(pivot, remainder(state[0], j, j), *state[1:]), strict=True)

        def below(i: Array, state: tuple[Jet, Jet]) -> tuple[Jet, Jet]:
            new = push(lambda block, whiten: dot(block, whiten.T), remainder(state[0], i, j), whiten)
            new = lax.optimization_barrier(new)  # or XLA repeats the product for each of its uses
            factor = push(lambda factor, new: factor.at[_place(i, j)].set(new), state[0], new)
            return factor, push(
                lambda rest, new, white: rest.at[i].add(-dot(new, white)), state[1], new, white
            )

        factor, rest = lax.fori_loop(j + 1, count, below, state[:2])
        return factor, rest, total

    tiles, size = values.shape
    first = (
        jnp.zeros((max(_place(tiles, 0), 1), size, size), values.dtype),
        values,
        jnp.zeros(3, values.dtype),
    )
    state: Any = tuple((each, *[jnp.zeros_like(each)] * order) for each in first)
    return lax.fori_loop(0, count, column, state)[2]
