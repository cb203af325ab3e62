"""A job is what a command does to one set of rows: a table, or a block of a grid."""

import abc
import dataclasses
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from jaxpost._io import limits
from jaxpost._io.accumulations import warn_of_sums
from jaxpost._io.archive import Archive, read_archive
from jaxpost._io.columns import Columns
from jaxpost._io.method import Method
from jaxpost._io.row_labels import Key
from jaxpost._io.source import Rows
from jaxpost._runtime.progress import Report
from jaxpost.labelled._forecasts import Products, result_names
from jaxpost.labelled._joining import Joining
from jaxpost.labelled._judging.scoring import Scoring
from jaxpost.labelled._judging.sums import CardSums
from jaxpost.labelled._model import Model
from jaxpost.labelled._run_tally import RunScoring, RunTally
from jaxpost.labelled._schemes import Entrant
from jaxpost.labelled._sites import Positions
from jaxpost.labelled._tally import Tally


@dataclasses.dataclass(frozen=True, eq=False)
class Part:
    """What a job made of one set of rows."""

    rows: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros(0, int))
    """The rows that have results."""
    labels: pd.DataFrame | None = None
    results: dict[str, dict[str, Any]] = dataclasses.field(default_factory=dict)
    """By scheme, then by column."""
    statuses: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    """By scheme: how many rows have each code."""
    tally: Tally | None = None
    runs: RunTally | None = None
    card: CardSums | None = None
    model: Model | None = None
    found: Any = None
    """What a first pass over a grid learnt of the block."""
    fates: np.ndarray | int = 0
    """How many obs had each `Fate` in a daily run."""
    masked: tuple[Key, ...] = ()
    masked_rows: int = 0
    doubts: dict[str, tuple[int, str]] = dataclasses.field(default_factory=dict)
    """Warnings, which would be lost on a worker, with their number of rows and the first."""


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Job(abc.ABC):
    title: ClassVar[str]
    trains: ClassVar[bool] = True
    forecasts: ClassVar[bool] = False
    """Whether it gives results for each row."""

    method: Method = dataclasses.field(default_factory=Method)
    entrants: dict[str, Entrant] = dataclasses.field(default_factory=dict)
    products: Products = dataclasses.field(default_factory=lambda: Products((), ()))
    start: np.datetime64 | None = None
    """Earlier rows get no results."""
    time_is_guessed: bool = False
    keep_gross_errors: bool = False
    rooted: tuple[str, ...] = ()
    """The predictors that take the transform."""
    positions: Positions | None = None
    joining: Joining | None = None
    run_scoring: RunScoring | None = None
    scoring: Scoring = dataclasses.field(default_factory=Scoring)

    @property
    def names(self) -> list[str]:
        """The schemes that it gives results for."""
        return list(self.entrants) if self.forecasts else []

    @property
    def columns(self) -> list[str]:
        """The columns of its results that follow `scheme`, in their order."""
        return result_names(list(self.entrants.values()), self.products) if self.forecasts else []

    @property
    def needs_all_cells(self) -> bool:
        learns_across = any(entrant.calibrator.learns_across_series for entrant in self.entrants.values())
        return learns_across or (self.joining is not None and self.joining.needs_all_places)

    @property
    def serves_new_sites(self) -> bool:
        calibrators = [entrant.calibrator for entrant in self.entrants.values()]
        return self.positions is not None and any(each._serves_new_sites for each in calibrators)

    @property
    def needs_obs(self) -> bool:
        """Whether a cell with no obs is masked."""
        return self.trains and not self.serves_new_sites

    @property
    def skipped(self) -> frozenset[Key]:
        """Cells that are masked whatever they hold."""
        return frozenset()

    def read(self, table: Rows, columns: Columns) -> Archive:
        archive = read_archive(table, columns, self.method, self.time_is_guessed, self.rooted)
        warn_of_sums(archive)
        return archive

    def rows_wanted(self, table: Rows, time: np.ndarray) -> np.ndarray:
        """The rows from the start date on, which are the rows to forecast or to score."""
        rows = np.arange(len(time)) if self.start is None else np.flatnonzero(time >= self.start)
        if not len(rows):
            table.fail(f"--from is {self.start}, but the last row is at {time.max()}. Give an earlier time.")
        limits.FORECASTS.check(table.source, len(rows) * len(self.names))
        limits.VALUES.check(table.source, len(rows) * len(self.names) * self.values_per_forecast)
        return rows

    @property
    def values_per_forecast(self) -> int:
        """Those whose number the user chooses: the quantiles, and the coefficients of predictors."""
        counts = [len(entrant.coefficients) for entrant in self.entrants.values()]
        return len(self.products.levels) + max(max(counts, default=0) - 6, 0)

    @abc.abstractmethod
    def run(self, table: Rows, columns: Columns, report: Report) -> Part: ...
