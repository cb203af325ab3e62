"""Turn one block of cells into a table, run a job on it, and put the results back on its dimensions."""

import dataclasses
import math
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxpost._io.grids.conventions import is_fill
from jaxpost._io.grids.labels import flattened
from jaxpost._io.grids.layout import GridLayout
from jaxpost._io.grids.plan import Where
from jaxpost._io.source import Table
from jaxpost._io.values import without_declared
from jaxpost._runtime.progress import silent
from jaxpost._status import Status
from jaxpost.labelled._grids import products
from jaxpost.labelled._job import Job, Part
from jaxpost.labelled._model import label_keys

Variables = Mapping[Hashable, xr.Variable]


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class _Block(Table):
    labels: list[Hashable]
    rows_of_grid: int
    doubts: dict[str, tuple[int, str]]

    noun = "variable"

    @property
    def workload(self) -> int:
        return self.rows_of_grid

    def place(self, rows: np.ndarray) -> str:
        return " ".join(f"{name}={self.frame[name].iloc[rows.argmax()]}" for name in self.labels)

    def warn(self, rows: np.ndarray, doubt: str) -> None:
        if rows.any():
            self.doubts[doubt] = int(rows.sum()), self.place(rows)


def _sizes(layout: GridLayout, where: Where) -> dict[Hashable, int]:
    """In the order of the table's rows."""
    cut = {dim: each.stop - each.start for dim, each in where.items()}
    return cut | {dim: layout.sizes[dim] for dim in layout.pooled + layout.rows}


def _present(layout: GridLayout, name: Hashable, values: np.ndarray) -> np.ndarray:
    """With NaN for what is declared missing."""
    if layout.fills[name]:
        values = np.where(is_fill(values, layout.fills[name]), np.nan, values)
    return without_declared(values, layout.columns.missing)


def _warn_of_values(
    block: Table, layout: GridLayout, name: Hashable, column: Hashable, stored: np.ndarray
) -> None:
    """`stored` is the column before its codes were masked."""
    if name in layout.packed and layout.fills[name]:
        doubt = (
            f"{name!r} is at NetCDF's default fill, and read as missing. If it is real, declare a _FillValue."
        )
        block.warn(is_fill(stored, layout.fills[name]), doubt)
    low, high = layout.valid_ranges[name]
    if np.isfinite([low, high]).any():  # they are not masked, as a range outlives a change of units
        values = block.frame[column].to_numpy()
        doubt = f"{name!r} is outside its valid_range. If that is a code, declare it with --missing."
        block.warn((values < low) | (values > high), doubt)


def _obs(layout: GridLayout, variables: Variables, sizes: Mapping[Hashable, int]) -> np.ndarray:
    obs = variables[layout.columns.obs]
    if layout.obs_index is not None:
        obs = obs.isel({layout.obs_dim: layout.obs_index}).where(layout.obs_index >= 0)
    return flattened(obs, sizes)


def _forecasts(
    layout: GridLayout, variables: Variables, sizes: Mapping[Hashable, int]
) -> dict[Hashable, np.ndarray]:
    names = layout.columns.forecasts
    if layout.member is None:
        return {name: flattened(variables[name], sizes) for name in names}
    values = flattened(variables[names[0]], {layout.member: layout.width, **sizes})
    members = values.reshape(layout.width, -1)
    return {f"{names[0]}[{number}]": member for number, member in enumerate(members)}


def last_obs(layout: GridLayout, where: Where, variables: Variables) -> np.datetime64:
    obs = _present(layout, layout.columns.obs, _obs(layout, variables, _sizes(layout, where)))
    observed = ~np.isnan(obs).reshape(-1, layout.valid.size).all(0)
    return np.fmax.reduce(layout.valid.to_numpy().ravel()[observed], initial=np.datetime64("NaT", "s"))


def run_block(job: Job, source: str, layout: GridLayout, where: Where, variables: Variables) -> Part:
    """`variables` are cut to the block already. The results are under the name ""."""
    sizes, columns = _sizes(layout, where), layout.columns
    shape = math.prod(sizes[dim] for dim in where), layout.count(layout.pooled), layout.count(layout.rows)
    labels = {name: each.isel(where, missing_dims="ignore") for name, each in layout.labels.items()}
    forecasts = _forecasts(layout, variables, sizes)
    stored = forecasts | ({} if columns.obs is None else {columns.obs: _obs(layout, variables, sizes)})
    origin = {column: column if column in layout.fills else columns.forecasts[0] for column in stored}
    frame: dict[Hashable, Any] = {name: flattened(each, sizes) for name, each in labels.items()}
    frame |= {column: _present(layout, origin[column], values) for column, values in stored.items()}
    frame |= {name: flattened(variables[name], sizes) for name in layout.further}

    if "status" in layout.further:
        masked = (frame["status"] == Status.MASKED).reshape(shape).all(2)
    else:
        masked = np.all([np.isnan(frame[column]).reshape(shape).all(2) for column in forecasts], 0)
    if job.trains:
        masked |= np.isnan(frame[columns.obs]).reshape(shape).all((1, 2))[:, None]
    by = [name for name in columns.by if set(labels[name].dims) <= set(where)]
    first_rows = pd.DataFrame({name: frame[name][:: shape[1] * shape[2]] for name in by}, range(shape[0]))
    keys = label_keys(first_rows, by)
    masked |= np.array([key in job.skipped for key in keys])[:, None]

    kept, part, doubts = np.flatnonzero(np.repeat(~masked, shape[2])), Part(), {}  # type: ignore[var-annotated]
    if len(kept):
        table = pd.DataFrame(
            {name: each[kept] if masked.any() else each for name, each in frame.items()}, copy=False
        )
        block = _Block(
            table, source, labels=list(labels), rows_of_grid=layout.count(list(layout.sizes)), doubts=doubts
        )
        for column, values in stored.items():
            _warn_of_values(block, layout, origin[column], column, values[kept] if masked.any() else values)
        members = None if columns.members is None else tuple(forecasts)
        part = job.run(
            block,
            dataclasses.replace(columns, members=members, member_id=None, lead_unit=layout.lead_unit),
            silent,
        )
    wanted = products.is_wanted(job, layout)
    results = products.on_dims(job, layout, sizes, np.repeat(masked, shape[2]), kept[part.rows], part.results)
    return Part(
        results={"": results},
        statuses=part.statuses,
        tally=part.tally and part.tally.condensed(),
        model=part.model,
        masked=tuple(key for key, is_masked in zip(keys, masked.all(1), strict=True) if is_masked),
        masked_rows=int(masked.sum() * wanted.sum()) // (sizes.get("scheme", 1) if layout.further else 1),
        doubts=doubts,
    )
