"""Read one sheet of an Excel workbook."""

import warnings
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxpost._io import limits
from jaxpost._io.columns import Columns
from jaxpost._io.extras import require
from jaxpost._io.source import InputError, Table, fold, listing
from jaxpost._io.tables.header import SAMPLE_ROWS, Merit, decimal_mark, find_header, value_positions
from jaxpost._io.values import MISSING_WORDS


def _cells(book: pd.ExcelFile, sheet: Any, rows: int | None = None) -> pd.DataFrame:
    return pd.read_excel(book, sheet, header=None, dtype=object, keep_default_na=False, nrows=rows)


def _choose_sheet(path: Path, book: pd.ExcelFile, columns: Columns, sheet: str | None) -> tuple[Any, int]:
    """The sheet, and the position of its header."""
    names = [name for name in book.sheet_names if sheet is None or fold(name) == fold(sheet)]
    if not names:
        raise InputError(f"{path}: there is no sheet {sheet!r}. The sheets are {listing(book.sheet_names)}.")
    headers: dict[Any, tuple[Merit, int]] = {}
    for name in names:
        rows = [list(map(str, row)) for row in _cells(book, name, SAMPLE_ROWS).to_numpy()]
        if len(rows) > 1:
            headers[name] = find_header(rows, columns)
    if not headers:
        raise InputError(f"{path}: there are no rows under a header.")
    best = max(merit for merit, _ in headers.values())
    rivals = [
        name
        for name, (merit, _) in headers.items()
        if merit.given == best.given and merit.known >= min(best.known, 2)
    ]
    if len(rivals) > 1:
        raise InputError(f"{path}: the table could be on sheet {listing(rivals)}. Say which with --sheet.")
    return rivals[0], headers[rivals[0]][1]


def read_excel(path: Path, columns: Columns, sheet: str | None, zipped: bool) -> Table:
    size = path.stat().st_size
    if zipped:
        with zipfile.ZipFile(path) as archive:
            if not any(name.startswith("xl/workbook") for name in archive.namelist()):
                raise InputError(
                    f"{path}: this is a zip file, but no Excel workbook. Unpack it, or save it as CSV."
                )
            size = sum(entry.file_size for entry in archive.infolist())
    limits.WORKBOOK.check(path, size)
    engine: Any = "openpyxl" if zipped else "calamine"
    require("excel", path, "openpyxl" if zipped else "python_calamine")
    with warnings.catch_warnings(), path.open("rb") as file:
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles, which are not read
        with pd.ExcelFile(file, engine) as book:
            name, header = _choose_sheet(path, book, columns, sheet)
            cells, source = (
                _cells(book, name),
                f"{path}, sheet {name!r}" if len(book.sheet_names) > 1 else str(path),
            )
    names, body = [str(cell).strip() for cell in cells.iloc[header]], cells.iloc[header + 1 :]
    numeric = value_positions(names, columns)
    texts = [cell for cell in body.iloc[:SAMPLE_ROWS, numeric].to_numpy().ravel() if isinstance(cell, str)]
    frame = pd.DataFrame(
        {
            index: column.mask(column.isin(MISSING_WORDS if index in numeric else [""])).infer_objects()
            for index, column in body.items()
        }
    )
    frame.index = pd.Index(np.arange(len(frame)) + header + 2)
    return Table(frame.set_axis(names, axis=1).dropna(how="all"), source, decimal_mark(texts, True))
