"""The scorecard of `hindcast` and `verify`, whose systems share their rows."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxpost._io.areas import row_areas, with_areas
from jaxpost._io.columns import Columns
from jaxpost._io.forms.opening import with_variables
from jaxpost._io.inputs import Input
from jaxpost._io.row_labels import RowLabels
from jaxpost._io.source import Rows
from jaxpost.labelled._judging import splits
from jaxpost.labelled._judging.forecasts import Asked, Forecast
from jaxpost.labelled._judging.sums import CardSums, card_sums, scored_cases
from jaxpost.labelled._run_rows import issue_times


def has_lead(columns: Columns) -> bool:
    return columns.lead is not None or columns.issue_time is not None


class Scoring(NamedTuple):
    """How a job is to score, beyond its summary."""

    asked: Asked = Asked()
    split: Mapping[Hashable, Hashable | None] = {}
    """The input's column for each, or None for one that is built in."""
    by_area: bool = False

    @classmethod
    def of(
        cls, data: Input, thresholds: Sequence[float], split: Any, by_area: bool
    ) -> tuple["Scoring", Input]:
        """And the input, with all that its blocks must read for that."""
        names = splits.split_names(split)
        splits.note_shadowed(names, [data])
        splits.check_has_lead(names, has_lead(data.columns))
        columns = {
            name: None
            if name in splits.BUILT_IN
            else splits.split_column(data, name) or data.source.column(name, "--split")
            for name in names
        }
        data = with_variables(data, [each for each in columns.values() if each is not None])
        return cls(Asked(tuple(dict.fromkeys(map(float, thresholds)))), columns, by_area), with_areas(
            data
        ) if by_area else data

    @property
    def has_card(self) -> bool:
        return bool(self.asked.thresholds or self.split)

    def weights(self, table: Rows, rows: np.ndarray) -> np.ndarray | None:
        return row_areas(table)[rows] if self.by_area else None

    def sums(
        self,
        table: Rows,
        columns: Columns,
        labels: RowLabels,
        rows: np.ndarray,
        obs: np.ndarray,
        forecasts: Mapping[str, Forecast],
    ) -> CardSums | None:
        """The `labels`, obs and forecasts are those of the table's `rows`. An idle system is left out."""
        forecasts = (
            {name: each for name, each in forecasts.items() if each.is_given.any()} if self.has_card else {}
        )
        if not forecasts:
            return None
        cases = scored_cases(obs, forecasts, self.asked, self.weights(table, rows))
        if not len(cases.rows):
            return None
        groups = {
            name: splits.of_times(name, labels.time, labels.lead)
            if column is None
            else splits.of_column(table, column).take(rows)
            for name, column in self.split.items()
        }
        return card_sums(cases, issue_times(table.take(rows), columns, labels), groups)
