"""Gaussian smooths of a field on any points, in time linear in their number."""

from typing import Any

import jax
import numpy as np
from scipy.spatial import KDTree

from jaxpost._runtime.tracing import host_or_traced
from jaxpost.spatial._geometry import EARTH_RADIUS

_CELLS_PER_SCALE, _MOST_CELLS = 4, 1024
_CORNERS = np.array([[0, 0], [0, 1], [1, 0], [1, 1]])


def on_a_map(points: np.ndarray, distance: str) -> np.ndarray:
    """(n, 2) in km. The sphere is projected about the storm's centre, which is 1% off 1,300 km away."""
    if distance == "plane":
        if points.shape[1] != 2:
            raise ValueError(f"coords must be (n, 2), with x and y in km; got {points.shape}")
        return points
    if np.isnan(points).all():
        return points[:, :2]
    x, y, z = np.nanmean(points, axis=0)
    lon, lat = np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))
    east = np.array([-np.sin(lon), np.cos(lon), 0])
    up = np.array([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
    height = points @ up / EARTH_RADIUS
    if (height < 0.5).any():
        raise ValueError("a storm's pixels must lie within 60° of its centre. Cut the field into regions.")
    return 2 * points @ np.stack([east, np.cross(up, east)], 1) / (1 + height[:, None])


def pixel_spacing(points: np.ndarray) -> float:
    """The usual distance from a point to the nearest other."""
    points = np.unique(points[~np.isnan(points).any(1)], axis=0)
    gaps = KDTree(points).query(points[:: 1 + len(points) // 1000], 2)[0][:, 1]
    return float(np.median(gaps)) if len(points) > 1 else 1.0


def _summed(values: Any, cells: np.ndarray, count: int) -> Any:
    if isinstance(values, jax.core.Tracer):
        return jax.ops.segment_sum(values.ravel(), cells.ravel(), count)
    return np.bincount(cells.ravel(), values.ravel(), count).astype(values.dtype)


def smooth(values: Any, places: np.ndarray, scale: float) -> Any:
    """The mean of the values (n,) round each place (n, 2), weighted by `exp(−d² / 2 scale²)`.

    Missing values are left out, and stay missing. The values are spread on a grid, blurred there by two
    matrix products, and read back.
    """
    xp, placed = host_or_traced(values), ~np.isnan(places).any(1)
    present = placed & ~xp.isnan(values)
    if not placed.any():
        return values * np.nan
    position = np.where(placed[:, None], places - places[placed].min(0), 0)
    width = max(scale / _CELLS_PER_SCALE, position.max() / _MOST_CELLS)
    position /= width
    corners = np.floor(position).astype(int)[:, None] + _CORNERS
    weights = (1 - np.abs(position[:, None] - corners)).prod(-1).astype(values.dtype)
    shape = corners.max((0, 1)) + 1
    cells = corners @ [shape[1], 1]
    # Spreading and reading back each blur too, with a variance of 1/6 of a cell².
    variance = max((scale / width) ** 2 - 1 / 3, 1e-3)
    rows, columns = (
        np.exp(-(np.subtract.outer(axis, axis) ** 2) / (2 * variance)) for axis in map(np.arange, shape)
    )
    # Far weights would be subnormal numbers, which are slow.
    rows, columns = (np.where(each < 1e-15, 0, each).astype(values.dtype) for each in (rows, columns))

    def blurred(field: Any) -> Any:
        grid = _summed(weights * field[:, None], cells, shape.prod()).reshape(shape)
        with jax.default_matmul_precision("highest"):
            return ((rows @ grid @ columns).ravel()[cells] * weights).sum(1)

    total, weight = blurred(xp.where(present, values, 0)), blurred(present.astype(values.dtype))
    return xp.where(present, total / xp.where(present, weight, 1), np.nan)
