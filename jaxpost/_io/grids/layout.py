"""Which dimensions of a Dataset are times, members and cells, and how each is labelled."""

import dataclasses
import math
import warnings
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxpost._io import lead_units, times, vocabulary
from jaxpost._io.columns import Columns, as_tuple
from jaxpost._io.grids import conventions, pairing, reforecasts
from jaxpost._io.grids.labels import further_labels, label
from jaxpost._io.grids.source import Grid
from jaxpost._io.label_tables import label_table
from jaxpost._io.row_times import all_times
from jaxpost._io.source import listing

Dims = tuple[Hashable, ...]
_WHAT_IT_IS = ("standard_name", "long_name")


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class GridLayout:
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
    """How many values a forecast has, with its predictors."""
    members_of: dict[Hashable, dict[Hashable, int]]
    """For each variable of forecasts or predictors, the size of its dimension of members, if it has one."""
    labels: dict[Hashable, xr.Variable]
    """The times are parsed, and the leads are in hours, or in the unit that ends their name."""
    lead_unit: float
    valid: xr.Variable
    issued: xr.Variable
    lead: xr.Variable
    fills: dict[Hashable, list[float]]
    """Each variable's codes for a missing value."""
    packed: tuple[Hashable, ...]
    """The variables in which such a code may also be a real value."""
    obs_index: xr.Variable | None = None
    """If the obs are looked up by valid time, their position along `obs_dim`, or −1."""
    obs_dim: Hashable | None = None
    valid_ranges: dict[Hashable, tuple[float, float]] = dataclasses.field(default_factory=dict)
    stated: dict[Hashable, dict[str, Any]] = dataclasses.field(default_factory=dict)
    """The attributes by which each variable says what it is of."""
    further: tuple[Hashable, ...] = ()
    """More variables that the job reads."""
    repeated: xr.Variable | None = None
    """On `rows`, the reforecasts that a later date's repeat, if there are any. They are left out."""
    areas: xr.Variable | None = None
    """Those of the cells, if scores are weighted by them."""

    @property
    def variables(self) -> list[Hashable]:
        """Those that each block reads."""
        return list(dict.fromkeys([*as_tuple(self.columns.obs), *self.members_of, *self.further]))

    def count(self, dims: Sequence[Hashable]) -> int:
        return math.prod(self.sizes[dim] for dim in dims)


def _with_obs_index(grid: Grid, layout: GridLayout, needs_obs: bool, obs_are_paired: bool) -> GridLayout:
    """Obs that are not on the forecast's times and leads are looked up along their own time."""
    name, dims = layout.columns.obs, grid.variable(layout.columns.obs).dims
    own = [dim for dim in dims if dim not in (*layout.cells, *layout.pooled)]
    if set(own) == set(layout.rows):
        if obs_are_paired or len(own) != 1:
            return layout
        found = pairing.obs_index_along_issue_times(
            grid, layout.columns, layout.valid, layout.cells + layout.pooled
        )
        return layout if found is None else dataclasses.replace(layout, obs_dim=own[0], obs_index=found)
    if not own and not needs_obs:
        warnings.warn(
            f"{grid.source}: {name!r} has no times of its own, so it is not used.", UserWarning, stacklevel=2
        )
        return dataclasses.replace(layout, columns=dataclasses.replace(layout.columns, obs=None))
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
    table = label_table(grid, [clock], {own[0]: grid.dataset.sizes[own[0]]})
    known = pd.Index(times.times(table, clock, layout.columns.date_order)[0].astype(np.int64))
    table.refuse(clock, known.duplicated(), "is there twice. Remove the repeat.")
    index = known.get_indexer(
        pd.Index(layout.valid.to_numpy().astype("datetime64[m]").astype(np.int64).ravel())
    )
    return dataclasses.replace(
        layout, obs_dim=own[0], obs_index=layout.valid.copy(data=index.reshape(layout.valid.shape))
    )


def _forecast_sizes(grid: Grid, columns: Columns) -> tuple[dict[Hashable, int], Hashable | None]:
    first = grid.variable(columns.forecasts[0])
    for name in (*as_tuple(columns.obs), *columns.forecasts):
        variable = grid.variable(name)
        if variable.dtype.kind not in "iuf" or not variable.size:
            grid.fail(f"variable {name!r} holds no numbers.")
        conventions.check_decoded(grid.source, name, variable, columns.missing)
        if name != columns.obs and set(variable.dims) != set(first.dims):
            grid.fail(f"{name!r} and {columns.forecasts[0]!r} need the same dimensions.")
    sizes, member = dict(first.sizes), None
    if columns.member_id is not None:
        member, *others = grid.variable(columns.member_id).dims or [None]
        if others or sizes.get(member, 0) < 2:
            grid.fail(
                f"{columns.forecasts[0]!r} needs a dimension {columns.member_id!r} of two members or more."
            )
        del sizes[member]
    for name in columns.labels:
        if not set(grid.variable(name).dims) <= set(sizes):
            grid.fail(f"{name!r} is not on the forecasts' dimensions, which are {listing(sizes)}.")
    return sizes, member


def _members_of(
    grid: Grid, columns: Columns, sizes: Mapping[Hashable, int], member: Hashable | None
) -> dict[Hashable, Any]:
    """A predictor may lack some of the forecast's dimensions. Only a dimension of members may be its own."""
    models = {name for extra in columns.extras if extra.is_model for name in extra.columns}
    found = {}
    for name in dict.fromkeys([*columns.forecasts, *columns.extra_columns]):
        variable = grid.variable(name)
        own = found[name] = {dim: size for dim, size in variable.sizes.items() if dim not in sizes}
        if variable.dtype.kind not in "biuf":
            grid.fail(f"variable {name!r} holds no numbers.")
        conventions.check_decoded(grid.source, name, variable, columns.missing)
        is_members = all(dim == member or vocabulary.named(vocabulary.MEMBER_ID, [dim]) for dim in own)
        is_whole_model = name in models and set(sizes) <= set(variable.dims)
        if len(own) > 1 or not (is_members or is_whole_model):
            grid.fail(
                f"{name!r} is on ({listing(variable.dims)}), and the forecasts on ({listing(sizes)}). "
                "A predictor needs those dimensions or some of them, and may have one more of members."
            )
    return found


def lay_out(grid: Grid, columns: Columns, needs_obs: bool, obs_are_paired: bool = False) -> GridLayout:
    """`obs_are_paired` says that each obs is known to stand beside its forecast."""
    sizes, member = _forecast_sizes(grid, columns)
    members_of, used = _members_of(grid, columns, sizes, member), [*columns.used, *columns.extra_columns]

    def dims_of(names: Sequence[Hashable]) -> Dims:
        return tuple(dim for dim in sizes if any(dim in grid.variable(name).dims for name in names))

    clocks = [name for name in columns.labels if name not in columns.groups]
    years = [dim for dim in reforecasts.year_dims(sizes) if dim not in (*dims_of(clocks), *columns.groups)]
    rows = dims_of([*clocks, *years])
    pooled = tuple(dim for dim in dims_of(columns.pool) if dim not in rows)
    cells = tuple(dim for dim in sizes if dim not in rows + pooled)
    labels = {name: label(grid, name) for name in columns.groups}
    groups = {"by": list(columns.by), "pool": list(columns.pool)}
    for role, peers in (("by", cells), ("pool", pooled)):
        for dim in peers:
            added = further_labels(grid, dim, peers, labels)
            groups[role] += list(added)
            labels |= added

    row_sizes = {dim: sizes[dim] for dim in rows}
    valid, issued, lead, _ = all_times(label_table(grid, clocks, row_sizes), columns)
    if years:
        valid, issued = reforecasts.moved_back(grid, years[0], row_sizes, valid, issued)
    repeated = reforecasts.repeated(grid, row_sizes, valid, lead)
    valid, issued = valid.astype("datetime64[s]"), issued.astype("datetime64[s]")

    def on_rows(flat: np.ndarray) -> xr.Variable:
        return xr.Variable(rows, flat.reshape(list(row_sizes.values())))

    unit = vocabulary.minutes_by_name(columns.lead_column) or 60
    parsed = {
        columns.time: valid,
        columns.issue_time: issued,
        columns.lead_column: lead_units.in_unit(lead, unit),
    }
    layout = GridLayout(
        columns=dataclasses.replace(columns, by=groups["by"], pool=groups["pool"]),
        sizes=sizes,
        cells=cells,
        pooled=pooled,
        rows=rows,
        member=member,
        width=sum(math.prod(own.values()) for own in members_of.values()),
        members_of=members_of,
        lead_unit=unit,
        valid_ranges={name: conventions.valid_range(grid.variable(name)) for name in used},
        stated={
            name: {key: each for key, each in grid.attributes(name).items() if key in _WHAT_IT_IS}
            for name in used
        },
        fills={name: conventions.fills(grid.variable(name)) for name in used},
        packed=tuple(name for name in used if conventions.is_packed(grid.variable(name))),
        labels={name: on_rows(parsed[name]) for name in clocks} | labels,
        valid=on_rows(valid),
        issued=on_rows(issued),
        lead=on_rows(lead),
        repeated=on_rows(repeated) if repeated.any() else None,
    )
    return layout if columns.obs is None else _with_obs_index(grid, layout, needs_obs, obs_are_paired)


def with_positions(grid: Grid, layout: GridLayout) -> GridLayout:
    """With each index that an identifier has replaced as one more label, for results and not for a model."""
    dims = [
        dim for dim in layout.cells if dim not in layout.labels and grid.variable(dim).dtype.kind in "iuf"
    ]
    columns = dataclasses.replace(layout.columns, by=[*layout.columns.by, *dims])
    return dataclasses.replace(
        layout, columns=columns, labels=layout.labels | {dim: label(grid, dim) for dim in dims}
    )
