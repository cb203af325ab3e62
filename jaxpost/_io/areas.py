"""The area that each cell of a grid stands for, up to a common factor."""

import dataclasses
import logging
from typing import Any

import numpy as np

from jaxpost._io import coordinates, values, vocabulary
from jaxpost._io.inputs import Input
from jaxpost._io.source import Table

_CURE = "Give a variable with the standard_name cell_area, or leave out --area-weights."


def _latitude(source: Any) -> Any:
    found = coordinates.coordinate_names(source)[1:2] or vocabulary.named(coordinates.LATITUDE, source.names)
    if not found:
        source.fail(
            f"--area-weights needs the latitude, and no {source.noun} is named lat. {source.contents}"
        )
    return found[0]


def _widths(degrees: np.ndarray) -> np.ndarray:
    """Of the cells along an axis, which may cross the date line."""
    return np.abs(np.gradient(np.unwrap(degrees, period=360))) if len(degrees) > 1 else np.ones(1)


def _of_grid(grid: Any) -> Any:
    stated = [name for name in grid.names if grid.attributes(name).get("standard_name") == "cell_area"]
    if stated:
        return grid.loaded(stated[0]).astype(float).fillna(0)
    lat, position = grid.loaded(_latitude(grid)).astype(float), coordinates.coordinate_names(grid)
    lon = grid.loaded(position[0]).astype(float) if position else None
    if (np.abs(lat) > 90).any():
        grid.fail("a latitude lies beyond 90°, so --area-weights cannot use it.")
    if lon is not None and lat.ndim == 2 and lon.dims == lat.dims and min(lat.shape) > 1:
        points = coordinates.on_sphere(np.stack([lon.values, lat.values], -1).reshape(-1, 2))
        sides = np.gradient(points.reshape(*lat.shape, 3), axis=(0, 1))
        return lat.copy(data=np.nan_to_num(np.linalg.norm(np.cross(*sides), axis=-1)))
    if lat.ndim != 1 or (lon is not None and (lon.ndim > 1 or lon.dims == lat.dims)):
        grid.fail(f"its places are not rows and columns of cells, so their areas are not known. {_CURE}")
    areas = np.cos(np.radians(lat)) * _widths(lat.values)
    return areas if lon is None or not lon.ndim else areas * lon.copy(data=_widths(lon.values))


def with_areas(data: Input) -> Input:
    source, layout = data.source, data.layout
    if layout is None:
        note = "%s: each row is weighted by the cosine of %r, as a cell of a regular grid is."
        logging.getLogger("jaxpost").info(note, source.source, _latitude(source))
        return data
    areas = _of_grid(source)
    if not set(areas.dims) <= set(layout.sizes) or (areas < 0).any():
        source.fail(f"the cells' areas are negative, or not on the forecasts' dimensions. {_CURE}")
    return data._replace(layout=dataclasses.replace(layout, areas=areas))


def row_areas(rows: Any) -> np.ndarray:
    """For a table, or a block of a grid that went through `with_areas`."""
    if not isinstance(rows, Table):
        return rows.on_rows(rows.areas)
    lat = values.numbers(rows, name := _latitude(rows))
    rows.refuse(name, ~(np.abs(lat) <= 90), "is no latitude, so --area-weights cannot weigh this row.")
    return np.cos(np.radians(lat))
