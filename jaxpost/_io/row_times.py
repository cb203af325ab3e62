"""Each row's valid time, issue time and lead, from any two of those."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxpost._io import calendars, layouts, times
from jaxpost._io.columns import Columns
from jaxpost._io.source import Table
from jaxpost._io.vocabulary import MONTH


class RowTimes(NamedTuple):
    valid: np.ndarray
    issued: np.ndarray
    lead: np.ndarray
    """In months, or in a model's calendar, it may differ by some days from the time between those two."""
    order: str | None
    """That of day and month, if it is known."""


def calendar_of(table: Table, column: Hashable) -> str | None:
    cells = table.cells(column)
    return times.calendar_of(cells.iloc[:1]) if cells.dtype == object else None


def _given_lead(table: Table, columns: Columns) -> tuple[np.ndarray | None, np.ndarray | None]:
    """The lead, unless the two times give it, and its number of months if it counts those."""
    if columns.lead_column is None:
        if columns.lead is None and columns.issue_time is not None:
            return None, None
        return np.full(len(table), 0 if columns.lead is None else columns.lead, "timedelta64[m]"), None
    lead = times.leads(table, columns.lead, columns.lead_unit)
    if not calendars.is_monthly(columns.lead_unit) or table.cells(columns.lead).dtype.kind == "m":
        return lead, None
    months = calendars.months_in(lead)
    is_broken = np.abs(lead.astype(np.int64) - months * MONTH) > 1
    table.refuse(columns.lead, is_broken, "is not a whole number of months. Give the lead in days.")
    return calendars.lead_of_months(months), months


def _moved(
    table: Table, column: Hashable, time: np.ndarray, lead: np.ndarray, months: np.ndarray | None
) -> np.ndarray:
    """The `time` of a column plus the lead, in the column's own calendar."""
    if months is not None:
        return calendars.add_months(time, months)
    if calendar_of(table, column) is None:
        return time + lead
    codes, dates = pd.factorize(table.cells(column).to_numpy() + lead.astype(object))
    return times.from_calendar(table, dates).astype("datetime64[m]")[codes]


def _between(table: Table, columns: Columns, issued: np.ndarray, valid: np.ndarray) -> np.ndarray:
    table.refuse(columns.issue_time, issued > valid, "is later than the valid time.")
    if calendars.is_monthly(columns.lead_unit):
        months = calendars.months_between(issued, valid)
        return np.where(months < 0, valid - issued, calendars.lead_of_months(np.maximum(months, 0)))
    calendar = calendar_of(table, columns.time)
    if calendar is None or calendar != calendar_of(table, columns.issue_time):
        return valid - issued
    spans = table.cells(columns.time).to_numpy() - table.cells(columns.issue_time).to_numpy()
    return spans.astype("timedelta64[m]")


def _issue_times(table: Table, column: Hashable, order: str | None) -> tuple[np.ndarray, str | None]:
    issued, order = times.times(table, column, order)
    hour = layouts.verif_hour(table, column)
    return issued if hour is None else issued + times.leads(table, hour, 60), order


def all_times(table: Table, columns: Columns) -> RowTimes:
    order, (lead, months) = columns.date_order, _given_lead(table, columns)
    if columns.time is not None:
        valid, order = times.times(table, columns.time, order)
    if columns.issue_time is None:
        assert lead is not None
        issued = _moved(table, columns.time, valid, -lead, None if months is None else -months)
        return RowTimes(valid, issued, lead, order)
    issued, order = _issue_times(table, columns.issue_time, order)
    if lead is None:
        return RowTimes(valid, issued, _between(table, columns, issued, valid), order)
    reached = _moved(table, columns.issue_time, issued, lead, months)
    if columns.time is None:
        return RowTimes(reached, issued, lead, order)
    differs = valid != reached if months is None else calendars.months_between(issued, valid) != months
    table.refuse(columns.time, differs, "is not the issue time plus the lead.")
    return RowTimes(valid, issued, lead, order)


def read_times(table: Table, columns: Columns) -> tuple[np.ndarray, np.ndarray, str | None]:
    """The valid time, the lead, and the order of day and month if that is known."""
    valid, _, lead, order = all_times(table, columns)
    return valid, lead, order
