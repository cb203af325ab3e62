"""Find the maps in a Dataset: each variable's horizontal axes, its time, and any levels."""

import dataclasses
import functools
import itertools
import re
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxpost._io import coordinates, vocabulary
from jaxpost._io.columns import Columns
from jaxpost._io.grids.encoding import calendar_of
from jaxpost._io.grids.source import Grid
from jaxpost._io.opening import open_source
from jaxpost._io.source import Table
from jaxpost._io.times import times
from jaxpost._io.units import conversion, stated_units

_AXES = {
    "Y": re.compile(r"(.*_)?([ry]?lat\w*|y|yc|northing)\d*(_.*)?|degrees?_?n(orth)?"),
    "X": re.compile(r"(.*_)?([rx]?lon\w*|x|xc|easting)\d*(_.*)?|degrees?_?e(ast)?"),
}
_OF_LATITUDE = re.compile(r"(.*_)?[ry]?lat.*|deg.*")


@dataclasses.dataclass(frozen=True, eq=False)
class Plane:
    """The rows and columns of a grid, in degrees or else in km."""

    dims: tuple[Hashable, Hashable]
    y: np.ndarray
    x: np.ndarray
    in_degrees: bool

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.y), len(self.x)

    @property
    def spacing(self) -> float:
        steps = [np.median(np.abs(np.diff(axis))) for axis in (self.y, self.x) if len(axis) > 1]
        return float(np.mean(steps)) if steps else 0.0

    @property
    def extent(self) -> str:
        y, x = ("latitude", "longitude") if self.in_degrees else ("y", "x")
        return f"{y} {self.y.min():g} to {self.y.max():g} and {x} {self.x.min():g} to {self.x.max():g}"

    def among(self, other: "Plane") -> tuple[np.ndarray, np.ndarray]:
        """Where each of our rows and columns is in the `other` plane, or −1."""
        y, x = ("lat", "lon") if self.in_degrees else ("y", "x")
        return coordinates.same_values(y, self.y, other.y), coordinates.same_values(x, self.x, other.x)

    def is_part_of(self, other: "Plane") -> bool:
        return self.in_degrees == other.in_degrees and all((each >= 0).all() for each in self.among(other))


@dataclasses.dataclass(frozen=True, eq=False)
class Field:
    """One variable at one level: a map, or a map for each time."""

    grid: Grid
    name: Hashable
    plane: Plane
    clock: Hashable | None
    """The coordinate that holds its times, which may be a scalar."""
    levels: dict[Hashable, int]
    """Its position along each further dimension."""

    @property
    def label(self) -> str:
        """Such as `psl`, or `ta(850)` for one of several levels."""
        several = [dim for dim in self.levels if self.grid.dataset.sizes[dim] > 1]
        values = [self.grid.variable(dim).to_numpy()[self.levels[dim]] for dim in several]
        shown = [f"{each:g}" if isinstance(each, np.number) else str(each) for each in values]
        return str(self.name) + "".join(f"({each})" for each in shown)

    @property
    def units(self) -> str | None:
        return stated_units(self.grid.attributes(self.name))

    @property
    def variable(self) -> xr.Variable:
        """(times, rows, columns), or (rows, columns) if no dimension is time. Nothing is read yet."""
        return self.grid.variable(self.name).isel(self.levels).transpose(..., *self.plane.dims)

    @functools.cached_property
    def times(self) -> np.ndarray:
        """The middle of each period, if the file gives bounds: some stamp a day's sum with its end."""
        if not (stated := self.grid.variable(self.clock)).size:
            self.grid.fail(f"there are no days, as {self.clock!r} is empty.")
        bounds = (stated.encoding | stated.attrs).get("bounds")
        has_bounds = bounds in self.grid.dataset.variables and calendar_of(self.grid.variable(bounds))
        ends = self._parsed(bounds if has_bounds else self.clock).reshape(stated.size, -1)
        return ends.min(1) + (ends.max(1) - ends.min(1)) // 2

    def _parsed(self, name: Hashable) -> np.ndarray:
        variable = self.grid.loaded(name).transpose(*self.grid.variable(self.clock).dims, ...)
        frame = pd.DataFrame({name: np.ravel(variable.data)}, np.arange(variable.size) + 1)
        return times(Table(frame, self.grid.source), name, None)[0]


def _facts(grid: Grid, name: Hashable) -> list[str]:
    stated = grid.attributes(name)
    return [vocabulary.words(each) for each in (name, stated.get("standard_name"), stated.get("units"))]


def _along(grid: Grid, dim: Hashable) -> list[Hashable]:
    """The variables that have this dimension alone. Its own coordinate comes first."""
    found = [name for name, each in grid.dataset.variables.items() if each.dims == (dim,)]
    return sorted(found, key=lambda name: name != dim)


def _axis(grid: Grid, dims: tuple[Hashable, ...], letter: str) -> Hashable | None:
    for name in (name for dim in dims for name in _along(grid, dim)):
        is_stated = grid.attributes(name).get("axis") == letter
        is_named = any(map(_AXES[letter].fullmatch, _facts(grid, name)))
        if (is_stated or is_named) and grid.variable(name).dtype.kind in "iuf":
            return name
    return None


def _positions(grid: Grid, name: Hashable, in_degrees: bool) -> np.ndarray:
    values, units = grid.loaded(name).to_numpy().astype(float), stated_units(grid.attributes(name))
    steps = np.diff(np.unwrap(values, period=360) if in_degrees else values)
    if not (len(values) and np.isfinite(values).all() and ((steps > 0).all() or (steps < 0).all())):
        grid.fail(f"{name!r} must rise or fall throughout, with no value missing or repeated. Sort it.")
    to_km = None if in_degrees or units is None else conversion(units, "km")
    return values if to_km is None else to_km(values)


def _plane(grid: Grid, dims: tuple[Hashable, ...]) -> Plane | None:
    y, x = _axis(grid, dims, "Y"), _axis(grid, dims, "X")
    if y is None or x is None or grid.variable(y).dims == grid.variable(x).dims:
        return None
    in_degrees = any(map(_OF_LATITUDE.fullmatch, _facts(grid, y)))
    own: Any = grid.variable(y).dims + grid.variable(x).dims
    plane = Plane(own, _positions(grid, y, in_degrees), _positions(grid, x, in_degrees), in_degrees)
    if in_degrees and np.abs(plane.y).max() > 90:
        grid.fail(f"{y!r} reaches {np.abs(plane.y).max():g}, so it is no latitude. Are the axes swapped?")
    return plane


def _clock(grid: Grid, dims: tuple[Hashable, ...]) -> Hashable | None:
    """The valid time along the longest dimension that has one."""
    along = [
        name for dim in sorted(dims, key=lambda dim: -grid.dataset.sizes[dim]) for name in _along(grid, dim)
    ]
    dated = [name for name in along if calendar_of(grid.variable(name))]
    found = (
        vocabulary.named(vocabulary.VALID_TIME, dated) + dated + vocabulary.named(vocabulary.ANY_TIME, along)
    )
    return found[0] if found else None


def _single_time(grid: Grid) -> Hashable | None:
    scalars = [name for name, each in grid.dataset.coords.variables.items() if not each.dims]
    dated = [name for name in scalars if calendar_of(grid.variable(name))]
    return next(iter(vocabulary.named(vocabulary.VALID_TIME, dated) + dated), None)


def open_dataset(data: Any, missing: Any) -> Grid:
    source = open_source(data, Columns(missing=missing), None)
    if not isinstance(source, Grid):
        source.fail("this is a table, and downscaling needs grids. Give NetCDF or Zarr.")
    return source


def finest_plane(grid: Grid) -> Plane | None:
    """Also among axes that no variable lies on, as are left when the rain is dropped from a Dataset."""
    used = [each.dims for each in grid.dataset.data_vars.values()]
    spare = tuple(dim for dim in grid.dataset.dims if not any(dim in dims and len(dims) > 2 for dims in used))
    planes = [plane for dims in dict.fromkeys([*used, spare]) if (plane := _plane(grid, dims)) is not None]
    return min(planes, key=lambda plane: plane.spacing, default=None)


def fields_of(grid: Grid) -> list[Field]:
    """In a file that holds a single time as a scalar, every field is taken to be of that time."""
    found, plane_of = [], functools.cache(functools.partial(_plane, grid))
    for name, variable in grid.dataset.data_vars.items():
        is_position = coordinates.is_coordinate(name)
        if variable.dtype.kind not in "biuf" or is_position or (plane := plane_of(variable.dims)) is None:
            continue
        others = tuple(dim for dim in variable.dims if dim not in plane.dims)
        clock = _clock(grid, others) or _single_time(grid)
        further = [dim for dim in others if clock is None or dim not in grid.variable(clock).dims]
        for index in itertools.product(*(range(variable.sizes[dim]) for dim in further)):
            found.append(Field(grid, name, plane, clock, dict(zip(further, index, strict=True))))
    return found
