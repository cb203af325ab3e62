"""What `hindcast`, `predict` and `verify` return. On Dask arrays, each field is computed when it is read."""

import functools
import os
from collections.abc import Callable, Hashable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxpost._io.columns import as_tuple
from jaxpost._io.source import Table
from jaxpost._io.written import STATUS_NAMES
from jaxpost._status import Status
from jaxpost.labelled._forecasts import named_counts
from jaxpost.labelled._job import Part
from jaxpost.labelled._model import Model
from jaxpost.labelled._outcome import Outcome
from jaxpost.labelled._tally import Tally, merged


def _status_counts(parts: list[Part]) -> dict[str, np.ndarray]:
    counts: dict[str, np.ndarray] = {}
    for part in parts:
        counts |= {name: counts.get(name, 0) + each for name, each in part.statuses.items()}
    for each in counts.values():
        each[Status.MASKED] += sum(part.masked_rows for part in parts)
    return counts


class Verification:
    """How forecasts scored."""

    def __init__(self, outcome: Outcome) -> None:
        self._outcome = outcome

    @functools.cached_property
    def _tally(self) -> Tally:
        return merged([part.tally for part in self._outcome.parts if part.tally is not None])

    @functools.cached_property
    def summary(self) -> pd.DataFrame:
        """Indexed by scheme, with the raw forecast first: on the cases that they all forecast, the
        CRPS, its skill with a 95% interval, the bias, and the interval's coverage and width."""
        return self._tally.overall()

    @functools.cached_property
    def statuses(self) -> pd.DataFrame:
        """How many rows of each scheme have each status."""
        counts = pd.DataFrame(_status_counts(self._outcome.parts)).loc[lambda table: table.any(axis=1)]
        return counts.rename(STATUS_NAMES.to_dict()).T.rename_axis(index="scheme", columns="status")

    def summary_by(self, columns: Hashable | Sequence[Hashable]) -> pd.DataFrame:
        """The summary for each value of the lead column or of group columns, without the skill's interval."""
        labels = Table(self._tally.labels, "the results")
        return self._tally.means([labels.column(name, "summary_by") for name in as_tuple(columns)])


class _Forecasts:
    _outcome: Outcome

    @property
    def forecasts(self) -> Any:
        """A DataFrame with a row for each scheme and input row. For a grid, a Dataset on its dimensions."""
        return self._outcome.forecasts

    def write(self, path: str | os.PathLike[str]) -> None:
        """Write the forecasts in the format that the name ends in. It appears only once it is complete.

        On Dask arrays, the same pass gives the other fields.
        """
        self._outcome.write(Path(path))


class Hindcast(Verification, _Forecasts):
    """Each scheme's forecasts from `start` on, and how they scored."""


class Prediction(_Forecasts):
    def __init__(self, outcome: Outcome, updated: Callable[[list[Part]], Model]) -> None:
        self._outcome, self._updated = outcome, updated

    @functools.cached_property
    def statuses(self) -> pd.Series:
        """How many rows have each status."""
        return named_counts(sum(_status_counts(self._outcome.parts).values(), np.array(0)))

    @functools.cached_property
    def model(self) -> Model:
        """The model once it has taken in the rows with an obs. Only one that updates itself changes."""
        return self._updated(self._outcome.parts)
