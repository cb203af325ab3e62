"""Longitudes and latitudes: which columns hold them, and when two are the same place."""

import re
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from jaxpost._io.source import Source
from jaxpost._io.vocabulary import named, words

_OF = r"((station|stn|site|obs)_?|x|nav_)?"
LONGITUDE = re.compile(rf"{_OF}(lon|lng|long|longitude)(_rho|_deg(rees)?)?")
LATITUDE = re.compile(rf"{_OF}(lat|latitude)(_rho|_deg(rees)?)?")
ALTITUDE = re.compile(rf"{_OF}(alt|altitude|elev|elevation)(_m)?")
_X = re.compile(r"(projection_|grid_)?x(c|_coordinate|_km|_m)?|rlon|grid_longitude|easting|west_east")
_Y = re.compile(r"(projection_|grid_)?y(c|_coordinate|_km|_m)?|rlat|grid_latitude|northing|south_north")
SAME_DEGREES = 1e-4
"""More than float32 can move a longitude, and about 10 m."""
_EARTH_KM = 6371.0


def _by_name(source: Source, pattern: re.Pattern[str], standard_name: str) -> list[Hashable]:
    stated = [name for name in source.names if source.attributes(name).get("standard_name") == standard_name]
    return [*stated, *named(pattern, source.names)][:1]


def coordinate_names(source: Source, given: Sequence[Hashable] = ()) -> tuple[Hashable, ...]:
    """The longitude, latitude and any altitude: the `given` columns if present, or else the usual ones."""
    found = [source.find(name) for name in given]
    if found and None not in found[:2]:
        return tuple(name for name in found if name is not None)
    position = [*_by_name(source, LONGITUDE, "longitude"), *_by_name(source, LATITUDE, "latitude")]
    return (*position, *named(ALTITUDE, source.names)[:1]) if len(position) == 2 else ()


def plane_axes(names: Sequence[Hashable]) -> list[Hashable]:
    """Those of a projected grid, x and then y, if both are there."""
    axes = [name for pattern in (_X, _Y) for name in named(pattern, names)[:1]]
    return axes if len(axes) == 2 else []


def is_coordinate(name: Hashable) -> bool:
    return bool(LONGITUDE.fullmatch(words(name)) or LATITUDE.fullmatch(words(name)))


def degrees_apart(ours: Any, theirs: Any) -> Any:
    """The short way round, so that 350 and −10 are the same longitude."""
    return abs((ours - theirs + 180) % 360 - 180)


def on_sphere(position: np.ndarray) -> np.ndarray:
    """From (n, 2) longitudes and latitudes to points in km, whose short distances are the true ones."""
    lon, lat = np.radians(np.asarray(position, float)).T
    return _EARTH_KM * np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], 1)


def nearest(points: np.ndarray, candidates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each of the points (n, axes), the nearest candidate and its distance. NaN is near nothing."""
    from scipy.spatial import KDTree

    index, distance = np.full(len(points), -1), np.full(len(points), np.inf)
    wanted, known = (np.flatnonzero(np.isfinite(each).all(1)) for each in (points, candidates))
    if len(wanted) and len(known):
        distance[wanted], found = KDTree(candidates[known]).query(points[wanted])
        index[wanted] = known[found]
    return index, distance


def same_values(name: Hashable, ours: Any, theirs: Any) -> np.ndarray:
    """Where each of our values of a coordinate is among theirs, or −1. Longitudes may differ by 360."""
    ours, theirs = np.asarray(ours, float), np.asarray(theirs, float)
    if LONGITUDE.fullmatch(words(name)):
        angles = (np.radians(each) for each in (ours, theirs))
        index, distance = nearest(*(np.degrees(np.stack([np.cos(a), np.sin(a)], 1)) for a in angles))
    else:
        index, distance = nearest(ours[:, None], theirs[:, None])
    is_exact_label = (ours % 1 == 0) & (np.abs(ours) > 360)  # a large whole number may be a station's id
    slack = np.where(is_exact_label, 0, np.maximum(SAME_DEGREES * is_coordinate(name), 2e-7 * np.abs(ours)))
    return np.where(distance <= slack, index, -1)
