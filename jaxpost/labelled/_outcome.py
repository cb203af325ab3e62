"""Run a job on a table or a grid, and hold what comes of it."""

import abc
import dataclasses
import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxpost._io import limits
from jaxpost._io.columns import as_tuple
from jaxpost._io.opening import Input
from jaxpost._io.output import check_forecast_output, write_table
from jaxpost._io.source import Table
from jaxpost._runtime.progress import Progress, reporting
from jaxpost.labelled._deferred import as_values
from jaxpost.labelled._forecasts import STATUS_NAMES, result_names
from jaxpost.labelled._job import Job, Part


class Outcome(abc.ABC):
    @property
    @abc.abstractmethod
    def parts(self) -> list[Part]: ...

    @property
    @abc.abstractmethod
    def forecasts(self) -> Any: ...

    @abc.abstractmethod
    def write(self, path: Path) -> None: ...

    def reduced(self, function: Callable[[list[Part]], Any]) -> Any:
        """The function of the parts, or on a lazy grid a `Deferred` of it."""
        return function(self.parts)


def forecast_table(job: Job, labels: pd.DataFrame, results: dict[str, dict[str, Any]]) -> pd.DataFrame:
    """A row for each scheme and each row of `labels`."""
    tables, names = [], result_names(job.method, job.products)
    for scheme, arrays in results.items():
        values = arrays | job.method.labels | {"status": STATUS_NAMES[arrays["status"]].to_numpy()}
        table = pd.DataFrame({"scheme": scheme, **{name: values[name] for name in names}}, labels.index)
        tables.append(pd.concat([labels, table], axis=1))
    return pd.concat(tables, ignore_index=True)


class TableOutcome(Outcome):
    def __init__(self, job: Job, part: Part, source: Path | None) -> None:
        self._job, self._part, self._source = job, part, source

    @property
    def parts(self) -> list[Part]:
        return [self._part]

    @functools.cached_property
    def _table(self) -> pd.DataFrame:
        part, self._part = self._part, dataclasses.replace(self._part, results={})
        assert part.labels is not None
        return forecast_table(self._job, part.labels, part.results)

    @property
    def forecasts(self) -> pd.DataFrame:
        return self._table

    def write(self, path: Path) -> None:
        check_forecast_output(path, False, *as_tuple(self._source))
        write_table(self._table, path)


def run(job: Job, data: Input, progress: Progress, later: dict[str, Any] | None = None) -> Outcome:
    """`later` holds further fields of the job, which may be `Deferred`."""
    job = dataclasses.replace(job, time_is_guessed=data.time_is_guessed)
    if isinstance(data.source, Table):
        job = dataclasses.replace(job, **as_values(later or {}))
        with reporting(progress) as report:
            return TableOutcome(job, job.run(data.source, data.columns, report), data.source.path)
    from jaxpost.labelled._grids.outcome import GridOutcome

    assert data.layout is not None
    return GridOutcome(job, data.source, data.layout, progress, later or {})


def rows_from(table: Table, time: np.ndarray, job: Job) -> np.ndarray:
    """Those that get results."""
    rows = np.arange(len(time)) if job.start is None else np.flatnonzero(time >= job.start)
    if not len(rows):
        table.fail(f"--from is {job.start}, but the last row is at {time.max()}. Give an earlier time.")
    limits.FORECASTS.check(table.source, len(rows) * len(job.names))
    limits.VALUES.check(table.source, len(rows) * len(job.names) * len(job.products.levels))
    return rows
