"""Vecchia's approximation conditions each point on a few earlier ones. This plans which, on the host."""

from typing import Any, NamedTuple

import numpy as np

from jaxpost._numerics.lattice import detect_lattice
from jaxpost.spatial import _lattice
from jaxpost.spatial._graticule import detect_graticule, in_bands
from jaxpost.spatial._scattered import NONE, coarse_to_fine, nearest_earlier

NEIGHBOURS = 30


class Plan(NamedTuple):
    """Every row is a point, coarse to fine. Padding has `NONE` as its source."""

    source: Any
    """(n,): the point's position in the user's arrays."""
    points: Any
    """(n, d), centred, and in units of `extent`."""
    neighbours: Any
    """(n, m): earlier rows, nearest first, or `NONE`."""
    pattern: Any
    """(n,): the entry of `owners` whose neighbours lie as this row's do."""
    owners: Any
    """(patterns,): rows, or `NONE`."""
    extent: Any
    """The diagonal of the bounding box."""
    spacing: Any
    """The distance between close points, in units of `extent`."""


def make_plan(points: np.ndarray, source: np.ndarray, count: int, distance: str = "plane") -> Plan:
    """The plan for the rows `source` of `points`."""
    points = points[source]
    lattice = detect_graticule(points) if distance == "lonlat" else detect_lattice(points)
    order = coarse_to_fine(points) if lattice is None else _lattice.order(lattice)
    points, rows = points[order], np.arange(len(points))
    if lattice is None:
        neighbours, twins = np.full((len(points), count), NONE, np.int32), rows
    else:
        neighbours, twins = _lattice.neighbours(lattice._replace(cells=lattice.cells[order]), count)
        twins = in_bands(points, twins) if distance == "lonlat" else twins
    short = np.flatnonzero(neighbours[:, -1] == NONE)
    neighbours[short] = nearest_earlier(points, short, count)

    extent = float(np.linalg.norm(np.ptp(points, axis=0))) if len(points) else 0.0
    points = (points - points.mean(0)) / extent if extent else np.zeros_like(points)
    gaps = np.linalg.norm(points[1:] - points[neighbours[1:, 0]], axis=1)
    spacing = np.quantile(gaps[gaps > 0], 0.05) if extent else 1.0
    owns = twins == rows
    pattern, owners = (np.cumsum(owns) - 1)[twins].astype(np.int32), rows[owns].astype(np.int32)
    return Plan(source[order].astype(np.int32), points, neighbours, pattern, owners, extent or 1.0, spacing)


def has_coincident_points(plan: Plan) -> bool:
    return bool((plan.points[1:] == plan.points[plan.neighbours[1:, 0]]).all(1).any())


def padded(plan: Plan, rows: int, patterns: int, dtype: Any) -> Plan:
    def pad(values: np.ndarray, length: int, filler: int) -> np.ndarray:
        widths = [(0, length - len(values))] + [(0, 0)] * (values.ndim - 1)
        return np.pad(values, widths, constant_values=filler)

    return Plan(
        pad(plan.source, rows, NONE),
        pad(plan.points.astype(dtype), rows, 0),
        pad(plan.neighbours, rows, NONE),
        pad(plan.pattern, rows, 0),
        pad(plan.owners, patterns, NONE),
        np.asarray(plan.extent, dtype),
        np.asarray(plan.spacing, dtype),
    )
