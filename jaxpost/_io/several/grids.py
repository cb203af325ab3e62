"""Put Datasets together, whether each holds a run, a lead, a member, a station, a year or a variable."""

import contextlib
import dataclasses
import math
import re
import warnings
from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxpost._io import coordinates, statements, vocabulary
from jaxpost._io.formats import reading
from jaxpost._io.grids import conventions
from jaxpost._io.grids.source import Grid
from jaxpost._io.several.axes import TIME_IN_RUN, Axis, Sheet, find_axes, kind_of
from jaxpost._io.several.pieces import Piece, Pieced, on_dims, outer
from jaxpost._io.source import InputError
from jaxpost._io.units import Conversion, conversion, stated_units

BYTES_IN_MEMORY = 1 << 30
"""Files are read as they are opened until they hold so much. Later ones are read block by block."""
_KEPT_ENCODING = ("calendar", "grid_mapping", "bounds")
_PROJECTED = re.compile(r"[xy]|projection_[xy]_coordinate|r(lat|lon)|grid_(latitude|longitude)")


def _conversion(sheet: Sheet, name: Hashable, wanted: str | None) -> Conversion:
    given = stated_units(sheet.variables[name].attrs)
    found = Conversion() if given is None or wanted is None or given == wanted else conversion(given, wanted)
    if found is None:
        raise InputError(
            f"{sheet.source}: {name!r} is in {given}, and an earlier file has it in {wanted}. One cannot be "
            "converted to the other, so check that the files belong together."
        )
    return found


@dataclasses.dataclass(frozen=True)
class _Stack:
    """Builds each variable of the whole from the sheets that hold it."""

    sheets: Sequence[Sheet]
    axes: dict[Hashable, Axis]
    kinds: dict[Hashable, str | None]
    missing: Sequence[float | str]
    are_obs: bool

    def holders(self, name: Hashable) -> list[tuple[int, Sheet]]:
        return [(number, sheet) for number, sheet in enumerate(self.sheets) if name in sheet.variables]

    def sizes(self, name: Hashable, further: Iterable[Hashable]) -> dict[Hashable, int]:
        own = {
            dim: size for _, sheet in self.holders(name) for dim, size in sheet.variables[name].sizes.items()
        }
        dims = [*(dim for dim in further if dim not in own), *own]
        return {dim: self.axes[dim].size if dim in self.axes else own[dim] for dim in dims}

    def positions(
        self, number: int, name: Hashable, dims: Iterable[Hashable]
    ) -> tuple[np.ndarray | None, ...]:
        sheet = self.sheets[number]
        for dim in dims:
            if (
                dim not in sheet.variables[name].dims
                and dim not in sheet.keys
                and self.sizes(name, ()).get(dim, 1) > 1
            ):
                raise InputError(
                    f"{sheet.source}: {name!r} lacks the dimension {dim!r}, which another file has."
                )
        return tuple(self.axes[dim].positions[number] if dim in self.axes else None for dim in dims)

    def units(self, name: Hashable) -> str | None:
        stated = (stated_units(sheet.variables[name].attrs) for _, sheet in self.holders(name))
        return next(filter(None, stated), None)

    @property
    def new_dims(self) -> list[Hashable]:
        """Those that some Dataset has only as a scalar."""
        return [
            dim
            for dim in self.axes
            if any(dim not in sheet.sizes and dim in sheet.keys for sheet in self.sheets)
        ]

    def field(self, name: Hashable) -> xr.Variable:
        """A variable of values. It is read from the sheets only where it is indexed."""
        holders, units = self.holders(name), self.units(name)
        is_obs = self.are_obs or bool(vocabulary.named(vocabulary.LIKE_OBS, [name]))
        further = [dim for dim in self.new_dims if not (is_obs and self.kinds.get(dim) == "member")]
        if TIME_IN_RUN in self.axes:  # the issue time may be a dimension that the variable does not have
            further += [dim for dim in self.axes if self.kinds.get(dim) == "issue" and dim not in further]
        sizes, pieces = self.sizes(name, further), []
        for number, sheet in holders:
            variable = sheet.variables[name]
            conventions.check_decoded(sheet.source, name, variable, self.missing)
            positions = self.positions(number, name, sizes)
            fills = conventions.fills(variable)
            pieces.append(Piece(sheet.source, variable, positions, fills, _conversion(sheet, name, units)))
        statements.warn_if_files_differ(name, [(each.source, each.variable.attrs) for each in pieces])
        first = pieces[0].variable
        attributes = conventions.decoded_attributes(first) | ({} if units is None else {"units": units})
        encoding = {key: value for key, value in first.encoding.items() if key == "grid_mapping"}
        return Pieced(name, sizes, pieces, self.missing, is_obs).as_variable(attributes, encoding)

    def _assembled(self, name: Hashable, further: Sequence[Hashable]) -> tuple[xr.Variable, Sheet | None]:
        """A label on its own dimensions and the `further` ones, and the first Dataset that contradicts it."""
        sizes, units, holders = self.sizes(name, further), self.units(name), self.holders(name)
        arrays = [
            _conversion(sheet, name, units)(on_dims(sheet.variables[name], list(sizes)))
            for _, sheet in holders
        ]
        if len({each.dtype.kind in "iuf" for each in arrays}) > 1:
            arrays = [each.astype(str) for each in arrays]
        whole = np.zeros(list(sizes.values()), np.result_type(*{each.dtype for each in arrays}))
        is_set, contradicts = np.zeros(whole.shape, bool), None
        for (number, sheet), values in zip(holders, arrays, strict=True):
            positions = [
                slice(None) if each is None else each for each in self.positions(number, name, sizes)
            ]
            index = (*outer(positions, whole.shape), ...)
            if is_set[index].any():
                if contradicts is None and (is_set[index] & _differ(name, whole[index], values)).any():
                    contradicts = sheet
                values = np.where(is_set[index], whole[index], values)
            whole[index], is_set[index] = values, True
        if not is_set.all() and whole.dtype.kind not in "SU":
            whole = whole.astype(float) if whole.dtype.kind in "biu" else whole
            whole[~is_set] = {"f": np.nan, "O": None}.get(whole.dtype.kind, "NaT")
        first = holders[0][1].variables[name]
        encoding = {key: value for key, value in first.encoding.items() if key in _KEPT_ENCODING}
        return xr.Variable(tuple(sizes), whole, first.attrs, encoding), contradicts

    def label(self, name: Hashable) -> xr.Variable | None:
        """On as few dimensions as hold it, or None if the files disagree on it and it is not needed."""
        variable, contradicts = self._assembled(name, [name] if name in self.axes else [])
        if contradicts is None:
            return variable
        if not variable.ndim:
            found = [
                (sheet.source, sheet.variables[name].to_numpy().item()) for _, sheet in self.holders(name)
            ]
            statements.warn_if_levels_differ(name, found)
        # It differs between files, so it gets the fewest further dimensions along which it can vary.
        if not variable.ndim or self.kinds[name] in ("issue", "lead", "valid", "time"):
            options = [dim for dim in self.axes if dim not in variable.dims]
            clocks = [
                dim for dim in options if dim == TIME_IN_RUN or self.kinds.get(dim) in ("issue", "lead")
            ]
            for further in (*([dim] for dim in options), clocks, options):
                variable, contradicts = self._assembled(name, further)
                if contradicts is None:
                    return variable
        elif set(variable.dims) & set(self.axes) and variable.dims != (name,):
            return variable  # a station that has moved keeps its first position
        elif self.kinds[name] == "position":
            raise InputError(
                f"{contradicts.source}: its {name!r} differs from an earlier file's. Put them on one grid."
            )
        return None


def _differ(name: Hashable, ours: np.ndarray, theirs: np.ndarray) -> np.ndarray:
    if ours.dtype.kind != "f":
        return (ours != theirs) & ~(pd.isna(ours) & pd.isna(theirs))
    if coordinates.is_coordinate(name):
        return coordinates.degrees_apart(ours, theirs) > coordinates.SAME_DEGREES
    return np.abs(ours - theirs) > 1e-6 * np.abs(ours)


def _without_gaps(times: xr.Variable, issue: xr.Variable) -> xr.Variable:
    """A run that lacks a lead still has a valid time for it."""
    if times.dtype.kind != "M" or issue.dtype.kind != "M" or not set(issue.dims) < set(times.dims):
        return times
    since = (times - issue).transpose(*times.dims).to_numpy()
    axes = tuple(times.dims.index(dim) for dim in issue.dims)
    least, most = np.fmin.reduce(since, axes, keepdims=True), np.fmax.reduce(since, axes, keepdims=True)
    if not np.array_equal(least, most):
        return times
    return times.copy(data=np.broadcast_to(on_dims(issue, times.dims) + least, times.shape).copy())


def _sheets(grids: Iterable[Grid]) -> tuple[list[Sheet], list[Grid]]:
    sheets: list[Sheet] = []
    opened, size = [], 0
    for grid in grids:
        size += grid.dataset.nbytes
        if size <= BYTES_IN_MEMORY and grid.source != "Dataset":
            with reading(grid.source), grid.dataset:
                grid.dataset.load()
        source = f"Dataset {len(sheets) + 1}" if grid.source == "Dataset" else grid.source
        sheets.append(Sheet(source, dict(grid.dataset.variables), dict(grid.dataset.sizes)))
        opened.append(grid)
    return sheets, opened


def _warn_of_other_grids(stack: _Stack) -> None:
    """Files may hold parts of one grid. Points that lie between each other's are of two grids."""
    for dim, axis in stack.axes.items():
        if stack.kinds.get(dim) != "position" and not _PROJECTED.fullmatch(vocabulary.words(dim)):
            continue
        first = None
        for sheet, position in zip(stack.sheets, axis.positions, strict=True):
            if position is None or len(position) < 2 or dim not in sheet.variables:
                continue
            first = first or (sheet, position)
            theirs, own = (each.variables[dim].to_numpy() for each in (first[0], sheet))
            if ((own > theirs.min()) & (own < theirs.max()) & ~np.isin(position, first[1])).any():
                warnings.warn(
                    f"{sheet.source}: its {dim!r} lies between that of {first[0].source}, so their cells "
                    "count as different places. Put them on one grid.",
                    UserWarning,
                    stacklevel=2,
                )
                return


def _close(datasets: Sequence[xr.Dataset]) -> None:
    for dataset in datasets:
        with contextlib.suppress(OSError):
            dataset.close()


def stack_grids(grids: Iterable[Grid], source: str, missing: Sequence[float | str], are_obs: bool) -> Grid:
    """Where files `are_obs`, a later one corrects an earlier one."""
    sheets, opened = _sheets(grids)
    variables: dict[Hashable, xr.Variable] = {}
    for sheet in reversed(sheets):
        variables |= sheet.variables
    variables = {
        name: variables[name] for name in dict.fromkeys(name for each in sheets for name in each.variables)
    }
    kinds = {name: kind_of(name, each) for name, each in variables.items()}
    labels = {name for grid in opened for name in grid.dataset.coords}
    stack = _Stack(sheets, find_axes(sheets, kinds, labels, not are_obs), kinds, missing, are_obs)
    _warn_of_other_grids(stack)
    described = {each.attrs.get(key) for each in variables.values() for key in ("bounds", "grid_mapping")}
    built: dict[Hashable, Any] = {}
    for name, each in variables.items():
        is_label = (
            name in labels or name in described or kinds[name] or coordinates.ALTITUDE.fullmatch(str(name))
        )
        is_field = not is_label and each.dtype.kind in "biuf"
        if (variable := stack.field(name) if is_field else stack.label(name)) is not None:
            built[name] = variable
    for issue in (each for name, each in built.items() if kinds[name] == "issue" and each.ndim):
        built |= {name: _without_gaps(each, issue) for name, each in built.items()}
        break
    dataset = xr.Dataset(
        {name: each for name, each in built.items() if name not in labels},
        {name: each for name, each in built.items() if name in labels},
        opened[0].dataset.attrs,
    )
    own = [grid.dataset for grid in opened if grid.source != "Dataset"]
    dataset.set_close(lambda: _close(own))
    is_large = sum(math.prod(each.shape) for each in built.values()) * 8 > BYTES_IN_MEMORY
    return Grid(dataset, source, opened[0].path, is_large and any(grid.lazy for grid in opened))
