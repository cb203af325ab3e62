"""The order and the neighbours of pixels on a regular grid, where many share one pattern of neighbours."""

import functools

import numpy as np

from jaxpost._numerics.lattice import Lattice
from jaxpost.spatial._scattered import NONE, coarse_to_fine, first_few

_STRIDES = (4, 2, 1)
_PHASES = ((1, 1), (0, 1), (1, 0))
_BLOCK = 1 << 14


def _stage(cells: np.ndarray) -> np.ndarray:
    """0 for every eighth pixel of every eighth row. Later stages fill the gaps, at each stride in turn."""
    stage = np.zeros((2 * _STRIDES[0],) * 2, np.int8)
    for number, (stride, (x, y)) in enumerate(((s, p) for s in _STRIDES for p in _PHASES), 1):
        stage[x * stride :: 2 * stride, y * stride :: 2 * stride] = number
    return stage[cells[:, 0] % len(stage), cells[:, 1] % len(stage)]


def order(lattice: Lattice) -> np.ndarray:
    cells, stage = lattice.cells, _stage(lattice.cells)
    rows = np.lexsort((cells[:, 0], cells[:, 1], stage))
    coarsest = rows[: np.count_nonzero(stage == 0)]
    coarsest[:] = coarsest[coarse_to_fine(cells[coarsest] * [1, lattice.aspect])]
    return rows


@functools.cache
def _offsets(aspect: float, count: int) -> np.ndarray:
    """(stages, count, 2): for each stage after 0, where the nearest earlier pixels lie on an endless grid."""
    span = np.arange(-(reach := int(3 * count**0.5) + 2), reach + 1)
    around = np.stack(np.meshgrid(span, span), -1).reshape(-1, 2)
    around = around[np.argsort(((around * [1, aspect]) ** 2).sum(1), kind="stable")]
    above = (around[:, 1] < 0) | ((around[:, 1] == 0) & (around[:, 0] < 0))
    tables = []
    for phase in _PHASES:
        theirs, own = _stage(around + phase), _stage(np.array([phase]))
        tables.append(around[(theirs < own) | ((theirs == own) & above)][:count])
    return np.concatenate([stride * np.stack(tables) for stride in _STRIDES])


def neighbours(lattice: Lattice, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The nearest earlier pixels of an ordered lattice, and for each pixel the first with its pattern.

    The row of a pixel whose neighbours are not all close at hand ends in `NONE`.
    """
    cells, stage = lattice.cells, _stage(lattice.cells)
    offsets = _offsets(lattice.aspect, -(-3 * count // 8) * 8)
    margin = np.abs(offsets).max()
    width, height = cells.max(0) + 1 + 2 * margin
    places, steps = (cells + margin) @ [1, width], offsets @ [1, width]
    grid = np.full(width * height, NONE, np.int32)
    grid[places] = np.arange(len(cells))

    found = np.full((len(cells), count), NONE, np.int32)
    keys = np.zeros((len(cells), 1 + offsets.shape[1] // 8), np.uint8)
    keys[:, 0] = stage
    for begin in range(np.count_nonzero(stage == 0), len(cells), _BLOCK):
        rows = slice(begin, begin + _BLOCK)
        near = grid[places[rows, None] + steps[stage[rows] - 1]]
        found[rows] = first_few(near, near != NONE, count)
        last = (near == found[rows, -1:]).argmax(1)
        keys[rows, 1:] = np.packbits((near != NONE) & (np.arange(near.shape[1]) <= last[:, None]), axis=1)
    _, firsts, pattern = np.unique(
        keys.view(f"V{keys.shape[1]}")[:, 0], return_index=True, return_inverse=True
    )
    return found, np.where(found[:, -1] == NONE, np.arange(len(cells)), firsts[pattern])
