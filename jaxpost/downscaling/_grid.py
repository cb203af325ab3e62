"""The two grids, and bilinear interpolation between them."""

from typing import Any, NamedTuple

import numpy as np

from jaxpost._runtime.records import saved_as


@saved_as("grid")
class Grid(NamedTuple):
    """The coordinates of the rows and columns of the fine grid and the coarse one, in the same units."""

    y: Any
    x: Any
    coarse_y: Any
    coarse_x: Any

    @property
    def coords(self) -> np.ndarray:
        """(rows · columns, 2): x and y of each fine cell, row by row."""
        return np.stack(np.meshgrid(np.asarray(self.x), np.asarray(self.y)), -1).reshape(-1, 2)


def checked_grid(grid: Grid) -> Grid:
    if not isinstance(grid, Grid):
        raise TypeError(f"grid must be a downscaling.Grid; got {type(grid).__name__}")
    grid = Grid(*(np.asarray(axis, float).copy() for axis in grid))  # a model keeps its own
    for name, axis in grid._asdict().items():
        steps = np.diff(axis) if axis.ndim == 1 and len(axis) else np.zeros(1)
        if not (np.isfinite(axis).all() and ((steps > 0).all() or (steps < 0).all())):
            raise ValueError(f"grid.{name} must be one axis of coordinates that rise or fall throughout")
    for name, fine, coarse in (("y", grid.y, grid.coarse_y), ("x", grid.x, grid.coarse_x)):
        margin = np.abs(np.diff(coarse)).max() if len(coarse) > 1 else np.inf
        if fine.min() < coarse.min() - margin or fine.max() > coarse.max() + margin:
            raise ValueError(
                f"grid.{name}, {fine.min():g} to {fine.max():g}, lies outside grid.coarse_{name}, "
                f"{coarse.min():g} to {coarse.max():g}. Both need the same units and kind of longitude."
            )
    return grid


def linear_weights(targets: np.ndarray, axis: np.ndarray) -> np.ndarray:
    """(targets, axis): linear interpolation, which is constant beyond the ends."""
    order = np.argsort(axis)
    return np.stack([np.interp(targets, axis[order], order == node) for node in range(len(axis))], 1)


def upsampling(grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    return linear_weights(grid.y, grid.coarse_y), linear_weights(grid.x, grid.coarse_x)
