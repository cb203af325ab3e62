"""From one block of a grid's cells to flat arrays, with the labels of their rows."""

import dataclasses
import math
import warnings
from collections.abc import Hashable, Mapping, Sequence, Set
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from jaxpost._io import amounts
from jaxpost._io.columns import Columns
from jaxpost._io.grids.conventions import is_fill
from jaxpost._io.grids.labels import flattened
from jaxpost._io.grids.layout import GridLayout
from jaxpost._io.grids.plan import Where
from jaxpost._io.places import respelled
from jaxpost._io.row_labels import Key, RowLabels, label_keys
from jaxpost._io.runs import run_numbers
from jaxpost._io.source import Rows
from jaxpost._io.times import in_units
from jaxpost._io.values import first_rows, numbered, numbers, without_declared
from jaxpost._status import Status

Variables = Mapping[Hashable, xr.Variable]


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Block(Rows):
    source: str
    arrays: dict[Hashable, np.ndarray]
    labels: RowLabels
    coordinates: dict[Hashable, xr.Variable]
    issued: xr.Variable
    areas: xr.Variable | None
    sizes: dict[Hashable, int]
    """Those of the block, in the order of its rows."""
    positions: np.ndarray
    """Where each row is among all those of the block, as masked cells have none here."""
    rows_of_grid: int
    doubts: dict[str, tuple[int, str]]
    """Warnings, which would be lost on a worker, with their number of rows and the first."""
    stated: Mapping[Hashable, Mapping[Any, Any]] = dataclasses.field(default_factory=dict)

    noun = "variable"

    def attributes(self, name: Hashable) -> Mapping[Any, Any]:
        return self.stated.get(name, {})

    @property
    def names(self) -> list[Hashable]:
        return [*self.coordinates, *self.arrays]

    def cells(self, name: Hashable) -> pd.Series:
        if name in self.arrays:
            return pd.Series(self.arrays[name], copy=False)
        return pd.Series(self.on_rows(self.coordinates[name]))

    def on_rows(self, variable: xr.Variable) -> np.ndarray:
        """Of a variable that is cut to the block."""
        return flattened(variable, self.sizes)[self.positions]

    def __len__(self) -> int:
        return len(self.positions)

    def take(self, rows: np.ndarray) -> "Block":
        arrays = {name: values[rows] for name, values in self.arrays.items()}
        return dataclasses.replace(
            self, arrays=arrays, labels=self.labels.take(rows), positions=self.positions[rows]
        )

    @property
    def workload(self) -> int:
        return self.rows_of_grid

    def place(self, rows: np.ndarray) -> str:
        return " ".join(f"{name}={self.cells(name).iloc[rows.argmax()]}" for name in self.coordinates)

    def warn(self, rows: np.ndarray, doubt: str) -> None:
        if rows.any():
            self.doubts[doubt] = int(rows.sum()), self.place(rows)


def warn_of_doubts(source: str, of_blocks: Sequence[dict[str, tuple[int, str]]]) -> None:
    """One warning for each doubt, however many blocks have it."""
    for doubt in dict.fromkeys(doubt for each in of_blocks for doubt in each):
        counts, places = zip(*(each[doubt] for each in of_blocks if doubt in each), strict=True)
        warnings.warn(
            f"{source}: in {sum(counts)} rows, from {places[0]}, {doubt}", UserWarning, stacklevel=2
        )


class Unpacked(NamedTuple):
    block: Block | None
    """None if every cell is masked."""
    columns: Columns
    """With a name for each member of a variable."""
    sizes: dict[Hashable, int]
    masked: np.ndarray
    """(cells, pooled cells)"""
    masked_keys: tuple[Key, ...]


def as_cut(positions: np.ndarray) -> Any:
    """Sorted positions along a dimension, as a slice if they have no gap, which is much quicker to read."""
    return slice(positions[0], positions[-1] + 1) if np.ptp(positions) < len(positions) else positions


def _sizes(layout: GridLayout, where: Where) -> dict[Hashable, int]:
    """In the order of the block's rows."""
    cut = {
        dim: each.stop - each.start if isinstance(each, slice) else len(each) for dim, each in where.items()
    }
    return cut | {dim: layout.sizes[dim] for dim in layout.pooled + layout.rows}


def _present(layout: GridLayout, name: Hashable, values: np.ndarray) -> np.ndarray:
    """With NaN for what is declared missing."""
    if layout.fills[name]:
        values = np.where(is_fill(values, layout.fills[name]), np.nan, values)
    return without_declared(values, layout.columns.missing)


def _warn_of_values(
    block: Block, layout: GridLayout, name: Hashable, column: Hashable, stored: np.ndarray
) -> None:
    """`stored` is the column before its codes were masked."""
    if name in layout.packed and layout.fills[name]:
        doubt = (
            f"{name!r} is at NetCDF's default fill, and read as missing. If it is real, declare a _FillValue."
        )
        block.warn(is_fill(stored[block.positions], layout.fills[name]), doubt)
    low, high = layout.valid_ranges[name]
    if np.isfinite([low, high]).any():  # they are not masked, as a range outlives a change of units
        doubt = f"{name!r} is outside its valid_range. If that is a code, declare it with --missing."
        block.warn((block.arrays[column] < low) | (block.arrays[column] > high), doubt)


def _obs(layout: GridLayout, variables: Variables, sizes: Mapping[Hashable, int]) -> np.ndarray:
    obs = variables[layout.columns.obs]
    if layout.obs_index is not None:
        obs = obs.isel({layout.obs_dim: layout.obs_index}).where(layout.obs_index >= 0)
    return flattened(obs, sizes)


def _flat_members(
    name: Hashable, variable: xr.Variable, own: Mapping[Hashable, int], sizes: Mapping[Hashable, int]
) -> dict[Hashable, np.ndarray]:
    """A flat array for each member, along the variable's `own` dimension, or just one if it has none."""
    if not own:
        return {name: flattened(variable, sizes)}
    members = flattened(variable, {**own, **sizes}).reshape(*own.values(), -1)
    return {f"{name}[{number}]": member for number, member in enumerate(members)}


def last_obs(layout: GridLayout, where: Where, variables: Variables) -> np.datetime64:
    obs = _present(layout, layout.columns.obs, _obs(layout, variables, _sizes(layout, where)))
    observed = ~np.isnan(obs).reshape(-1, layout.valid.size).all(0)
    return np.fmax.reduce(layout.valid.to_numpy().ravel()[observed], initial=np.datetime64("NaT", "s"))


def predictor_extents(
    until: np.datetime64, layout: GridLayout, where: Where, variables: Variables
) -> dict[str, np.ndarray]:
    found = {}
    for name, column in amounts.undecided(layout.columns).items():
        sizes = {**variables[column].sizes, **layout.valid.sizes}
        values = _present(layout, column, flattened(variables[column], sizes).astype(float))
        found[name] = amounts.extent(values, flattened(layout.valid, sizes) <= until)
    return found


def _row_labels(
    layout: GridLayout, coordinates: Variables, sizes: Mapping[Hashable, int], positions: np.ndarray
) -> RowLabels:
    """Each label is numbered along its own dimensions, and only the numbers are spread over the rows."""
    columns, is_whole = layout.columns, len(positions) == math.prod(sizes.values())

    def of_rows(variable: xr.Variable, values: np.ndarray) -> np.ndarray:
        flat = flattened(xr.Variable(variable.dims, values.reshape(variable.shape)), sizes)
        return flat if is_whole else flat[positions]

    def codes(name: Hashable) -> np.ndarray:
        return of_rows(coordinates[name], pd.factorize(coordinates[name].to_numpy().ravel())[0])

    time, lead = (
        of_rows(each, each.to_numpy().astype(unit).view(np.int64)).view(unit)
        for each, unit in ((layout.valid, "datetime64[m]"), (layout.lead, "timedelta64[m]"))
    )
    series = numbered(lead, *map(codes, columns.by), *run_numbers(columns.runs, time, lead))
    # Stations are numbered before any is masked, so that they have the same numbers in every block.
    pooled = {dim: sizes[dim] for dim in sizes if any(dim in coordinates[name].dims for name in columns.pool)}
    names = pd.DataFrame(
        {name: flattened(coordinates[name], pooled) for name in columns.pool},
        range(math.prod(pooled.values())),
    )
    sites = numbered(np.zeros(len(names), int), *(pd.factorize(names[name])[0] for name in columns.pool))
    stations = tuple(label_keys(names.iloc[np.unique(sites, return_index=True)[1]], columns.pool))
    station = of_rows(xr.Variable(tuple(pooled), sites.reshape(list(pooled.values()))), sites)
    entry = numbered(series, station) if columns.pool else series
    first = first_rows(entry)
    index = dict(zip(sizes, np.unravel_index(positions[first], list(sizes.values())), strict=True))

    def of_entries(variable: xr.Variable) -> np.ndarray:
        return np.broadcast_to(variable.to_numpy()[tuple(index[dim] for dim in variable.dims)], len(first))

    frame = {
        name: of_entries(coordinates[name])
        for name in (columns.lead_column, *columns.groups)
        if name is not None
    }
    if columns.lead_label not in (None, *frame):
        frame[columns.lead_label] = in_units(lead[first])
    return RowLabels(pd.DataFrame(frame, range(len(first))), time, lead, series, station, entry, stations)


def unpack(
    source: str, layout: GridLayout, where: Where, variables: Variables, needs_obs: bool, skipped: Set[Key]
) -> Unpacked:
    """`variables` are cut to the block already.

    A cell is masked if it has no forecasts, if it has no obs and `needs_obs`, or if it is `skipped`.
    """
    sizes, columns = _sizes(layout, where), layout.columns
    shape = math.prod(sizes[dim] for dim in where), layout.count(layout.pooled), layout.count(layout.rows)
    coordinates = {name: each.isel(where, missing_dims="ignore") for name, each in layout.labels.items()}
    stored = {
        name: _flat_members(name, variables[name], own, sizes) for name, own in layout.members_of.items()
    }
    stored |= {} if columns.obs is None else {columns.obs: {columns.obs: _obs(layout, variables, sizes)}}
    arrays = {
        column: _present(layout, name, each) for name, flat in stored.items() for column, each in flat.items()
    }
    arrays |= {name: flattened(variables[name], sizes) for name in layout.further if name not in arrays}

    def flat_names(names: Any) -> tuple[Hashable, ...]:
        return tuple(column for name in names for column in stored[name])

    if "status" in layout.further:
        masked = (arrays["status"] == Status.MASKED).reshape(shape).all(2)
    else:
        masked = np.all(
            [np.isnan(arrays[column]).reshape(shape).all(2) for column in flat_names(columns.forecasts)], 0
        )
    if needs_obs:
        masked |= np.isnan(arrays[columns.obs]).reshape(shape).all((1, 2))[:, None]
    by, cell_sizes = (
        [name for name in columns.by if set(coordinates[name].dims) <= set(where)],
        {dim: sizes[dim] for dim in where},
    )
    keys = label_keys(
        pd.DataFrame({name: flattened(coordinates[name], cell_sizes) for name in by}, range(shape[0])), by
    )
    masked |= np.array([key in skipped for key in respelled(keys, list(skipped), by)])[:, None]

    is_used = np.repeat(~masked, shape[2])
    if layout.repeated is not None:
        is_used &= ~flattened(layout.repeated, sizes)
    positions, block = np.flatnonzero(is_used), None
    if len(positions):
        block = Block(
            source=source,
            arrays={name: each[positions] for name, each in arrays.items()} if not is_used.all() else arrays,
            labels=_row_labels(layout, coordinates, sizes, positions),
            coordinates=coordinates,
            issued=layout.issued,
            areas=None if layout.areas is None else layout.areas.isel(where, missing_dims="ignore"),
            sizes=sizes,
            positions=positions,
            rows_of_grid=layout.count(list(layout.sizes)),
            doubts={},
            stated={column: layout.stated.get(name, {}) for name, flat in stored.items() for column in flat},
        )
        for name, flat in stored.items():
            for column, values in flat.items():
                _warn_of_values(block, layout, name, column, values)
        for name, change in columns.conversions.items():  # checked first, while a code is still known
            block.arrays.update({column: change(numbers(block, column)) for column in stored[name]})
    flat_columns = dataclasses.replace(
        columns,
        members=columns.members and flat_names(columns.members),
        member_id=None,
        lead_unit=layout.lead_unit,
        extras=tuple(extra._replace(columns=flat_names(extra.columns)) for extra in columns.extras),
    )
    masked_keys = tuple(key for key, is_masked in zip(keys, masked.all(1), strict=True) if is_masked)
    return Unpacked(block, flat_columns, sizes, masked, masked_keys)
