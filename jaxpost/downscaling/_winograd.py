"""A 3 × 3 convolution in half the products, by Winograd's F(4, 3) along the rows.

See Lavin and Gray (2016), doi:10.1109/CVPR.2016.435. The matrices interpolate at 0, ±1, ±2 and infinity.
"""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

_ROWS = 4
_POINTS = np.array([0.0, 1, -1, 2, -2])


def _powers(count: int) -> np.ndarray:
    return np.vstack([np.vander(_POINTS, count, increasing=True), np.eye(count)[-1]])


_SCALE = np.array([4, -6, -6, 24, 24, 1])[:, None]  # which makes the fields' matrix whole numbers
_OF_KERNEL, _OF_PRODUCTS = _powers(3) / _SCALE, _powers(_ROWS).T
_OF_FIELDS = np.round(_SCALE * np.linalg.inv(_powers(_ROWS + 2)).T)


def _mix(matrix: np.ndarray, parts: Sequence[Array]) -> list[Array]:
    terms = (
        [weight * part for weight, part in zip(row, parts, strict=True) if weight] for row in matrix.tolist()
    )
    return [sum(each[1:], each[0]) for each in terms]


def transform(kernel: Array) -> list[Array]:
    """Of (9 · inputs, outputs). It is costly, so keep it out of loops."""
    return _mix(_OF_KERNEL, jnp.split(kernel, 3))


@functools.partial(jax.checkpoint, prevent_cse=False)
def convolve(fields: Array, kernels: Sequence[Array]) -> Array:
    """For fields (batch, rows, columns, inputs), with zeros beyond the edges."""
    batch, rows, columns, _ = fields.shape
    tiles = -(-rows // _ROWS)
    padded = jnp.pad(fields, [(0, 0), (1, _ROWS * (tiles + 1) - rows - 1), (1, 1), (0, 0)])
    tiled = padded.reshape(batch, tiles + 1, _ROWS, columns + 2, -1)
    lines = [tiled[:, row // _ROWS : row // _ROWS + tiles, row % _ROWS] for row in range(_ROWS + 2)]
    products = []
    for line, kernel in zip(_mix(_OF_FIELDS, lines), kernels, strict=True):
        near = jnp.concatenate([line[:, :, j : j + columns] for j in range(3)], -1)
        products.append((near.reshape(-1, near.shape[-1]) @ kernel).reshape(batch, tiles, columns, -1))
    return jnp.stack(_mix(_OF_PRODUCTS, products), 2).reshape(batch, _ROWS * tiles, columns, -1)[:, :rows]
