"""Read delimited text as people and spreadsheets save it."""

import csv
import io
import itertools
import re
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxpost.labelled._reading.columns import Columns
from jaxpost.labelled._reading.header import SAMPLE_ROWS, Merit, decimal_mark, find_header, value_positions
from jaxpost.labelled._reading.source import InputError, Table, cause
from jaxpost.labelled._reading.text import read_as_utf8
from jaxpost.labelled._reading.values import MISSING_WORDS

_DELIMITERS = ",;\t|"
_SAMPLE_BYTES = 1 << 20


class _Layout(NamedTuple):
    delimiter: str
    header: list[str]
    rows_before_data: int
    lines_before_data: int
    sample: list[list[str]]


def _layout(sample: str, delimiter: str, columns: Columns) -> tuple[Merit, _Layout]:
    """The likeliest header under one delimiter."""
    reader = csv.reader(io.StringIO(sample), delimiter=delimiter, skipinitialspace=True)
    rows, lines = zip(
        *((cells, reader.line_num) for cells in itertools.islice(reader, SAMPLE_ROWS)), strict=True
    )
    merit, best = find_header(rows, columns)
    header = [name.strip() for name in rows[best]]
    return merit, _Layout(delimiter, header, best + 1, lines[best], list(rows[best + 1 :]))


def _body(content: bytes, layout: _Layout) -> io.BytesIO:
    """The rows under the header. This shares the content's memory."""
    body = io.BytesIO(content)
    for _ in range(layout.lines_before_data):
        body.readline()
    return body


def _refuse_ragged_rows(path: Path, content: bytes, layout: _Layout) -> None:
    """A row with a cell too few or too many has its values under the wrong names."""
    width = len(layout.header)
    needed = max(index + 1 for index, name in enumerate(layout.header) if name)
    lines = io.TextIOWrapper(_body(content, layout), "utf-8", newline="\n")
    reader = csv.reader(lines, delimiter=layout.delimiter, skipinitialspace=True)
    for number, cells in enumerate(reader, layout.rows_before_data + 1):
        ragged = len(cells) < needed or any(cell.strip() for cell in cells[width:])
        if ragged and any(cell.strip() for cell in cells):
            raise InputError(
                f"{path}, row {number}: it has {len(cells)} cells, and the header has {width}. "
                "Mend or remove that row."
            )


def _is_surely_even(frame: pd.DataFrame, content: bytes, layout: _Layout, decimal: str) -> bool:
    """Quicker than splitting each row again. pandas refuses a long row, and fills a short one with NaN."""
    if frame.shape[1] > len(layout.header):
        return False
    if frame.iloc[:, -1].notna().all():
        return True
    start, texts = _body(content, layout).tell(), frame.select_dtypes(exclude="number")
    if content.find(b'"', start) >= 0 and (
        decimal == layout.delimiter
        or any(layout.delimiter in str(cell) for _, column in texts.items() for cell in column.unique())
    ):
        return False
    return content.count(layout.delimiter.encode(), start) == len(frame) * (frame.shape[1] - 1)


def _parse(path: Path, content: bytes, columns: Columns) -> Table:
    sample = content[:_SAMPLE_BYTES].decode(errors="ignore")
    if not sample.strip():
        raise InputError(f"{path}: the file is empty.")
    layouts = (_layout(sample, delimiter, columns) for delimiter in _DELIMITERS)
    layout = max(layouts, key=lambda pair: pair[0])[1]
    if not any(layout.header) or not re.compile(rb"\S").search(content, _body(content, layout).tell()):
        raise InputError(f"{path}: there are no rows under a header.")
    width = max([len(layout.header), *map(len, layout.sample)])
    numeric = value_positions(layout.header, columns)
    cells = [row[index] for row in layout.sample for index in numeric if index < len(row)]
    decimal = decimal_mark(cells, commas_may_group=layout.delimiter == ",")
    blanks: Any = {index: list(MISSING_WORDS) if index in numeric else [""] for index in range(width)}
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pd.errors.DtypeWarning)  # the checks of each column name the row
            frame = pd.read_csv(
                _body(content, layout),
                sep=layout.delimiter,
                decimal=decimal,
                header=None,
                names=range(width),
                dtype={index: object for index in range(width) if index not in numeric},
                keep_default_na=False,
                na_values=blanks,
                skip_blank_lines=False,
                skipinitialspace=True,
            )
    except pd.errors.ParserError:
        _refuse_ragged_rows(path, content, layout)
        raise
    if not _is_surely_even(frame, content, layout, decimal):
        _refuse_ragged_rows(path, content, layout)
    frame = frame.iloc[:, : len(layout.header)].set_axis(layout.header, axis=1)
    frame.index = pd.RangeIndex(len(frame)) + layout.rows_before_data + 1
    is_full = any(
        dtype.kind == "f" and not np.isnan(frame.iloc[:, k]).any() for k, dtype in enumerate(frame.dtypes)
    )
    return Table(frame if is_full else frame.dropna(how="all"), str(path), decimal)


def read_csv(path: Path, columns: Columns) -> Table:
    try:
        return _parse(path, read_as_utf8(path, columns.encoding), columns)
    except (csv.Error, pd.errors.ParserError) as error:
        raise InputError(
            f"{path}: this is not a well-formed table ({cause(error)}). "
            "Look for a stray quotation mark or separator."
        ) from None
