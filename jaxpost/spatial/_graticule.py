"""Regular grids in longitude and latitude, whose pixels narrow towards the pole."""

import numpy as np

from jaxpost._numerics.lattice import Lattice, detect_lattice

_WIDEST_CHANGE = 3.0  # of a pixel's width over a grid. Beyond it, one choice of neighbours does not suit all
_FINE_BAND, _COARSE_BAND = 0.005, 0.1  # changes in the log of a pixel's width
_PIXELS_PER_SOLVE = 32


def detect_graticule(points: np.ndarray) -> Lattice | None:
    """The grid that points (n, 3) on the sphere fill, if it keeps clear of the poles and does not wrap."""
    ring = np.hypot(points[:, 0], points[:, 1])
    if not len(points) or ring.max() >= _WIDEST_CHANGE * ring.min():
        return None
    around = points[:, 0] + 1j * points[:, 1]
    lon, lat = np.angle(around * around.sum().conjugate()), np.arctan2(points[:, 2], ring)
    if np.ptp(lon) > 1.5 * np.pi:
        return None
    return detect_lattice(np.stack([lon * np.cos((lat.min() + lat.max()) / 2), lat], 1))


def in_bands(points: np.ndarray, twins: np.ndarray) -> np.ndarray:
    """Split each pattern into bands of latitude, and give for each pixel the middle one of its band.

    `twins` name each pixel's pattern on the flat grid. The patterns of the interior hold nearly all pixels,
    and get bands in which east–west distances are right to 0.25%. The many rare ones, at the edges, are
    right to 5%, as further solves would cost more than all the rest.
    """
    width = np.log(np.hypot(points[:, 0], points[:, 1]))
    order = np.lexsort((width, twins))
    starts = np.flatnonzero(np.diff(twins[order], prepend=-1))
    counts, width = np.diff(starts, append=len(order)), width[order]
    spans = width[starts + counts - 1] - width[starts]
    bands = np.ceil(np.clip(counts // _PIXELS_PER_SOLVE, spans / _COARSE_BAND, spans / _FINE_BAND))
    pattern = np.repeat(np.arange(len(starts)), counts)
    band = np.floor((width - width[starts][pattern]) * (bands / (spans + 1e-9))[pattern])
    firsts = np.flatnonzero(np.diff(pattern, prepend=-1) | (np.diff(band, prepend=0) != 0))
    sizes, owners = np.diff(firsts, append=len(order)), np.empty_like(twins)
    owners[order] = np.repeat(order[firsts + sizes // 2], sizes)
    return owners
