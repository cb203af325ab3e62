"""Which dimensions of a Dataset are times, members and cells, and how each is labelled."""

import dataclasses
import math
import warnings
from collections.abc import Hashable, Mapping, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from jaxpost.labelled._grids.source import Grid
from jaxpost.labelled._reading import times, values, vocabulary
from jaxpost.labelled._reading.cases import read_times
from jaxpost.labelled._reading.columns import Columns, as_tuple
from jaxpost.labelled._reading.source import Table, listing

Dims = tuple[Hashable, ...]
_UNIT_NAMES = {"c": "celsius", "degc": "celsius", "k": "kelvin", "degk": "kelvin", "kgm2": "mm", "ms1": "ms"}


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Layout:
    columns: Columns
    """With a label in `by` or `pool` for every dimension of the cells."""
    sizes: dict[Hashable, int]
    """The forecast's dimensions in its order, without the members'."""
    cells: Dims
    """These can be cut into blocks."""
    pooled: Dims
    rows: Dims
    """Those of the time and the lead."""
    member: Hashable | None
    width: int
    """How many values a forecast has."""
    labels: dict[Hashable, xr.Variable]
    """The times are parsed, and the leads are in hours."""
    valid: xr.Variable
    obs_index: xr.Variable | None = None
    """If the obs are looked up by valid time, their position along `obs_dim`, or −1."""
    obs_dim: Hashable | None = None
    further: tuple[Hashable, ...] = ()
    """More variables that the job reads."""

    def count(self, dims: Sequence[Hashable]) -> int:
        return math.prod(self.sizes[dim] for dim in dims)


@dataclasses.dataclass(frozen=True, eq=False)
class _Coordinates(Table):
    noun = "variable"

    def place(self, rows: np.ndarray) -> str:
        return f"position {rows.argmax()}"


def flattened(variable: xr.Variable, sizes: Mapping[Hashable, int]) -> np.ndarray:
    return variable.set_dims(dict(sizes)).transpose(*sizes).to_numpy().ravel()


def _label(grid: Grid, name: Hashable) -> xr.Variable:
    """Coordinates are rounded, so that a cell has one name in float32 and float64."""
    variable = grid.loaded(name)
    cells = variable.to_numpy().ravel()
    if cells.dtype.kind == "f":
        cells = (
            np.array([float(str(x) if cells.itemsize < 8 else f"{x:.10g}") for x in cells]).round(10) + 0.0
        )
    labels, _ = values.names(
        _Coordinates(pd.DataFrame({name: cells.tolist() if cells.dtype.kind == "S" else cells}), grid.source),
        name,
    )
    return variable.copy(data=labels.to_numpy().reshape(variable.shape))


def _tell_apart(labels: Sequence[xr.Variable], dim: Hashable) -> bool:
    along = {index: label.to_numpy() for index, label in enumerate(labels) if label.dims == (dim,)}
    return bool(along) and not pd.DataFrame(along).duplicated().any()


def _labels_of(grid: Grid, dim: Hashable) -> list[Hashable]:
    """Its coordinate or, where it has none, the names of stations or other coordinates along it."""
    index = grid.dataset.indexes.get(dim)
    if index is not None and not isinstance(index, pd.MultiIndex):
        if not _tell_apart([_label(grid, dim)], dim):
            grid.fail(f"{dim!r} has the same value twice, so two cells have one name. Remove the repeat.")
        return [dim]
    along = [name for name, each in grid.dataset.variables.items() if each.dims == (dim,) and name != dim]
    stations = [[name] for name in vocabulary.named(vocabulary.STATION, along)]
    for names in (*stations, [name for name in along if name in grid.dataset.coords]):
        if not any(grid.cells(name).isna().any() for name in names) and _tell_apart(
            [_label(grid, name) for name in names], dim
        ):
            return names
    return [dim]


def _time_table(grid: Grid, names: Sequence[Hashable], sizes: Mapping[Hashable, int]) -> Table:
    for name in names:
        if " since " in str(grid.attributes(name).get("units")):
            grid.fail(f"{name!r} holds counts, not dates. Open the data with decode_times=True.")
    return _Coordinates(
        pd.DataFrame({name: flattened(grid.loaded(name), sizes) for name in names}), grid.source
    )


def _with_obs_index(grid: Grid, layout: Layout) -> Layout:
    """Obs that are not on the forecast's times and leads are looked up along their own time."""
    name, dims = layout.columns.obs, grid.variable(layout.columns.obs).dims
    own = [dim for dim in dims if dim not in (*layout.cells, *layout.pooled)]
    if set(own) == set(layout.rows):
        return layout
    if len(own) != 1 or own[0] == layout.member:
        grid.fail(
            f"{name!r} is on ({listing(dims)}), and the forecasts on ({listing(layout.sizes)}). The obs need "
            "the same dimensions, or the same cells and one dimension of time."
        )
    along = [key for key, each in grid.dataset.variables.items() if each.dims == (own[0],)]
    clock = (
        own[0]
        if own[0] in along
        else next((key for key in along if grid.variable(key).dtype.kind == "M"), own[0])
    )
    table = _time_table(grid, [clock], {own[0]: grid.dataset.sizes[own[0]]})
    known = pd.Index(times.times(table, clock, layout.columns.date_order)[0].astype(np.int64))
    table.refuse(clock, known.duplicated(), "is there twice. Remove the repeat.")
    index = known.get_indexer(
        pd.Index(layout.valid.to_numpy().astype("datetime64[m]").astype(np.int64).ravel())
    )
    return dataclasses.replace(
        layout, obs_dim=own[0], obs_index=layout.valid.copy(data=index.reshape(layout.valid.shape))
    )


def _warn_of_units(grid: Grid, columns: Columns) -> None:
    stated = [grid.attributes(name).get("units") for name in (*as_tuple(columns.obs), columns.forecasts[0])]
    words = [
        vocabulary.words(unit).replace("_", "").replace("degrees", "").replace("degree", "")
        for unit in stated
    ]
    if None not in stated and len({_UNIT_NAMES.get(word, word) for word in words}) > 1:
        doubt = (
            f"{grid.source}: the obs are in {stated[0]!r} and the forecasts in {stated[1]!r}. Convert one."
        )
        warnings.warn(doubt, UserWarning, stacklevel=2)


def _forecast_sizes(grid: Grid, columns: Columns) -> tuple[dict[Hashable, int], Hashable | None, int]:
    first = grid.variable(columns.forecasts[0])
    for name in (*as_tuple(columns.obs), *columns.forecasts):
        variable = grid.variable(name)
        if variable.dtype.kind not in "iuf" or not variable.size:
            grid.fail(f"variable {name!r} holds no numbers.")
        if name != columns.obs and set(variable.dims) != set(first.dims):
            grid.fail(f"{name!r} and {columns.forecasts[0]!r} need the same dimensions.")
    sizes, member, width = dict(first.sizes), None, len(columns.forecasts)
    if columns.member_id is not None:
        member, *others = grid.variable(columns.member_id).dims or [None]
        if others or sizes.get(member, 0) < 2:
            grid.fail(
                f"{columns.forecasts[0]!r} needs a dimension {columns.member_id!r} of two members or more."
            )
        width = sizes.pop(member)
    for name in columns.labels:
        if not set(grid.variable(name).dims) <= set(sizes):
            grid.fail(f"{name!r} is not on the forecasts' dimensions, which are {listing(sizes)}.")
    return sizes, member, width


def lay_out(grid: Grid, columns: Columns) -> Layout:
    sizes, member, width = _forecast_sizes(grid, columns)
    _warn_of_units(grid, columns)

    def dims_of(names: Sequence[Hashable]) -> Dims:
        return tuple(dim for dim in sizes if any(dim in grid.variable(name).dims for name in names))

    clocks = [name for name in columns.labels if name not in columns.groups]
    rows = dims_of(clocks)
    pooled = tuple(dim for dim in dims_of(columns.pool) if dim not in rows)
    cells = tuple(dim for dim in sizes if dim not in rows + pooled)
    labels = {name: _label(grid, name) for name in columns.groups}
    groups = {"by": list(columns.by), "pool": list(columns.pool)}
    for dim in cells + pooled:
        if not _tell_apart(list(labels.values()), dim):
            added = {name: _label(grid, name) for name in _labels_of(grid, dim) if name not in labels}
            groups["by" if dim in cells else "pool"] += list(added)
            labels |= added

    row_sizes = {dim: sizes[dim] for dim in rows}
    valid, lead, _ = read_times(_time_table(grid, clocks, row_sizes), columns)
    valid = valid.astype("datetime64[s]")

    def on_rows(flat: np.ndarray) -> xr.Variable:
        return xr.Variable(rows, flat.reshape(list(row_sizes.values())))

    parsed = {
        columns.time: valid,
        columns.issue_time: valid - lead,
        columns.lead_column: times.in_hours(lead),
    }
    layout = Layout(
        columns=dataclasses.replace(columns, by=groups["by"], pool=groups["pool"]),
        sizes=sizes,
        cells=cells,
        pooled=pooled,
        rows=rows,
        member=member,
        width=width,
        labels={name: on_rows(parsed[name]) for name in clocks} | labels,
        valid=on_rows(valid),
    )
    return layout if columns.obs is None else _with_obs_index(grid, layout)
