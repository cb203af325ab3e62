"""What `hindcast`, `predict` and `verify` return. On Dask arrays, each field is computed when it is read."""

import functools
import os
from collections.abc import Hashable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxpost._io.columns import as_tuple
from jaxpost._io.output import check_output
from jaxpost._io.places import respelled
from jaxpost._io.source import Table
from jaxpost._io.written import STATUS_NAMES
from jaxpost._status import Status, has_result
from jaxpost.labelled import _run_tally
from jaxpost.labelled._forecasts import named_counts
from jaxpost.labelled._intake import Fate
from jaxpost.labelled._job import Part
from jaxpost.labelled._judging import sums
from jaxpost.labelled._judging.forecasts import Asked
from jaxpost.labelled._judging.scorecard import Scorecard
from jaxpost.labelled._model import Model, PendingModel, by_names, overwritten
from jaxpost.labelled._outcome import Outcome
from jaxpost.labelled._scenario_scores import ScenarioScores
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

    def __init__(
        self, outcome: Outcome, ends: tuple[float, float], asked: Asked, notes: Sequence[str] = ()
    ) -> None:
        self._outcome, self._ends, self._asked, self._notes = outcome, ends, asked, notes

    @functools.cached_property
    def _card(self) -> Scorecard | None:
        if not (blocks := [part.card for part in self._outcome.parts if part.card is not None]):
            return None
        total = sums.merged(blocks)
        systems = [name for name in self._tally.sums if name in total.by_run.columns.get_level_values(0)]
        return Scorecard(total, systems, self._asked)

    @property
    def scorecard(self) -> pd.DataFrame | None:
        """The table of `compare`, against the raw forecast. It is None without `thresholds` or a `split`."""
        return None if self._card is None else self._card.by_group.drop(columns="marked")

    @functools.cached_property
    def _scenario_scores(self) -> ScenarioScores | None:
        tallies = [part.runs for part in self._outcome.parts if part.runs is not None]
        return ScenarioScores(_run_tally.merged(tallies), self._ends) if tallies else None

    @property
    def scenarios(self) -> pd.DataFrame | None:
        """How the members score as scenarios of whole runs, or None if none were scored so.

        It is indexed by scheme. The columns are the number of `runs`, their mean `energy` and `variogram`
        scores, and the CRPS and the interval's coverage of each run's `sum`, `highest` and `lowest` value.
        """
        return None if self._scenario_scores is None else self._scenario_scores.summary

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
        check_output(Path(path), *self._outcome.inputs, is_store=Path(path).is_dir())
        self._outcome.write(Path(path))


class Hindcast(Verification, _Forecasts):
    """Each scheme's forecasts from `start` on, and how they scored."""


class Prediction(_Forecasts):
    """What a model made of new data."""

    def __init__(self, outcome: Outcome, model: Model | PendingModel, earlier_fates: np.ndarray) -> None:
        self._outcome, self._model, self._earlier_fates = outcome, model, earlier_fates

    @functools.cached_property
    def statuses(self) -> pd.Series:
        """How many rows have each status."""
        return named_counts(sum(_status_counts(self._outcome.parts).values(), np.array(0)))

    @functools.cached_property
    def obs_counts(self) -> pd.Series:
        """How many obs were `used` or `corrected` an earlier one, and how many were left out for each reason.

        An obs counts once for each lead that it verifies.
        """
        counts: Any = sum((part.fates for part in self._outcome.parts), self._earlier_fates)
        return pd.Series(
            {fate.name.lower(): counts[fate] for fate in Fate if fate >= 0 and counts[fate]}, dtype=int
        )

    @functools.cached_property
    def model(self) -> Model:
        """The model for the next run. One that updates itself has these obs, and awaits the missing ones."""
        pieces = [part.model for part in self._outcome.parts if part.model is not None]
        return overwritten(self._model.compute(), pieces)

    @property
    def _without_forecast(self) -> int:
        """How many rows. Those of a cell that is masked in the model too, as at sea, are not counted."""
        model, parts = self._model.compute(), self._outcome.parts
        lacking = sum(self.statuses.get(each.name.lower(), 0) for each in Status if not has_result(each))
        masked = [key for part in parts for key in part.masked]
        fitted = {by_names(key, model._columns) for key in model._series}
        expected = sum(key not in fitted for key in respelled(masked, list(fitted), model._columns.by))
        return int(lacking - self.statuses.get("masked", 0) * expected // max(len(masked), 1))
