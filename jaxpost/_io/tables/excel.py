"""Read one sheet of an Excel workbook."""

import itertools
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxpost._io import limits
from jaxpost._io.columns import Columns
from jaxpost._io.source import InputError, Table, fold, listing
from jaxpost._io.tables.header import (
    SAMPLE_ROWS,
    Merit,
    decimal_mark,
    find_header,
    likeliest_sheets,
    value_positions,
    warn_of_thousands,
)
from jaxpost._io.tables.preamble import in_utc
from jaxpost._io.tables.workbooks import ERRORS, UNCOMPUTED, Sheet, filled_rows, open_workbook
from jaxpost._io.values import MISSING_WORDS

_NO_LABELS = [*ERRORS.values(), "#SPILL!", "#CALC!", UNCOMPUTED]


class _Header(NamedTuple):
    merit: Merit
    row: int
    names: dict[int, str]
    """By position, with "" for a column among the named ones that has cells and no name."""
    above: list[list[str]]


def _header(sheet: Sheet, columns: Columns) -> _Header | None:
    sample = list(itertools.islice(filled_rows(sheet, {}), SAMPLE_ROWS))
    if len(sample) < 2:
        return None
    used = sorted({position for _, cells in sample for position in cells})
    rows = [[str(cells.get(each, "")) for each in used] for _, cells in sample]
    merit, best = find_header(rows, columns)
    number, cells = sample[best]
    names = {each: name.strip() for each, name in zip(used, rows[best], strict=True) if each <= max(cells)}
    return _Header(merit, number, names, rows[:best])


def _choose_sheet(
    path: Path, sheets: dict[str, Sheet], columns: Columns, sheet: str | None
) -> tuple[str, _Header]:
    names = [name for name in sheets if sheet is None or fold(name) == fold(sheet)]
    if sheet is not None and not names:
        raise InputError(f"{path}: there is no sheet {sheet!r}. The sheets are {listing(sheets)}.")
    headers = {name: header for name in names if (header := _header(sheets[name], columns))}
    if not headers:
        raise InputError(f"{path}: there are no rows under a header.")
    rivals = likeliest_sheets({name: header.merit for name, header in headers.items()})
    if len(rivals) > 1:
        raise InputError(f"{path}: the table could be on sheet {listing(rivals)}. Say which with --sheet.")
    return rivals[0], headers[rivals[0]]


def _body(path: Path, sheet: Sheet, header: _Header) -> pd.DataFrame:
    rows: dict[int, list[Any]] = {}
    names = [name or None for name in header.names.values()]
    for number, cells in filled_rows(sheet, sheet.faults()):
        if number <= header.row or cells.keys().isdisjoint(header.names):
            continue
        row = [cells.get(position) for position in header.names]
        repeats_header = [cell.strip() if isinstance(cell, str) else cell for cell in row] == names
        if not repeats_header:
            rows[number] = row
            limits.VALUES.check(path, len(rows) * len(names))
    return pd.DataFrame(list(rows.values()), list(rows), range(len(names)), dtype=object)


def read_excel(path: Path, columns: Columns, sheet: str | None, zipped: bool) -> Table:
    """An error such as #REF! stays text, as in a CSV file, so that it is refused where a number is needed."""
    with open_workbook(path, zipped) as sheets:
        name, header = _choose_sheet(path, sheets, columns, sheet)
        body = _body(path, sheets[name], header)
    names = list(header.names.values())
    numeric = value_positions(names, columns)
    texts = [cell for cell in body.iloc[:SAMPLE_ROWS, numeric].to_numpy().ravel() if isinstance(cell, str)]
    warn_of_thousands(
        path, [texts], is_continental=True
    )  # text in a sheet is often a number of another locale

    def typed(index: Any, column: pd.Series) -> pd.Series:
        is_missing = column.isna() | column.isin(MISSING_WORDS if index in numeric else _NO_LABELS)
        return column.mask(is_missing, np.nan).infer_objects()

    frame = pd.DataFrame({index: typed(index, column) for index, column in body.items()})
    source = f"{path}, sheet {name!r}" if len(sheets) > 1 else str(path)
    table = Table(frame.set_axis(names, axis=1).dropna(how="all"), source, decimal_mark(texts, True))
    return in_utc(table, header.above, columns.date_order)
