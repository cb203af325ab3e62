"""Leads whose length varies: months of the calendar, and days of a model's calendar.

Training counts back from the valid time by the lead, so each series needs one length for it.
"""

import dataclasses
import warnings

import numpy as np

from jaxpost._io import calendars
from jaxpost._io.columns import Columns
from jaxpost._io.label_tables import clock_table
from jaxpost._io.row_times import RowTimes, all_times, calendar_of
from jaxpost._io.source import InputError, Source, Table
from jaxpost._io.vocabulary import MONTH


def _sees_later_obs(own: RowTimes) -> np.ndarray:
    """Which rows' series has a valid time after their issue that counting back would take as known."""
    counted, found = own.valid - own.lead, np.zeros(len(own.lead), bool)
    for lead in np.unique(own.lead[counted > own.issued]):
        rows = own.lead == lead
        known = np.unique(own.valid[rows])
        found[rows] = known.searchsorted(counted[rows], "right") > known.searchsorted(
            own.issued[rows], "right"
        )
    return found


def _lies_months_apart(table: Table, columns: Columns) -> bool:
    """Whether the times are whole months apart, with several lengths for some number of months."""
    # The first rows rule out nearly every archive, so that its times are not read twice.
    for rows in (table.take(np.arange(min(len(table), 100))), table):
        try:
            own = all_times(rows, columns)
        except InputError:
            if len(rows) == len(table):
                return False  # reading the rows will say why
            continue
        months = calendars.months_between(own.issued, own.valid)
        if (months < 0).any():
            return False
    as_months = own._replace(lead=calendars.lead_of_months(months))
    return len(np.unique(own.lead)) > len(np.unique(months)) and not _sees_later_obs(as_months).any()


def with_even_leads(source: Source, columns: Columns, in_place_of_lead: Columns | None) -> Columns:
    """For training. `in_place_of_lead` names both times, if they may replace a column of leads."""
    if columns.lead is not None and columns.lead_column is None and columns.issue_time is None:
        return columns
    table = clock_table(source, columns)
    if calendars.is_monthly(columns.lead_unit):
        if columns.lead_column is not None:
            problem = (
                "counts months, but forecasts are issued so often that some would learn from obs after "
                "their issue. Give the lead in days."
            )
            table.refuse(columns.lead, _sees_later_obs(all_times(table, columns)), problem)
    elif calendar := calendar_of(table, columns.time if columns.issue_time is None else columns.issue_time):
        doubt = (
            f"the lead spans a day that the {calendar} calendar lacks or adds, so the forecast may learn "
            "from the obs of the day or two after its issue."
        )
        table.warn(_sees_later_obs(all_times(table, columns)), doubt)
    elif (columns.lead is None or columns.lead_column is not None) and _lies_months_apart(table, columns):
        by_times = columns if columns.lead is None else in_place_of_lead
        if by_times is not None:
            return dataclasses.replace(by_times, lead_unit=MONTH)
        warnings.warn(
            f"{source.source}: {columns.lead!r} spans whole months, and each of their lengths is fitted "
            "alone. To fit them as one, count the lead in months, or give --time and --issue-time.",
            UserWarning,
            stacklevel=2,
        )
    return columns
