"""What the first rows of a text file or a sheet say: its header, its labels and its decimal mark."""

import collections
import fnmatch
import re
from collections.abc import Sequence
from typing import NamedTuple

from jaxpost._io import vocabulary
from jaxpost._io.columns import Columns
from jaxpost._io.source import fold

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


def _is_label(name: str, columns: Columns) -> bool:
    labels = [columns.time, columns.issue_time, columns.member_id, *columns.groups]
    patterns = [fold(label) for label in labels if label is not None]
    if any(fold(name) == pattern or fnmatch.fnmatchcase(fold(name), pattern) for pattern in patterns):
        return True
    is_value = fold(name) in {
        fold(each) for each in (columns.obs, columns.mean, columns.sd, columns.members, columns.forecast)
    }
    return not is_value and any(pattern.fullmatch(vocabulary.words(name)) for pattern in vocabulary.LABELS)


def value_positions(header: Sequence[str], columns: Columns) -> list[int]:
    """The other columns are kept as written, so that station 00123 is not 123, nor station NA missing."""
    names = list(map(vocabulary.words, header))
    is_ours = set(names) >= vocabulary.WRITTEN and names.index("scheme") < names.index("loc")
    own_labels = names.index("scheme") + 1 if is_ours else 0
    return [
        index
        for index, name in enumerate(header)
        if not _is_label(name, columns) and (index >= own_labels or vocabulary.LEAD.fullmatch(names[index]))
    ]


def decimal_mark(cells: Sequence[str], commas_may_group: bool) -> str:
    def count(pattern: str) -> int:
        return sum(bool(re.fullmatch(rf"[-+]?{pattern}", cell.strip())) for cell in cells)

    commas, points = (count(rf"\d*{mark}\d+([eE][-+]?\d+)?") for mark in (",", r"\."))
    # "1,234" alone may be a thousand.
    is_clear = not commas_may_group or count(r"[1-9]\d{0,2},\d{3}") < commas
    return "," if commas > points and is_clear else "."
