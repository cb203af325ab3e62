"""What comes of a job, and that of a job on a table."""

import abc
import dataclasses
import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxpost._io.columns import as_tuple
from jaxpost._io.output import check_forecast_output, write_table
from jaxpost._io.written import STATUS_NAMES
from jaxpost.labelled._job import Job, Part


class Outcome(abc.ABC):
    inputs: tuple[Path, ...] = ()
    """The files that were read, which no output may replace."""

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
    tables = []
    for scheme, arrays in results.items():
        values = (
            arrays
            | job.entrants[scheme].method.labels
            | {"status": STATUS_NAMES[arrays["status"]].to_numpy()}
        )
        table = pd.DataFrame(
            {"scheme": scheme, **{name: values.get(name, np.nan) for name in job.columns}}, labels.index
        )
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
