"""Run a job over the blocks of a grid: at once, or through Dask when its results are asked for."""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from jaxpost._io import limits
from jaxpost._io.columns import as_tuple
from jaxpost._io.grids import blocks, plan, store
from jaxpost._io.grids.layout import GridLayout
from jaxpost._io.grids.source import Grid, read_block
from jaxpost._io.output import check_forecast_output, write_table
from jaxpost._io.source import InputError
from jaxpost._io.suffixes import format_to_write
from jaxpost._runtime.progress import Progress, reporting, silent
from jaxpost.labelled._deferred import Deferred, as_tasks, as_values
from jaxpost.labelled._grids import products
from jaxpost.labelled._job import Job, Part
from jaxpost.labelled._outcome import Outcome, forecast_table


def _checked(source: str, function: Callable[[list[Part]], Any], parts: list[Part]) -> Any:
    if not any(part.statuses or part.model or part.found is not None for part in parts):
        raise InputError(
            f"{source}: every cell is masked, as none has forecasts, and obs at their valid times. Check the "
            "variables and their times."
        )
    blocks.warn_of_doubts(source, [part.doubts for part in parts])
    return function(parts)


def _pick(source: str, part: Part, name: str) -> np.ndarray:
    if name == "status":
        blocks.warn_of_doubts(source, [part.doubts])
    return part.results[""][name]


def _run_block(job: Job, source: str, layout: GridLayout, where: plan.Where, variables: Any) -> Part:
    """`variables` are cut to the block already. The results are on its dimensions, under the name ""."""
    block, columns, sizes, masked, keys = blocks.unpack(
        source, layout, where, variables, job.needs_obs, job.skipped
    )
    part = Part() if block is None else job.run(block, columns, silent)
    rows, wanted = part.rows if block is None else block.positions[part.rows], products.is_wanted(job, layout)
    results = products.on_dims(job, layout, sizes, np.repeat(masked, wanted.size), rows, part.results)
    return Part(
        results={"": results},
        statuses=part.statuses,
        tally=part.tally,
        model=part.model,
        fates=part.fates,
        runs=part.runs,
        card=part.card,
        found=part.found,
        masked=keys,
        masked_rows=int(masked.sum() * wanted.sum()) // (sizes.get("scheme", 1) if layout.further else 1),
        doubts={} if block is None or part.found is not None else block.doubts,  # the main pass gives them
    )


def _run(
    job: Job,
    source: str,
    layout: GridLayout,
    sink: Path | bool,
    where: plan.Where,
    variables: Any,
    **later: Any,
) -> Part:
    """`sink` is a store to write the results to, or says whether to keep them."""
    part = _run_block(dataclasses.replace(job, **later), source, layout, where, variables)
    if isinstance(sink, Path):
        dims = {name: field.dims for name, field in products.fields(job, layout).items()}
        store.write_block(sink, dims, where, part.results[""])
    return part if sink is True else dataclasses.replace(part, results={})


class GridOutcome(Outcome):
    def __init__(
        self, job: Job, grid: Any, layout: GridLayout, progress: Progress, later: dict[str, Any]
    ) -> None:
        self._job, self._layout, self._progress, self._later = job, layout, progress, later
        self._grid: Grid = grid
        self._fields, self._sizes = products.fields(job, layout), products.result_sizes(job, layout)
        self._names = layout.variables
        if not products.is_wanted(job, layout).any():
            grid.fail(f"--from is {job.start}, after the last time, {layout.valid.to_numpy().max()}.")
        self._shape = plan.block_shape(
            grid, layout, len(self._fields) * len(job.names), whole=job.needs_all_cells
        )
        self._parts: list[Part] | None = None
        self._arrays = None if grid.lazy else self._collect()
        if not grid.lazy:
            grid.release(products.carried(job, grid, layout).variables)

    def _tasks(self, sink: Path | bool, later: dict[str, Any]) -> Any:
        from jaxpost.labelled._grids import tasks

        work = functools.partial(_run, self._job, self._grid.source, self._layout, sink)
        return tasks.map_blocks(
            self._job.title, work, self._grid, self._layout, self._shape, self._names, later
        )

    def _compute(self, sink: Path | bool) -> list[Part]:
        from jaxpost.labelled._grids import tasks

        with reporting(self._progress) as report:
            report(self._job.title, 0.0)
            results = self._tasks(sink, as_values(self._later))
            return tasks.compute(results, functools.partial(report, self._job.title))

    def _run_here(self, where: plan.Where) -> Part:
        grid, job = self._grid, dataclasses.replace(self._job, **as_values(self._later))
        variables = read_block(grid.source, {name: grid.variable(name) for name in self._names}, where)
        return _run_block(job, grid.source, self._layout, where, variables)

    def _collect(self) -> dict[str, np.ndarray]:
        """All results, in memory."""
        forecasts = int(np.prod(list(self._sizes.values()), dtype=float))
        limits.FORECASTS.check(self._grid.source, forecasts)
        limits.VALUES.check(self._grid.source, forecasts * self._job.values_per_forecast)
        arrays: dict[str, np.ndarray] = {
            name: np.empty([self._sizes[dim] for dim in field.dims], field.dtype)
            for name, field in self._fields.items()
        }
        places, parts = plan.places(self._layout, self._shape), []
        pending = self._compute(True)[::-1] if self._grid.lazy else []
        with reporting(not self._grid.lazy and self._progress) as report:
            for where in places:
                part = pending.pop() if pending else self._run_here(where)
                for name, values in part.results[""].items():
                    arrays[name][store.region(self._fields[name].dims, where)] = values
                parts.append(dataclasses.replace(part, results={}))
                report(self._job.title, len(parts) / len(places))
        self._parts = _checked(self._grid.source, list, parts)
        return arrays

    @property
    def parts(self) -> list[Part]:
        if self._parts is None:
            self._parts = _checked(self._grid.source, list, self._compute(False))
        return self._parts

    def reduced(self, function: Callable[[list[Part]], Any]) -> Any:
        if not self._grid.lazy:
            return function(self.parts)
        from jaxpost.labelled._grids import tasks

        finish = functools.partial(_checked, self._grid.source, function)
        return Deferred(lambda later: tasks.reduced(self._tasks(False, later), finish), self._later)

    @functools.cached_property
    def _dataset(self) -> xr.Dataset:
        arrays: Any = self._arrays
        if arrays is None:
            from jaxpost.labelled._grids import tasks

            results, cuts = self._tasks(True, as_tasks(self._later)), plan.cuts(self._layout, self._shape)
            pick = functools.partial(_pick, self._grid.source)
            arrays = {
                name: tasks.field_of(results, pick, name, field, self._sizes, cuts)
                for name, field in self._fields.items()
            }
        return products.as_dataset(self._job, self._grid, self._layout, arrays)

    @property
    def forecasts(self) -> xr.Dataset:
        return self._dataset

    def write(self, path: Path) -> None:
        check_forecast_output(path, True, *as_tuple(self._grid.path))
        kind = format_to_write(path)
        if kind == "zarr" and self._arrays is None:
            with store.zarr_to_fill(self._dataset, list(self._fields), path) as draft:
                self._parts = _checked(self._grid.source, list, self._compute(draft))
            return
        arrays = self._collect() if self._arrays is None else self._arrays
        if kind in ("zarr", "netcdf"):
            chunks: dict[Hashable, int] = self._sizes | self._shape
            store.write_whole(products.as_dataset(self._job, self._grid, self._layout, arrays), chunks, path)
        else:
            write_table(forecast_table(self._job, *products.as_rows(self._job, self._layout, arrays)), path)
