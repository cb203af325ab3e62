"""Rewrite the lines of a text file as plain rows. Each line keeps its number."""

import csv
import io
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxpost._io import vocabulary
from jaxpost._io.source import fold
from jaxpost._io.tables.dialect import Dialect
from jaxpost._io.tables.header import NUMBER, is_header_like
from jaxpost._io.tables.text import Text

_COMMENT = re.compile(rb"^[ \t]*#.*", re.MULTILINE)
_DATE_AND_CLOCK = re.compile(rb"(\d[-./]\d{1,2}[-./]\d{1,4})\t(\d{1,2}:\d\d)")
_NAMES_TO_SEARCH = 6


def _cells(line: bytes, delimiter: str) -> list[str]:
    cells = next(csv.reader([line.decode()], delimiter=delimiter, skipinitialspace=True), [])
    return [cell.strip() for cell in cells]


def _with_tabs(block: bytes) -> bytes:
    codes = np.frombuffer(b"\n" + block, np.uint8).copy()
    is_gap = (codes == ord(" ")) | (codes == ord("\t"))
    if b'"' in block:
        is_gap &= ~np.logical_xor.accumulate(codes == ord('"'))
    codes[is_gap] = ord("\t")
    follows_break = is_gap[:-1] | (codes[:-1] == ord("\n"))
    return codes[1:][~(is_gap[1:] & follows_break)].tobytes().replace(b"\t\n", b"\n").removesuffix(b"\t")


def spaces_as_tabs(text: Text, dialect: Dialect) -> tuple[Text, Dialect]:
    """A date and the clock time after it are one cell, if the header has no name for each."""
    tabbed = dialect._replace(delimiter="\t")

    def unless_comment(line: re.Match[bytes]) -> bytes:
        is_comment = line[0].lstrip().startswith(b"# ") or _is_comment(_with_tabs(line[0]), tabbed)
        return b"" if is_comment else line[0]

    blocks = text.blocks(dialect.lines_before_data)
    body = b"".join(
        _with_tabs(_COMMENT.sub(unless_comment, each) if b"#" in each else each) for each in blocks
    )
    if dialect.sample and len(dialect.sample[0]) > len(dialect.header):
        body = _DATE_AND_CLOCK.sub(rb"\1 \2", body)
    sample = [
        _cells(line, "\t") for line in body.split(b"\n", len(dialect.sample))[: len(dialect.sample)] if line
    ]
    titles = "".join(line + "\n" for line in text.first_lines(dialect.lines_before_data))
    return text.rewritten(titles.encode() + body), tabbed._replace(sample=sample)


class Section(NamedTuple):
    """The lines under one header."""

    header: list[str]
    lines_before: int
    content: bytes


def _is_comment(line: bytes, dialect: Dialect) -> bool:
    """A row may also start with # as station #12 does, or as Excel's #N/A and ######## do."""
    line = line.lstrip()
    if line.startswith(b"# ") or line.count(b'"') % 2:
        return True
    cells = _cells(line, dialect.delimiter)
    first = vocabulary.words(dialect.header[0])
    is_time = any(
        each.fullmatch(first) for each in (vocabulary.VALID_TIME, vocabulary.ANY_TIME, vocabulary.ISSUE_TIME)
    )
    if is_time and line[1:2].isdigit():
        return True
    return not any(NUMBER.match(cell) for cell in cells[1:]) or len(cells) < len(dialect.header) / 2


def _starts_of_lines_with(content: bytes, word: bytes) -> Iterator[int]:
    position = content.find(word)
    while position >= 0:
        yield content.rfind(b"\n", 0, position) + 1
        end = content.find(b"\n", position)
        position = -1 if end < 0 else content.find(word, end)


def _doubtful_lines(body: bytes, dialect: Dialect, titles: set[bytes]) -> list[int]:
    """Where the lines start that may be no rows. Searching is much quicker than splitting every line."""
    words = sorted(
        (name for name in dialect.header if name[:1].isalpha()), key=vocabulary.is_known, reverse=True
    )
    lowered = body.lower()
    starts = {
        start
        for word in (*(name.encode() for name in words[:_NAMES_TO_SEARCH]), *titles, b"#")
        for start in _starts_of_lines_with(lowered, word.lower())
    }
    blank = rb"\n(?:[ \t\x1a]|\xc2\xa0|" + re.escape(dialect.delimiter.encode()) + rb")+(?=\n|\Z)"
    return sorted(starts | {match.start() for match in re.finditer(blank, b"\n" + body)})


def sections(text: Text, dialect: Dialect) -> list[Section] | None:
    """With comments, lines of spaces, and repeats of the titles and the header left empty.

    Files that were joined end to end may differ in their columns, so each other header starts a section.
    None if all lines are rows already.
    """
    with text.open(dialect.lines_before_data) as file:
        body = original = file.read()
    body = body.replace("\ufeff".encode(), b"")  # each of the joined files may have had one
    titles = {line.strip().encode() for line in text.first_lines(dialect.lines_before_data - 1)}
    titles = {line for line in titles if line.strip(b' \t,;|"')}
    found, kept, done = [], io.BytesIO(), 0
    header, lines_before = dialect.header, dialect.lines_before_data
    for start in _doubtful_lines(body, dialect, titles):
        end = body.find(b"\n", start) % (len(body) + 1)
        line = body[start:end]
        cells = ["row.names"] * dialect.has_row_names + _cells(line, dialect.delimiter)
        is_header = is_header_like(cells[dialect.has_row_names :], dialect.header)
        is_blank = not line.decode().replace(dialect.delimiter, "").replace("\x1a", "").strip()
        if is_header and cells[0].startswith("#") and not dialect.header[0].startswith("#"):
            cells[0] = cells[0].lstrip("# ")
        is_comment = line.lstrip().startswith(b"#") and _is_comment(line, dialect)
        if not (is_header or is_blank or is_comment or line.strip() in titles):
            continue
        kept.write(body[done:start])
        done = end
        if is_header and list(map(fold, cells)) != list(map(fold, header)):
            found.append(Section(header, lines_before, kept.getvalue()))
            header, lines_before, kept = cells, lines_before + found[-1].content.count(b"\n"), io.BytesIO()
    if not done and len(body) == len(original):
        return None
    kept.write(body[done:])
    return [*found, Section(header, lines_before, kept.getvalue())]
