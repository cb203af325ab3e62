"""Each row's valid time and lead, from any two of those and the issue time."""

import numpy as np

from jaxpost._io import times
from jaxpost._io.columns import Columns
from jaxpost._io.source import Table


def read_times(table: Table, columns: Columns) -> tuple[np.ndarray, np.ndarray, str | None]:
    """The valid time, the lead, and the order of day and month if that is known."""
    order, lead = columns.date_order, None
    if columns.lead_column is not None:
        lead = times.leads(table, columns.lead, columns.lead_unit)
    elif columns.lead is not None or columns.issue_time is None:
        lead = np.full(len(table.frame), 0 if columns.lead is None else columns.lead, "timedelta64[m]")
    if columns.time is not None:
        valid, order = times.times(table, columns.time, order)
    if columns.issue_time is not None:
        issued, order = times.times(table, columns.issue_time, order)
        if columns.time is None:
            valid = issued + lead
        elif lead is None:
            lead = valid - issued
            table.refuse(columns.issue_time, issued > valid, "is later than the valid time.")
        else:
            table.refuse(columns.time, valid != issued + lead, "is not the issue time plus the lead.")
    assert lead is not None
    return valid, lead, order
