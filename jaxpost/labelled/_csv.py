"""Read delimited text as people and spreadsheets save it."""

import codecs
import collections
import csv
import gzip
import io
import itertools
import operator
import os
import re
import warnings
import zlib
from collections.abc import Hashable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxpost.labelled._table import InputError, Table, fold
from jaxpost.labelled._values import MISSING_WORDS

_DELIMITERS = ",;\t|"
_SAMPLE_BYTES = 1 << 20
_SAMPLE_ROWS = 200
_BINARY_FORMATS = {
    b"PK\x03\x04": "an Excel or zip",
    b"\xd0\xcf\x11\xe0": "an Excel",
    b"PAR1": "a Parquet",
    b"CDF\x01": "a NetCDF",
    b"CDF\x02": "a NetCDF",
    b"\x89HDF": "a NetCDF",
}


class _Layout(NamedTuple):
    delimiter: str
    header: list[str]
    rows_before_data: int
    lines_before_data: int
    sample: list[list[str]]


def _read_as_utf8(path: Path, encoding: str | None) -> bytes:
    try:
        content = path.read_bytes()
        if content.startswith(b"\x1f\x8b"):
            content = gzip.decompress(content)
    except FileNotFoundError:
        raise InputError(f"{path}: there is no such file. Check the path.") from None
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{path}: cannot be read: {getattr(error, 'strerror', None) or error}.") from None
    if content[:4] in _BINARY_FORMATS:
        raise InputError(f"{path}: this is {_BINARY_FORMATS[content[:4]]} file. Save it as CSV.")
    if not content.isascii() or b"\0" in content:
        content = _decode(path, content, encoding).encode()
    if b"\0" in content:
        raise InputError(f"{path}: this is not a text file, or it is damaged. Save it as CSV.")
    return content.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in content else content


def _decode(path: Path, content: bytes, encoding: str | None) -> str:
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif content.startswith(codecs.BOM_UTF8):
        encoding = "utf-8-sig"
    elif encoding is None and b"\0" in content[:2]:
        encoding = "utf-16-be" if content[0] == 0 else "utf-16-le"
    try:
        return content.decode(encoding or "utf-8")
    except LookupError:
        raise InputError(
            f"--encoding is {encoding!r}, which is not an encoding such as utf-8 or cp1252."
        ) from None
    except UnicodeError as error:
        line = content.count(b"\n", 0, getattr(error, "start", 0)) + 1
        if encoding or b"\0" in content:
            raise InputError(
                f"{path}, line {line}: this is not {encoding or 'plain'} text. Save it as CSV in UTF-8."
            ) from None
    message = f"{path}, line {line}: this is not UTF-8, so the file is read as Windows-1252. "
    warnings.warn(message + "If names come out wrong, give --encoding.", UserWarning, stacklevel=2)
    # Five bytes have no meaning there, and replacing them could merge two stations' names.
    return content.decode("cp1252", errors="backslashreplace")


def _layout(sample: str, delimiter: str, expected: set[str]) -> tuple[tuple[int, int], _Layout]:
    """The likeliest header under one delimiter: the row that holds most of the expected names."""
    reader = csv.reader(io.StringIO(sample), delimiter=delimiter, skipinitialspace=True)
    rows = [(cells, reader.line_num) for cells in itertools.islice(reader, _SAMPLE_ROWS)]
    widths = collections.Counter(len(cells) for cells, _ in rows if cells)
    usual = max(widths, key=lambda width: (widths[width], width))

    def merit(index: int) -> tuple[int, int]:
        cells = rows[index][0]
        return len(expected & set(map(fold, cells))), min(sum(bool(cell.strip()) for cell in cells), usual)

    best = max(range(len(rows)), key=merit)
    header = [name.strip() for name in rows[best][0]]
    return merit(best), _Layout(
        delimiter, header, best + 1, rows[best][1], [row for row, _ in rows[best + 1 :]]
    )


def _decimal_mark(layout: _Layout, numeric: list[int]) -> str:
    cells = [row[index].strip() for row in layout.sample for index in numeric if index < len(row)]
    commas = sum(bool(re.fullmatch(r"[-+]?\d*,\d+([eE][-+]?\d+)?", cell)) for cell in cells)
    points = sum(bool(re.fullmatch(r"[-+]?\d*\.\d+([eE][-+]?\d+)?", cell)) for cell in cells)
    grouped = sum(bool(re.fullmatch(r"[-+]?[1-9]\d{0,2},\d{3}", cell)) for cell in cells)
    # "1,234" alone may be a thousand, so it decides nothing where commas also part the cells.
    return "," if commas > points and (layout.delimiter != "," or grouped < commas) else "."


def _refuse_ragged_rows(path: Path, body: bytes, layout: _Layout) -> None:
    """A row with a cell too few or too many has its values under the wrong names."""
    width = len(layout.header)
    needed = max(index + 1 for index, name in enumerate(layout.header) if name)
    count = operator.methodcaller("count", layout.delimiter.encode())
    if b'"' not in body and set(map(count, io.BytesIO(body))) == {width - 1}:
        return
    reader = csv.reader(io.StringIO(body.decode()), delimiter=layout.delimiter, skipinitialspace=True)
    for number, cells in enumerate(reader, layout.rows_before_data + 1):
        ragged = len(cells) < needed or any(cell.strip() for cell in cells[width:])
        if ragged and any(cell.strip() for cell in cells):
            raise InputError(
                f"{path}, row {number}: it has {len(cells)} cells, and the header has {width}. "
                "Mend or remove that row."
            )


def _parse(path: Path, content: bytes, expected: set[str], text: set[str]) -> Table:
    sample = content[:_SAMPLE_BYTES].decode(errors="ignore")
    layout = max(
        (_layout(sample, delimiter, expected) for delimiter in _DELIMITERS), key=lambda pair: pair[0]
    )[1]
    body = b"".join(content.split(b"\n", layout.lines_before_data)[layout.lines_before_data :]).rstrip(b"\n")
    if not body.strip() or not any(layout.header):
        raise InputError(f"{path}: there are no rows under a header.")
    _refuse_ragged_rows(path, body, layout)
    width = max(len(layout.header), *map(len, layout.sample))
    numeric = [index for index, name in enumerate(layout.header) if fold(name) not in text]
    decimal = _decimal_mark(layout, numeric)
    blanks: Any = {index: list(MISSING_WORDS) if index in numeric else [""] for index in range(width)}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pd.errors.DtypeWarning)  # the checks of each column name the row
        frame = pd.read_csv(
            io.BytesIO(body),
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
    frame = frame.iloc[:, : len(layout.header)].set_axis(layout.header, axis=1)
    frame.index = pd.Index(np.arange(len(frame)) + layout.rows_before_data + 1)
    return Table(frame.dropna(how="all"), str(path), decimal)


def read_csv(
    path: str | os.PathLike[str], expected: Sequence[Hashable], text: Sequence[Hashable], encoding: str | None
) -> Table:
    """Read a file whose header has the `expected` names. The `text` columns are kept as written."""
    path = Path(path)
    content = _read_as_utf8(path, encoding)
    if not content[:_SAMPLE_BYTES].strip():
        raise InputError(f"{path}: the file is empty.")
    try:
        return _parse(path, content, set(map(fold, expected)), set(map(fold, text)))
    except (csv.Error, pd.errors.ParserError) as error:
        raise InputError(
            f"{path}: this is not a well-formed table ({str(error).strip()}). "
            "Look for a stray quotation mark or separator."
        ) from None
