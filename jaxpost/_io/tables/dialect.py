"""Tell from the first lines of a text file what separates its cells, and where its header is."""

import csv
import io
import itertools
import re
from typing import NamedTuple

from jaxpost._io import vocabulary
from jaxpost._io.columns import Columns
from jaxpost._io.tables.header import SAMPLE_ROWS, Merit, find_header

SPACES = " "
"""As a delimiter, any run of spaces and tabs."""
_DELIMITERS = ",;\t|"
_COMMENT = re.compile(r"^[ \t]*#.*", re.MULTILINE)
_LEADING_COMMENTS = re.compile(r"(?:[ \t]*(?:#.*)?\n)*")
_MOST_SAMPLE_LINES = 4 * SAMPLE_ROWS


class Dialect(NamedTuple):
    delimiter: str
    header: list[str]
    rows_before_data: int
    lines_before_data: int
    sample: list[list[str]]
    has_row_names: bool = False
    """Whether each row starts with a cell that the header does not name, as R writes it."""


def _under(delimiter: str, head: str, skipped: int, columns: Columns) -> tuple[Merit, Dialect]:
    """The likeliest header under one delimiter. `skipped` lines came before the `head`."""
    if delimiter == SPACES:
        head = "\n".join(
            line.strip().removeprefix("#").strip() for line in head.replace("\t", " ").split("\n")
        )
    reader = csv.reader(io.StringIO(head + "\n"), delimiter=delimiter, skipinitialspace=True)
    rows, lines = zip(
        *((cells, reader.line_num) for cells in itertools.islice(reader, SAMPLE_ROWS)), strict=True
    )
    merit, best = find_header(rows, columns)
    header, sample = [name.strip() for name in rows[best]], [cells for cells in rows[best + 1 :] if cells]
    return merit, Dialect(delimiter, header, skipped + best + 1, skipped + lines[best], sample)


def _likeliest(head: str, skipped: int, columns: Columns) -> tuple[Merit, Dialect]:
    delimiters = [each for each in _DELIMITERS if each in head] or [","]
    found = max((_under(each, head, skipped, columns) for each in delimiters), key=lambda pair: pair[0])
    merit = found[0]
    # Any title is words with spaces between them, so spaces come last.
    if SPACES not in head or (merit.filled > 1 and (merit.given or merit.known)):
        return found
    spaced = _under(SPACES, head, skipped, columns)
    is_table = spaced[0].filled > 1 and not re.search("[,;|]", "".join(spaced[1].header))
    is_better = merit.filled < 2 or (spaced[0].filled >= merit.filled and spaced[0][:2] > merit[:2])
    return spaced if is_table and is_better else found


def find_dialect(head: str, columns: Columns) -> Dialect:
    comments = _LEADING_COMMENTS.match(head)[0]  # type: ignore[index]
    skipped = comments.count("\n")
    body = "\n".join(head[len(comments) :].split("\n", _MOST_SAMPLE_LINES)[:_MOST_SAMPLE_LINES])
    merit, dialect = _likeliest(_COMMENT.sub("", body) if "#" in body else body, skipped, columns)
    if "#" in comments:  # NumPy and others write the header as a comment, and a station may be named #1
        lines = comments.split("\n")[:-1]
        last = max(index for index, line in enumerate(lines) if re.search(r"#.*\w", line) or index == 0)
        other, commented = _likeliest("\n".join([*lines[last:], body]), last, columns)
        widths = {len(cells) for cells in commented.sample}
        if other > merit and (other[:2] > merit[:2] or not merit.known) and len(commented.header) in widths:
            return commented
    if not dialect.sample and "#" in body:
        return _likeliest(body, skipped, columns)[1]
    return dialect


def with_row_names(dialect: Dialect, head: str) -> Dialect:
    """A cell too many in every row may also be a decimal comma, so the first cells must look like R's."""
    rows = [
        cells for cells in dialect.sample if cells[1:2] != dialect.header[1:2] and any(map(str.strip, cells))
    ]
    if not rows or any(len(cells) != len(dialect.header) + 1 for cells in rows):
        return dialect
    names = [cells[0] for cells in rows]
    last_named = max(index for index, name in enumerate(dialect.header) if name)
    if not any(cells[last_named + 1].strip() for cells in rows):
        return dialect  # a separator ends each row
    first_line = head.split("\n", dialect.lines_before_data)[-1].lstrip()
    are_numbers = all(re.fullmatch(r"[1-9]\d{0,5}", name) for name in names)
    if first_line.startswith('"'):
        found = are_numbers or len(set(names)) == len(names)
    else:
        may_be_data = vocabulary.is_known(dialect.header[0]) and not vocabulary.ANY_TIME.search(
            dialect.header[0]
        )
        found = are_numbers and (
            names[:3] == ["1", "2", "3"] or (len(set(names)) == len(names) and not may_be_data)
        )
    return dialect._replace(header=["row.names", *dialect.header], has_row_names=True) if found else dialect
