"""Recognise points that lie on a regular grid."""

from typing import NamedTuple

import numpy as np


class Lattice(NamedTuple):
    cells: np.ndarray
    """(n, 2): whole numbers from 0."""
    aspect: float
    """The second axis's spacing over the first's."""


def detect_lattice(points: np.ndarray) -> Lattice | None:
    """The grid that these distinct points fill, if they fill a good part of one."""
    if points.shape[1] != 2 or len(points) < 100:
        return None
    cells, spacings = [], []
    for axis in (points - points.min(0)).T:
        gaps = np.diff(np.unique(axis))
        if not len(gaps):
            return None
        # Coordinates that were rounded, or held in float32, still count.
        steps = np.round(gaps / gaps[gaps > 1e-2 * np.median(gaps[gaps > 1e-6 * axis.max()])].min()).sum()
        position = axis / axis.max() * steps
        if np.abs(position - np.round(position)).max() > 1e-3:
            return None
        cells.append(np.round(position).astype(np.int64))
        spacings.append(axis.max() / steps)
    aspect, width = spacings[1] / spacings[0], cells[0].max() + 1
    if float(width) * (cells[1].max() + 1) > 16 * len(points) or not 1 / 4 <= aspect <= 4:
        return None
    if np.bincount(cells[1] * width + cells[0]).max() > 1:
        return None
    return Lattice(np.stack(cells, 1), round(aspect, 3))
