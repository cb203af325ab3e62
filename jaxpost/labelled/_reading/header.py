"""Find the header among the first rows of a text file or a sheet, where titles may stand above it."""

import collections
import fnmatch
from collections.abc import Sequence
from typing import NamedTuple

from jaxpost.labelled._reading import vocabulary
from jaxpost.labelled._reading.columns import Columns
from jaxpost.labelled._reading.source import fold

SAMPLE_ROWS = 200


class Merit(NamedTuple):
    given: int
    """How many of the names that the user gave are in the row."""
    known: int
    filled: int


def find_header(rows: Sequence[Sequence[str]], columns: Columns) -> tuple[Merit, int]:
    expected = {fold(name) for name in (columns.obs, *columns.labels) if name is not None}
    widths = collections.Counter(len(cells) for cells in rows if cells)
    usual = max(widths, key=lambda width: (widths[width], width), default=0)

    def merit(cells: Sequence[str]) -> Merit:
        names = {fold(cell) for cell in cells if cell.strip()[:1].isalpha()}
        given, filled = expected & set(map(fold, cells)), sum(bool(cell.strip()) for cell in cells)
        return Merit(len(given), sum(map(vocabulary.is_known, names)), min(filled, usual))

    merits = list(map(merit, rows))
    return max(merits), merits.index(max(merits))


def is_label(name: str, columns: Columns) -> bool:
    """Labels are kept as written, so that station 00123 is not 123, nor station NA missing."""
    labels = [columns.time, columns.issue_time, columns.member_id, *columns.groups]
    patterns = [fold(label) for label in labels if label is not None]
    if any(fold(name) == pattern or fnmatch.fnmatchcase(fold(name), pattern) for pattern in patterns):
        return True
    is_value = fold(name) in {fold(each) for each in (columns.obs, columns.mean, columns.sd, columns.members)}
    return not is_value and any(pattern.fullmatch(vocabulary.words(name)) for pattern in vocabulary.LABELS)
