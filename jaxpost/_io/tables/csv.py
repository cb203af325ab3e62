"""Read delimited text as people and spreadsheets save it."""

import csv
import io
import itertools
import warnings
import zlib
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxpost._io.columns import Columns
from jaxpost._io.source import InputError, Table, cause
from jaxpost._io.tables.header import SAMPLE_ROWS, Merit, decimal_mark, find_header, value_positions
from jaxpost._io.tables.text import Text
from jaxpost._io.values import MISSING_WORDS

_DELIMITERS = ",;\t|"


class _Dialect(NamedTuple):
    delimiter: str
    header: list[str]
    rows_before_data: int
    lines_before_data: int
    sample: list[list[str]]


def _dialect(sample: str, delimiter: str, columns: Columns) -> tuple[Merit, _Dialect]:
    """The likeliest header under one delimiter."""
    reader = csv.reader(io.StringIO(sample), delimiter=delimiter, skipinitialspace=True)
    rows, lines = zip(
        *((cells, reader.line_num) for cells in itertools.islice(reader, SAMPLE_ROWS)), strict=True
    )
    merit, best = find_header(rows, columns)
    header = [name.strip() for name in rows[best]]
    return merit, _Dialect(delimiter, header, best + 1, lines[best], list(rows[best + 1 :]))


def _refuse_ragged_rows(text: Text, dialect: _Dialect) -> None:
    """A row with a cell too few or too many has its values under the wrong names."""
    width = len(dialect.header)
    needed = max(index + 1 for index, name in enumerate(dialect.header) if name)
    with io.TextIOWrapper(text.open(dialect.lines_before_data), "utf-8", newline="\n") as lines:  # type: ignore[type-var]
        reader = csv.reader(lines, delimiter=dialect.delimiter, skipinitialspace=True)
        for number, cells in enumerate(reader, dialect.rows_before_data + 1):
            ragged = len(cells) < needed or any(cell.strip() for cell in cells[width:])
            if ragged and any(cell.strip() for cell in cells):
                raise InputError(
                    f"{text.path}, row {number}: it has {len(cells)} cells, and the header has {width}. "
                    "Mend or remove that row."
                )


def _is_surely_even(frame: pd.DataFrame, text: Text, dialect: _Dialect, decimal: str) -> bool:
    """Quicker than splitting each row again. pandas refuses a long row, and fills a short one with NaN."""
    if frame.shape[1] > len(dialect.header):
        return False
    if frame.iloc[:, -1].notna().all():
        return True
    mark, texts = dialect.delimiter.encode(), frame.select_dtypes(exclude="number")
    counts = [(block.count(mark), b'"' in block) for block in text.blocks(dialect.lines_before_data)]
    if any(quoted for _, quoted in counts) and (
        decimal == dialect.delimiter
        or any(dialect.delimiter in str(cell) for _, column in texts.items() for cell in column.unique())
    ):
        return False
    return sum(count for count, _ in counts) == len(frame) * (frame.shape[1] - 1)


def _has_padded_integer(block: bytes, delimiter: str) -> bool:
    """Whether a cell may be such as 007, which its integer does not write again."""
    codes = np.frombuffer(b"\n" + block, np.uint8)
    (before,) = np.nonzero((codes[1:-1] == ord("0")) & (codes[2:] - ord("0") < 10))
    return b"+" in block or bool(np.isin(codes[before], list(f'\n "{delimiter}'.encode())).any())


def _read(text: Text, dialect: _Dialect, numeric: list[int], decimal: str) -> pd.DataFrame:
    """pandas is several times as fast where it infers the types, so labels are read again only if need be."""
    columns = range(max([len(dialect.header), *map(len, dialect.sample)]))
    labels, padding = [index for index in columns if index not in numeric], f"{dialect.delimiter} ".encode()
    options: dict[str, Any] = {
        "sep": dialect.delimiter,
        "decimal": decimal,
        "header": None,
        "names": columns,
        "keep_default_na": False,
        "na_values": {index: [""] if index in labels else list(MISSING_WORDS) for index in columns},
        "skip_blank_lines": False,
        "skipinitialspace": text.has_spaces
        and any(b" " in each and (padding in each or b' "' in each) for each in text.blocks()),
        "compression": None,
    }

    def parse(**more: Any) -> pd.DataFrame:
        source, skipped = text.for_pandas(dialect.lines_before_data)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pd.errors.DtypeWarning)  # the checks of each column name the row
            return pd.read_csv(source, skiprows=skipped, **options, **more)

    frame = parse()
    unsure = [index for index in labels if pd.api.types.infer_dtype(frame[index]) != "string"]
    integers = all(frame[index].dtype.kind == "i" and frame[index].min() > 0 for index in unsure)
    if unsure and (
        not integers or any(_has_padded_integer(each, dialect.delimiter) for each in text.blocks())
    ):
        return parse(dtype=dict.fromkeys(unsure, object))
    for index in unsure:
        codes, found = pd.factorize(frame[index])
        frame[index] = found.astype(str).take(codes)
    return frame


def _parse(text: Text, columns: Columns) -> Table:
    if not text.head.strip():
        raise InputError(f"{text.path}: the file is empty.")
    delimiters = [each for each in _DELIMITERS if each in text.head] or [","]
    dialects = (_dialect(text.head, delimiter, columns) for delimiter in delimiters)
    dialect = max(dialects, key=lambda pair: pair[0])[1]
    if not any(dialect.header) or not any(map(bytes.strip, text.blocks(dialect.lines_before_data))):
        raise InputError(f"{text.path}: there are no rows under a header.")
    numeric = value_positions(dialect.header, columns)
    cells = [row[index] for row in dialect.sample for index in numeric if index < len(row)]
    decimal = decimal_mark(cells, commas_may_group=dialect.delimiter == ",")
    try:
        frame = _read(text, dialect, numeric, decimal)
    except pd.errors.ParserError:
        _refuse_ragged_rows(text, dialect)
        raise
    if not _is_surely_even(frame, text, dialect, decimal):
        _refuse_ragged_rows(text, dialect)
    frame = frame.iloc[:, : len(dialect.header)].set_axis(dialect.header, axis=1)
    frame.index = pd.RangeIndex(len(frame)) + dialect.rows_before_data + 1
    is_full = any(not column.hasnans for _, column in frame.items())
    return Table(frame if is_full else frame.dropna(how="all"), str(text.path), decimal)


def read_csv(path: Path, columns: Columns) -> Table:
    try:
        return _parse(Text(path, columns.encoding), columns)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{path}: cannot be read: {cause(error)}.") from None
    except (csv.Error, pd.errors.ParserError, pd.errors.EmptyDataError) as error:
        raise InputError(
            f"{path}: this is not a well-formed table ({cause(error)}). "
            "Look for a stray quotation mark or separator."
        ) from None
