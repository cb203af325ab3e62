"""What a table's rows are forecasts of: their times, leads and groups."""

import dataclasses
import warnings
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxpost._io import limits, runs, times, values
from jaxpost._io.columns import Columns
from jaxpost._io.inference import WHICH_TIME, issue_times
from jaxpost._io.row_times import read_times
from jaxpost._io.source import Rows, Table

Key = tuple[str, ...]
"""The names of a group."""


class RowLabels(NamedTuple):
    """Each array has one entry for each row."""

    frame: pd.DataFrame
    """The table's own time, lead and group columns, and any of the first two that had to be worked out."""
    time: np.ndarray
    lead: np.ndarray
    series: np.ndarray
    """Rows that are fitted together have the same number here."""
    station: np.ndarray
    """Numbers the groups that are pooled."""
    entry: np.ndarray | None = None
    """For a grid, `frame` has an entry for each lead and group, and no times. This is each row's entry."""
    stations: tuple[Key, ...] | None = None
    """For a grid, the names of all that `station` numbers, as masked ones have no rows."""

    def take(self, rows: np.ndarray) -> "RowLabels":
        time, lead, series, station = (each[rows] for each in self[1:5])
        if self.entry is None:
            return RowLabels(self.at(rows).reset_index(drop=True), time, lead, series, station)
        return RowLabels(self.frame, time, lead, series, station, self.entry[rows], self.stations)

    def at(self, rows: Any) -> pd.DataFrame:
        return self.frame.iloc[rows if self.entry is None else self.entry[rows]]

    def codes(self, column: Hashable) -> np.ndarray:
        """Equal for the rows that have the same label in this column."""
        codes = pd.factorize(self.frame[column])[0]
        return codes if self.entry is None else codes[self.entry]


def label_keys(frame: pd.DataFrame, columns: Sequence[Hashable]) -> list[Key]:
    def names(cells: pd.Series) -> list[str]:
        if cells.dtype != np.float64:
            return list(map(values.as_name, cells))
        codes, found = pd.factorize(cells, use_na_sentinel=False)  # a grid repeats its coordinates
        return np.array(list(map(values.as_name, found)), object)[codes].tolist()

    return list(zip(*(names(frame[column]) for column in columns), strict=True)) or [()] * len(frame)


def read_labels(table: Rows, columns: Columns) -> tuple[RowLabels, Columns]:
    """The columns gain their runs, and the order of day and month if the table shows it."""
    if not isinstance(table, Table):
        return table.labels, columns
    time, lead, order = read_times(table, columns)
    if columns.issue_time is None and issue_times(table, [columns.time]):
        doubt = (
            f"{table.source}: {columns.time!r} is read as the valid time. If it is not, give --issue-time."
        )
        warnings.warn(doubt, UserWarning, stacklevel=2)
    groups = {column: values.names(table, column) for column in columns.groups}
    frame: dict[Hashable, Any] = {}
    if columns.time is None:
        frame[columns.time_label] = time.astype("datetime64[s]")
    for column in columns.labels:
        frame[column] = (groups[column][0] if column in groups else table.frame[column]).reset_index(
            drop=True
        )
        if column == columns.issue_time and columns.lead is None:
            frame[columns.lead_label] = times.in_units(lead)
    columns = runs.with_runs(table.source, columns, time, lead, *(codes for _, codes in groups.values()))
    by = [groups[column][1] for column in columns.by]
    series = values.numbered(lead, *by, *runs.run_numbers(columns.runs, time, lead))
    station = values.numbered(np.zeros_like(series), *(groups[column][1] for column in columns.pool))
    labels = RowLabels(pd.DataFrame(frame, copy=False), time, lead, series, station)
    return labels, dataclasses.replace(columns, date_order=order)


def case_keys(labels: RowLabels) -> np.ndarray:
    """Equal for the rows that forecast the same thing."""
    minute = labels.time.view(np.int64) - labels.time.view(np.int64).min()
    group = values.numbered(labels.series, labels.station) if labels.station.any() else labels.series
    # In the order of the file, if that is by time or by group, so that most need no sorting.
    by_time = np.count_nonzero(np.diff(minute[:1000])) < np.count_nonzero(np.diff(group[:1000]))
    return minute * (group.max() + 1) + group if by_time else group * (minute.max() + 1) + minute


def refuse_repeats(table: Rows, column: Hashable, keys: np.ndarray, problem: str) -> None:
    """`problem` has a {} for the place of the first row."""
    if not (keys[1:] > keys[:-1]).all() and not np.diff(np.sort(keys)).all():
        repeated = pd.Series(keys).duplicated().to_numpy()
        table.refuse(column, repeated, problem.format(table.place(keys == keys[repeated][0])))


def refuse_repeated_times(table: Rows, columns: Columns, keys: np.ndarray) -> None:
    problem = (
        "is also the time of {}. If these are different stations, name that column with --by to fit each "
        "alone, or with --pool to fit them together. If they are different lead times or members, name that "
        "column with --lead or --member-id. Otherwise remove the repeat."
    )
    refuse_repeats(table, columns.labels[0], keys, problem)


class MemberRows(NamedTuple):
    """For a table with a row for each member, each row's case and member."""

    case: np.ndarray
    member: np.ndarray

    @property
    def first(self) -> np.ndarray:
        """Each case's first row."""
        return np.unique(self.case, return_index=True)[1]

    def side_by_side(self, column: np.ndarray) -> np.ndarray:
        """(cases, members)"""
        members = np.full((self.case.max() + 1, self.member.max() + 1), np.nan)
        members[self.case, self.member] = column
        return members

    def shared_obs(self, table: Rows, columns: Columns, obs: np.ndarray) -> np.ndarray:
        shared, present = np.full(self.case.max() + 1, np.nan), ~np.isnan(obs)
        shared[self.case[present][::-1]] = obs[present][::-1]
        table.refuse(
            columns.obs, present & (obs != shared[self.case]), "differs from the obs of the other members."
        )
        return shared


def _in_order(table: Rows, ids: pd.Series, member: np.ndarray) -> np.ndarray:
    """The members' numbers, by their ids and not by the order of the rows."""
    names = ids.iloc[np.unique(member, return_index=True)[1]].astype(str)
    numbers = pd.to_numeric(names.str.replace(table.decimal, "."), errors="coerce")
    return np.argsort(np.lexsort((names.to_numpy(str), numbers)))[member]


def member_rows(table: Rows, columns: Columns, labels: RowLabels) -> MemberRows:
    case, (ids, member) = values.numbered(case_keys(labels)), values.names(table, columns.member_id)
    member = _in_order(table, ids, member)
    shape = case.max() + 1, member.max() + 1
    problem = (
        "is also the member of {}, at the same time. If these are different stations or lead times, name "
        "that column with --by, --pool or --lead. Otherwise remove the repeat."
    )
    refuse_repeats(table, columns.member_id, case * shape[1] + member, problem)
    if shape[0] == len(case):
        table.fail(f"no forecast has two members by {columns.member_id!r}. Check --member-id and --by.")
    limits.VALUES.check(table.source, shape[0] * shape[1])
    return MemberRows(case, member)


def refuse_issue_times(table: Rows, columns: Columns, labels: RowLabels, obs: np.ndarray) -> None:
    """At one valid time and place, every lead has the same obs."""
    if np.ptp(labels.lead):
        places = map(labels.codes, columns.groups)
        groups = pd.Series(obs).groupby(values.numbered(labels.time, *places))
        several = groups.count() > 1
        if (groups.max() > groups.min())[several].mean() > 0.05:
            table.fail(
                f"at one {columns.time!r}, the obs differ between leads. {WHICH_TIME.format(columns.time)}"
            )
