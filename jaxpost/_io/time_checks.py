"""Check the valid time, the issue time and the lead against each other, and settle the lead's unit."""

import dataclasses
from collections.abc import Hashable

import numpy as np

from jaxpost._io import calendars, lead_units, times, vocabulary
from jaxpost._io.columns import Columns
from jaxpost._io.label_tables import clock_table
from jaxpost._io.row_times import RowTimes, all_times
from jaxpost._io.source import InputError, Source, Table
from jaxpost._io.vocabulary import named, words


def _days(time: np.ndarray) -> np.ndarray:
    return time.astype("datetime64[D]")


def _differs(columns: Columns, own: RowTimes, name: Hashable, third: np.ndarray) -> np.ndarray:
    """Which rows of the `third` time contradict the other two."""
    is_valid = columns.time is None
    worked_out, known = (own.valid, columns.issue_time) if is_valid else (own.issued, columns.time)
    differs = third != worked_out
    if differs.any():
        issued, valid = (own.issued, third) if is_valid else (third, own.valid)
        months = calendars.months_between(issued, valid)
        differs &= (months < 1) | (calendars.lead_of_months(np.maximum(months, 0)) != own.lead)
        # A column such as `valid_date` may leave out the hour.
        if words(name).endswith("date") and (third == _days(third)).all():
            differs &= third != _days(worked_out)
        if not is_valid and words(known).endswith("date") and (valid == _days(valid)).all():
            differs &= valid != _days(issued + own.lead)
    return differs


def _with_third(source: Source, columns: Columns, name: Hashable, doubt_only: bool) -> Columns | None:
    """With the lead's unit under which `name` is the time that `columns` lack, if there is one."""
    table, is_vague = clock_table(source, columns, name), bool(named(vocabulary.ANY_TIME, [name]))
    if table.cells(name).hasnans:
        table = table.take(np.flatnonzero(table.cells(name).notna()))
    try:
        third, _ = times.times(table, name, columns.date_order)
    except InputError:
        return None  # it has no role, so it need not hold times
    is_open = columns.lead_column is not None and lead_units.is_unit_open(source, columns.lead)
    first = None
    for unit in dict.fromkeys([columns.lead_unit, *(lead_units.USUAL_UNITS if is_open else ())]):
        tried = dataclasses.replace(columns, lead_unit=unit)
        try:
            own = all_times(table, tried)
        except InputError:
            continue  # reading the rows will say why, if no unit suits
        differs = _differs(columns, own, name, third)
        if len(table) and not differs.any() and (first is None or own.lead.any()):
            return tried
        if first is None or differs.sum() < first[1].sum():
            first = own, differs
    if first is not None and len(table):
        own, differs = first
        repeats_one = any((third == each).all() for time in own[:2] for each in (time, _days(time)))
        if not (is_vague and repeats_one):
            _complain(table, columns, own, name, differs, doubt_only or is_vague)
    return None


def _complain(
    table: Table, columns: Columns, own: RowTimes, name: Hashable, differs: np.ndarray, doubt_only: bool
) -> None:
    is_valid = columns.time is None
    lead = "the lead" if columns.lead_column is None else repr(columns.lead)
    total = f"{columns.issue_time!r} plus {lead}" if is_valid else f"{columns.time!r} less {lead}"
    problem = f"is not {total}, which is {(own.valid if is_valid else own.issued)[differs.argmax()]}."
    if doubt_only:
        table.warn(differs, f"{name!r} {problem} It is not used. Check that all are of the same forecast.")
    else:
        cure = "Mend it, or name the two to trust with --time, --issue-time and --lead."
        table.refuse(name, differs, f"{problem} {cure}")


def with_checked_times(
    source: Source, columns: Columns, free: list[Hashable], issue_times: list[Hashable], is_guessed: bool
) -> tuple[Columns, Hashable | None]:
    """With the lead's unit, and the one of the `free` names that confirms it, if any does.

    A contradiction is refused if the roles are guessed. If the user named them, it only warns.
    """
    if columns.lead is None:
        return columns, None
    remembered = columns.lead_unit
    if columns.lead_column is not None:
        unit = lead_units.unit_of_lead(source, columns.lead, remembered)
        columns = dataclasses.replace(columns, lead_unit=unit)
    if columns.time is None:
        rest = [name for name in free if name not in issue_times]
        thirds = named(vocabulary.VALID_TIME, rest) or named(vocabulary.ANY_TIME, rest)
    else:
        # Beside valid times, a longer lead is a way to allow for obs that come late.
        thirds = issue_times if columns.lead_column is not None and columns.issue_time is None else []
    if thirds and not vocabulary.are_written(source.names):
        confirmed = _with_third(source, columns, thirds[0], not is_guessed or len(thirds) > 1)
        if confirmed is not None:
            return confirmed, thirds[0]
    if columns.lead_column is not None:
        unit = lead_units.likely_unit(source, columns.lead, remembered)
        columns = dataclasses.replace(columns, lead_unit=unit)
    return columns, None
