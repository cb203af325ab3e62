"""The order and the neighbours of points that lie anywhere."""

import numpy as np
from scipy.spatial import KDTree

NONE = -1
"""Stands for a neighbour that does not exist."""

_MOST_QUERIED = 1 << 20


def coarse_to_fine(points: np.ndarray) -> np.ndarray:
    """An order close to maximin, in n log n time: each point is far from those before it.

    Cells halve from round to round, and each cell with no point yet gives the one nearest its centre.
    """
    count = len(points)
    if count < 2:
        return np.arange(count)
    # The order must depend on the places alone, and not on how they are listed.
    listed = np.lexsort(points.T)
    within = (points[listed] - points.min(0)) / (np.ptp(points, axis=0).max() * (1 + 1e-9) or 1)
    level, active, cell = np.full(count, 64), np.arange(count), np.zeros(count, int)
    for depth in range(40):
        nearest_first = np.lexsort((((within - 0.5) ** 2).sum(1), level[active] == 64, cell))
        firsts = active[nearest_first[np.diff(cell[nearest_first], prepend=-1) != 0]]
        level[firsts] = np.minimum(level[firsts], depth)
        crowded = np.bincount(cell)[cell] > 1
        if not crowded.any():
            break
        active, cell, within = active[crowded], cell[crowded], 2 * within[crowded]
        for upper in (within >= 1).T:
            cell = np.unique(2 * cell + upper, return_inverse=True)[1]
        within %= 1
    return listed[np.lexsort((np.random.default_rng(0).permutation(count), level))]


def nearest_earlier(points: np.ndarray, rows: np.ndarray, count: int) -> np.ndarray:
    """For each of the ascending `rows`, the `count` nearest points before it, nearest first."""
    found = np.full((len(rows), count), NONE, np.int32)
    done = 0
    while done < len(rows):
        # Most of this tree comes before any row of its block, so a short query nearly always suffices.
        end = min(len(points), max(int(1.6 * rows[done]), 4 * count))
        tree = KDTree(points[:end], balanced_tree=False, compact_nodes=False)
        pending = np.arange(done, np.searchsorted(rows, end))
        done, reach = pending[-1] + 1, 2 * count
        while len(pending):
            reach = min(reach, end)
            for part in np.array_split(pending, -(-len(pending) * reach // _MOST_QUERIED)):
                workers = -1 if len(part) > 5000 else 1
                near = tree.query(points[rows[part]], reach, workers=workers)[1].reshape(len(part), reach)
                found[part] = first_few(near, near < rows[part, None], count)
            pending = pending[(found[pending] != NONE).sum(1) < np.minimum(rows[pending], count)]
            reach *= 2
    return found


def first_few(values: np.ndarray, wanted: np.ndarray, count: int) -> np.ndarray:
    """The first `count` wanted values of each row, padded with `NONE`."""
    running = np.cumsum(wanted, axis=1, dtype=np.int32)
    chosen = np.full((len(values), count), NONE, np.int32)
    chosen[np.arange(count) < running[:, -1:]] = values[wanted & (running <= count)]
    return chosen
