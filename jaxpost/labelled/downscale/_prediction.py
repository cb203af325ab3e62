"""What `downscale.predict` returns."""

import functools
import os
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from jaxpost._io import limits
from jaxpost._io.downscaling.writing import write_blocks
from jaxpost._io.grids.store import write_whole
from jaxpost._io.output import check_forecast_output
from jaxpost._io.source import InputError
from jaxpost._io.suffixes import format_to_write
from jaxpost._runtime.progress import Progress, reporting
from jaxpost.labelled._forecasts import named_counts
from jaxpost.labelled.downscale._blocks import Job, blocks
from jaxpost.labelled.downscale._tally import Tally

_BYTES_WRITTEN_AT_ONCE = 1 << 27


def check_grid_output(path: Path, *inputs: Path) -> None:
    if format_to_write(path) not in ("netcdf", "zarr"):
        raise InputError(f"{path}: downscaled forecasts are a grid. End the name with .nc or .zarr.")
    check_forecast_output(path, True, *inputs)


class Prediction:
    """Downscaled forecasts, and how they scored. Each result is computed when it is first needed."""

    def __init__(
        self, job: Job, layout: tuple[xr.Dataset, list[str]], inputs: Sequence[Path], progress: Progress
    ) -> None:
        self._job, (self._layout, self._names), self._inputs, self._progress = job, layout, inputs, progress

    def _maps(self) -> Iterator[tuple[slice, dict[str, np.ndarray]]]:
        """One pass over the days, which leaves their tally."""
        tally = Tally(self._job)
        with reporting(self._progress) as report:
            report("Downscaling", 0)
            for block in blocks(self._job):
                tally.add(block)
                maps = {name: self._layout.variables[name].data[block.days].copy() for name in self._names}
                for name, each in maps.items():
                    each[:, self._job.land] = block.results[name]
                yield block.days, maps
                report("Downscaling", block.days.stop / len(self._job.days))
        self.__dict__["_tally"] = tally

    @functools.cached_property
    def _tally(self) -> Tally:
        for _ in self._maps():
            pass
        return self._tally

    @functools.cached_property
    def forecasts(self) -> xr.Dataset:
        """On (time, rows, columns), with the variables that `jaxpost predict` gives on a grid, in float32."""
        cure = "Call write, which holds a few days at a time, or forecast fewer days."
        limits.VALUES.check("the forecasts", sum(self._layout[name].size for name in self._names), cure)
        dataset = self._layout.copy(deep=True)
        for days, maps in self._maps():
            for name, each in maps.items():
                dataset.variables[name].data[days] = each
        return dataset

    @property
    def statuses(self) -> pd.Series:
        """How many cells and days have each status."""
        return named_counts(self._tally.statuses)

    @property
    def summary(self) -> pd.Series:
        """The scores on the cells and days that have obs, which are NaN if none has.

        They are the `cases`, the `crps`, that of the period's own `climatology` in each cell, and the `bias`
        of the mean. With members, `area_crps` is that of the area's mean rain, and `area_coverage` how
        often its 90% interval holds.
        """
        return self._tally.summary()

    def write(self, path: str | os.PathLike[str]) -> None:
        """Write NetCDF or Zarr, by the end of the name. It appears only once it is complete."""
        check_grid_output(path := Path(path), *self._inputs)
        if "forecasts" in self.__dict__ or self._layout.nbytes <= _BYTES_WRITTEN_AT_ONCE:
            write_whole(self.forecasts, {"time": 32}, path)
        else:
            write_blocks(self._layout, self._names, self._maps(), path)
