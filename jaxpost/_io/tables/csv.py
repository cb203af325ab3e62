"""Read delimited text as people and spreadsheets save it."""

import csv
import io
import itertools
import warnings
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxpost._io.columns import Columns
from jaxpost._io.source import InputError, Table, cause, fold, listing
from jaxpost._io.tables import lines, preamble
from jaxpost._io.tables.dialect import SPACES, Dialect, find_dialect, with_row_names
from jaxpost._io.tables.header import NUMBER, SAMPLE_ROWS, decimal_mark, value_positions, warn_of_thousands
from jaxpost._io.tables.text import Text
from jaxpost._io.values import MISSING_WORDS


def _refuse_ragged_rows(text: Text, dialect: Dialect) -> None:
    """A row with a cell too few or too many has its values under the wrong names."""
    width = len(dialect.header)
    needed = max(index + 1 for index, name in enumerate(dialect.header) if name)
    with io.TextIOWrapper(text.open(dialect.lines_before_data), "utf-8", newline="\n") as file:  # type: ignore[type-var]
        reader = csv.reader(file, delimiter=dialect.delimiter, skipinitialspace=True)
        for number, cells in enumerate(reader, dialect.rows_before_data + 1):
            ragged = len(cells) < needed or any(cell.strip() for cell in cells[width:])
            if ragged and any(cell.strip() for cell in cells):
                raise InputError(
                    f"{text.path}, row {number}: it has {len(cells)} cells, and the header has {width}. "
                    "Mend or remove that row."
                )


def _is_surely_even(frame: pd.DataFrame, text: Text, dialect: Dialect, decimal: str) -> bool:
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


def _read(text: Text, dialect: Dialect, numeric: list[int], decimal: str) -> pd.DataFrame:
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


def _first_cells(dialect: Dialect, index: int) -> Iterator[str]:
    cells = (row[index].strip() for row in dialect.sample if index < len(row))
    return (cell for cell in cells if cell not in MISSING_WORDS)


def _has_text_among_numbers(frame: pd.DataFrame, dialect: Dialect, numeric: list[int]) -> bool:
    """As a repeated header leaves it."""
    kinds = [dtype.kind for dtype in frame.dtypes]
    texts = [next(_first_cells(dialect, index), "") for index in numeric if kinds[index] == "O"]
    return any(not first or NUMBER.match(first) for first in texts)


def _was_integers(column: pd.Series, written: Iterator[str]) -> bool:
    if column.dtype.kind != "f" or not all(cell.lstrip("+-").isdigit() for cell in written):
        return False
    return bool(((column % 1 == 0) & (column.abs() < 2**53)).all())


def _named(frame: pd.DataFrame, dialect: Dialect) -> pd.DataFrame:
    """With its header and its row numbers, and without empty rows."""
    if frame.shape[1] > len(dialect.header):
        frame = frame.iloc[:, : len(dialect.header)]
    frame.index = pd.RangeIndex(len(frame)) + dialect.rows_before_data + 1
    if all(column.hasnans for _, column in frame.items()):
        frame = frame.dropna(how="all").copy()
        for index, (_, column) in enumerate(frame.items()):  # the empty rows have changed pandas' types
            if column.dtype == object and pd.api.types.infer_dtype(column, skipna=False) == "boolean":
                frame[index] = column.astype(bool)
            elif _was_integers(column, _first_cells(dialect, index)):
                frame[index] = column.astype(np.int64)
    frame.columns = pd.Index(dialect.header)
    return frame


def _rows(
    text: Text, dialect: Dialect, columns: Columns, decimal: str, is_tidy: bool = False
) -> pd.DataFrame:
    """Lines that are no rows are looked for only after a sign of them, and not in text that `is_tidy`."""
    numeric, failure = value_positions(dialect.header, columns), None
    try:
        frame = _read(text, dialect, numeric, decimal)
        is_even = _is_surely_even(frame, text, dialect, decimal)
    except pd.errors.ParserError as error:
        is_even, failure = False, error
    has_sign = not is_even or text.has_hashes or _has_text_among_numbers(frame, dialect, numeric)
    if has_sign and not is_tidy and (sections := lines.sections(text, dialect)) is not None:
        return _joined(text, dialect, sections, columns, decimal)
    if not is_even:
        _refuse_ragged_rows(text, dialect)
    if failure is not None:
        raise failure
    return _named(frame, dialect)


def _joined(
    text: Text, dialect: Dialect, sections: list[lines.Section], columns: Columns, decimal: str
) -> pd.DataFrame:
    """The rows under each header, with their columns matched by name."""
    frames, spellings = [], {fold(name): name for name in dialect.header}
    for header, lines_before, content in (each for each in sections if each.content.strip()):
        rows = content.lstrip(b"\n")
        before = (
            lines_before + len(content) - len(rows) + dialect.rows_before_data - dialect.lines_before_data
        )
        part = text.rewritten(rows)
        reader = csv.reader(io.StringIO(part.head), delimiter=dialect.delimiter, skipinitialspace=True)
        names = header if len(sections) == 1 else [spellings.setdefault(fold(name), name) for name in header]
        own = Dialect(dialect.delimiter, names, before, 0, list(itertools.islice(reader, SAMPLE_ROWS)))
        frames.append(_rows(part, own, columns, decimal, is_tidy=True))
    if not frames:
        raise InputError(f"{text.path}: there are no rows under a header.")
    if len(frames) == 1:
        return frames[0]
    frames = [frame.loc[:, frame.columns != ""] for frame in frames]
    for frame in frames:
        if frame.columns.has_duplicates:
            raise InputError(
                f"{text.path}: the header changes within the file, and that above row {frame.index[0]} has a "
                "name twice. Rename one of the columns."
            )
    joined = pd.concat(frames)
    if lacking := [name for name in joined.columns if any(name not in frame.columns for frame in frames)]:
        warnings.warn(
            f"{text.path}: the header changes above row {frames[1].index[0]}. Not every header has "
            f"{listing(lacking)}, so those are missing in some rows.",
            UserWarning,
            stacklevel=2,
        )
    return joined


def _parse(text: Text, columns: Columns) -> Table:
    if not text.head.strip():
        raise InputError(f"{text.path}: the file is empty.")
    dialect = find_dialect(text.head, columns)
    if not any(dialect.header) or not any(map(bytes.strip, text.blocks(dialect.lines_before_data))):
        raise InputError(f"{text.path}: there are no rows under a header.")
    stated = preamble.statements(text)
    if dialect.delimiter == SPACES:
        text, dialect = lines.spaces_as_tabs(text, dialect)
    dialect = with_row_names(dialect, text.head)
    numeric = value_positions(dialect.header, columns)
    sample = [[row[index] for row in dialect.sample if index < len(row)] for index in numeric]
    decimal = decimal_mark(list(itertools.chain(*sample)), commas_may_group=dialect.delimiter == ",")
    if decimal == "." and dialect.delimiter != ",":
        warn_of_thousands(text.path, sample, is_continental=dialect.delimiter == ";")
    frame = _rows(text, dialect, columns, decimal)
    if dialect.has_row_names and frame.iloc[:, 0].dtype.kind == "i":
        frame = frame.iloc[:, 1:]
    table = Table(frame, str(text.path), decimal, stated={None: stated} if stated else {})
    titles = text.first_lines(dialect.lines_before_data - 1)
    above = [line.replace('"', "").split(dialect.delimiter) for line in titles]
    return preamble.in_utc(table, above, columns.date_order)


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
