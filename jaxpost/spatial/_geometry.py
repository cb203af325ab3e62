"""Coordinates become points, between which every distance is Euclidean."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.spatial import KDTree

from jaxpost._numerics.arrays import as_array, as_floats, check_choice, power
from jaxpost._runtime.waiting import awaited

EARTH_RADIUS = 6371.0088  # km
DISTANCES = ("plane", "chordal", "lonlat")
_SINGLE = float(np.finfo(np.float32).eps)


def embed(coords: Any, distance: str, name: str, xp: Any) -> Any:
    check_choice("distance", distance, DISTANCES)
    if coords.ndim != 2 or not coords.shape[1] or (distance != "plane" and coords.shape[1] != 2):
        columns = "longitude and latitude" if distance != "plane" else "coordinates"
        raise ValueError(f"{name} must be (n, 2), with a row of {columns} for each point; got {coords.shape}")
    if distance == "plane":
        return coords
    beyond_pole = abs(coords[:, 1]) > 90
    if not isinstance(beyond_pole, jax.core.Tracer) and beyond_pole.any():
        raise ValueError(f"{name} has a latitude beyond 90°. Its columns must be longitude, then latitude.")
    # One place must give one point, whichever way its longitude is written.
    lon, lat = xp.radians(coords[:, 0] % 360), xp.radians(xp.where(beyond_pole, np.nan, coords[:, 1]))
    ring = xp.where(abs(coords[:, 1]) == 90, 0, xp.cos(lat))
    return EARTH_RADIUS * xp.stack([ring * xp.cos(lon), ring * xp.sin(lon), xp.sin(lat)], -1)


def _with_twins_merged(points: np.ndarray, coords: np.ndarray) -> np.ndarray:
    """One point for labels that differ only by the rounding of float32, as 350.1 and −9.9 may."""
    known = np.flatnonzero(~np.isnan(points).any(1))
    tree = KDTree(points[known], balanced_tree=False, compact_nodes=False)
    first, second = known[tree.query_pairs(2 * np.pi * EARTH_RADIUS * _SINGLE, output_type="ndarray").T]
    apart = np.abs((coords[first] - coords[second] + 180) % 360 - 180)
    twins = (apart <= _SINGLE * (np.abs(coords[first]) + np.abs(coords[second])) / 2).all(1)
    owner = np.arange(len(points))
    np.minimum.at(owner, second[twins], first[twins])
    return points[owner]


def host_points(coords: Any, distance: str, name: str = "coords") -> np.ndarray:
    """(n, d) in float64. A point with a coordinate that is not finite has NaN."""
    if isinstance(coords, jax.core.Tracer):
        raise TypeError(
            f"{name} must be known when the call is traced, as neighbours are planned from them. "
            "Close over a NumPy array, and do not pass it through jit, vmap or grad."
        )
    coords = np.asarray(as_array(coords), float)
    coords = np.where(np.isfinite(coords), coords, np.nan)
    points = embed(coords, distance, name, np)
    return _with_twins_merged(points, coords) if distance != "plane" else points


def separation(first: Any, second: Any) -> Array:
    """The distance between points whose coordinates lie along the first axis."""
    squares = [(a - b) ** 2 for a, b in zip(first, second, strict=True)]
    return power(sum(squares[1:], squares[0]), 0.5)


@awaited
def distances(coords: Any, other: Any = None, *, distance: str = "plane") -> Array:
    """(n, m): from each row of `coords` to each of `other`, or of `coords` itself.

    `"plane"` is Euclidean, in any number of dimensions. `"chordal"` takes longitude and latitude in
    degrees, and gives km along the chord of the great circle, for which every kernel is valid.
    `"lonlat"` is the same distance, with which `fit` and `simulate` also recognise a regular grid.
    """
    other = coords if other is None else other
    for name, given in (("coords", as_array(coords)), ("other", as_array(other))):
        if isinstance(given, np.ndarray):  # under `jit`, even a constant is traced from here on
            embed(np.where(np.isfinite(given), given, np.nan), distance, name, np)
    coords, other = as_floats(coords, other)
    first, second = embed(coords, distance, "coords", jnp), embed(other, distance, "other", jnp)
    if first.shape[1] != second.shape[1]:
        raise ValueError(f"coords {coords.shape} and other {other.shape} must have the same columns")
    return separation(first.T[:, :, None], second.T[:, None])
