"""The two grids, and bilinear interpolation between them."""

from typing import Any, NamedTuple

import numpy as np

from jaxpost._numerics.arrays import as_array
from jaxpost._runtime.records import saved_as


@saved_as("grid")
class Grid(NamedTuple):
    """The coordinates of the rows and columns of the fine grid and the coarse one, in the same units.

    Longitudes may run from −180 or from 0, in either grid. A global coarse grid wraps round.
    """

    y: Any
    x: Any
    coarse_y: Any
    coarse_x: Any

    @property
    def coords(self) -> np.ndarray:
        """(rows · columns, 2): x and y of each fine cell, row by row."""
        return np.stack(np.meshgrid(np.asarray(self.x), np.asarray(self.y)), -1).reshape(-1, 2)


class Axis(NamedTuple):
    """Fine and coarse coordinates in one frame."""

    fine: np.ndarray
    coarse: np.ndarray
    period: float | None = None
    """360, for coarse longitudes that go round the globe."""

    def weights(self, targets: np.ndarray) -> np.ndarray:
        """(targets, coarse): linear interpolation, which wraps round or is constant beyond the ends."""
        order = np.argsort(self.coarse)
        nodes = self.coarse[order]
        weights = np.stack(
            [np.interp(targets, nodes, order == node, period=self.period) for node in range(len(nodes))], 1
        )
        if len(nodes) == 1:
            return weights
        # A cell that lies on a coarse point, but for the rounding of float32, must not need its neighbour.
        rounding = min(np.finfo(np.float32).eps * max(np.abs(nodes).max(), 360) / np.diff(nodes).min(), 1e-3)
        return np.where(weights.max(1, keepdims=True) > 1 - rounding, np.round(weights), weights)


def _may_be_degrees(grid: Grid) -> bool:
    limits = zip(grid, (90, 360, 90, 360), strict=True)
    return all(np.ndim(axis) == 1 and (np.abs(axis) <= limit).all() for axis, limit in limits)


def continuous(grid: Grid) -> Grid:
    """Without the jump of longitudes that cross 0° or 180°, as 358, 359, 0, 1 do."""
    grid = Grid(*(np.asarray(axis, float) for axis in grid))
    if not _may_be_degrees(grid):
        return grid
    x, coarse_x = (
        axis if _rises_or_falls(axis) else np.unwrap(axis, period=360) for axis in (grid.x, grid.coarse_x)
    )
    return grid._replace(x=x, coarse_x=coarse_x)


def axes(grid: Grid) -> tuple[Axis, Axis]:
    """Those of y and of x. Fine longitudes are written as the coarse ones are."""
    (y, x, coarse_y, coarse_x), period = continuous(grid), None
    if _may_be_degrees(grid):
        x = x - 360 * np.round((x - (coarse_x.min() + coarse_x.max()) / 2) / 360)
        gap = 360 - np.ptp(coarse_x)
        if len(coarse_x) > 2 and 1e-4 < gap < 1.01 * np.abs(np.diff(coarse_x)).max():
            period = 360.0
    return Axis(y, coarse_y), Axis(x, coarse_x, period)


def _rises_or_falls(axis: np.ndarray) -> bool:
    steps = np.diff(axis) if axis.ndim == 1 and len(axis) else np.zeros(1)
    return bool(np.isfinite(axis).all() and ((steps > 0).all() or (steps < 0).all()))


def checked_grid(grid: Grid) -> Grid:
    if not isinstance(grid, Grid):
        raise TypeError(f"grid must be a downscaling.Grid; got {type(grid).__name__}")
    grid = Grid(*(np.array(as_array(axis), float) for axis in grid))  # a model keeps its own
    for name, axis in continuous(grid)._asdict().items():
        if not _rises_or_falls(axis):
            raise ValueError(f"grid.{name} must be one axis of coordinates that rise or fall throughout")
    for name, (fine, coarse, _) in zip("yx", axes(grid), strict=True):
        margin = np.abs(np.diff(coarse)).max() if len(coarse) > 1 else np.inf
        if fine.min() < coarse.min() - margin or fine.max() > coarse.max() + margin:
            fine, coarse = getattr(grid, name), getattr(grid, f"coarse_{name}")
            raise ValueError(
                f"grid.{name}, {fine.min():g} to {fine.max():g}, lies outside grid.coarse_{name}, "
                f"{coarse.min():g} to {coarse.max():g}. Both need the same units."
            )
    return grid


def upsampling(grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    y, x = axes(grid)
    return y.weights(y.fine), x.weights(x.fine)
