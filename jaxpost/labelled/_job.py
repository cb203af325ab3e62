"""A job is what a command does to one table. A grid is cut into blocks, and each is such a table."""

import abc
import dataclasses
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from jaxpost._io.columns import Columns
from jaxpost._io.source import Table
from jaxpost._runtime.progress import Report
from jaxpost.labelled._forecasts import Products
from jaxpost.labelled._method import Method
from jaxpost.labelled._model import Key, Model
from jaxpost.labelled._tally import Tally


@dataclasses.dataclass(frozen=True, eq=False)
class Part:
    """What a job made of one table."""

    rows: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros(0, int))
    """Those that have results."""
    labels: pd.DataFrame | None = None
    results: dict[str, dict[str, Any]] = dataclasses.field(default_factory=dict)
    """By scheme, then by column."""
    statuses: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    """By scheme: how many rows have each code."""
    tally: Tally | None = None
    model: Model | None = None
    masked: tuple[Key, ...] = ()
    masked_rows: int = 0
    doubts: dict[str, tuple[int, str]] = dataclasses.field(default_factory=dict)
    """Warnings, which would be lost on a worker, with their number of rows and the first."""


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Job(abc.ABC):
    title: ClassVar[str]
    trains: ClassVar[bool] = True
    """Then a cell with no obs is masked."""

    method: Method = dataclasses.field(default_factory=Method)
    products: Products = dataclasses.field(default_factory=lambda: Products((), ()))
    start: np.datetime64 | None = None
    """Earlier rows get no results."""
    time_is_guessed: bool = False

    @property
    def names(self) -> list[str]:
        """Those of the schemes that it gives results for."""
        return []

    @property
    def skipped(self) -> frozenset[Key]:
        """Cells that are masked whatever they hold."""
        return frozenset()

    @abc.abstractmethod
    def run(self, table: Table, columns: Columns, report: Report) -> Part: ...
