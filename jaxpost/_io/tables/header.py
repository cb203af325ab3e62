"""What the first rows of a text file or a sheet say: its header, its labels and its decimal mark."""

import collections
import fnmatch
import functools
import re
import warnings
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from jaxpost._io import vocabulary
from jaxpost._io.columns import Columns
from jaxpost._io.source import fold

SAMPLE_ROWS = 200
NUMBER = re.compile(r"[-+]?[.,]?\d")
"""How a number or a date starts."""
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}\.\d{3}")
_is_known = functools.lru_cache(4096)(vocabulary.is_known)  # daily files repeat their names


class Merit(NamedTuple):
    given: int
    """How many of the names that the user gave are in the row."""
    known: int
    filled: int


def is_header_like(cells: Sequence[str], header: Sequence[str]) -> bool:
    """Whether a row is a header of the same kind, though it may have other columns or another order."""
    shared = set(map(fold, header)) & set(map(fold, cells)) - {""}
    if sum(not NUMBER.match(name) for name in shared) < 2:
        return False
    return not any(NUMBER.match(cell.strip()) for cell in cells) or len(shared) > len(cells) / 2


def find_header(rows: Sequence[Sequence[str]], columns: Columns) -> tuple[Merit, int]:
    expected = {fold(name) for name in (columns.obs, *columns.labels) if name is not None}
    widths = collections.Counter(len(cells) for cells in rows if cells)
    usual = max(widths, key=lambda width: (widths[width], width), default=0)

    def merit(cells: Sequence[str]) -> Merit:
        stripped = [name for cell in cells if (name := cell.strip())]
        names = {name.casefold() for name in stripped if name[0].isalpha() or name[0] == "#"}
        given = expected.intersection(map(str.casefold, stripped)) if expected else ()
        return Merit(len(given), sum(map(_is_known, names)), min(len(stripped), usual))

    merits = list(map(merit, rows))
    best = merits.index(max(merits))
    # Where files were joined end to end, a later header may be the fuller one.
    earlier = (
        index
        for index in range(best - 1)
        if merits[index].filled > 1
        and is_header_like(rows[index], rows[best])
        and any(NUMBER.match(cell.strip()) for cells in rows[index + 1 : best] for cell in cells)
    )
    return merits[best], next(earlier, best)


def likeliest_sheets(merits: Mapping[str, Merit]) -> list[str]:
    """The sheets or tables whose headers could be that of the data."""
    best = max(merits.values())
    return [
        name for name, each in merits.items() if each.given == best.given and each.known >= min(best.known, 2)
    ]


@functools.lru_cache(4096)
def _is_usual_label(name: str) -> bool:
    return any(pattern.fullmatch(vocabulary.words(name)) for pattern in vocabulary.LABELS)


def _labels(header: Sequence[str], columns: Columns) -> set[str]:
    given = [columns.time, columns.issue_time, columns.member_id, *columns.groups]
    patterns = [fold(label) for label in given if label is not None]
    values = {
        fold(each) for each in (columns.obs, columns.mean, columns.sd, columns.members, columns.forecast)
    }
    return {
        name
        for name in header
        if any(fold(name) == pattern or fnmatch.fnmatchcase(fold(name), pattern) for pattern in patterns)
        or (fold(name) not in values and _is_usual_label(name))
    }


def value_positions(header: Sequence[str], columns: Columns) -> list[int]:
    """The other columns are kept as written, so that station 00123 is not 123, nor station NA missing."""
    names = list(map(vocabulary.words, header))
    is_ours = set(names) >= vocabulary.WRITTEN and names.index("scheme") < names.index("loc")
    labels = _labels(header, columns)
    own_labels = names.index("scheme") + 1 if is_ours else 0
    return [
        index
        for index, name in enumerate(header)
        if name not in labels and (index >= own_labels or vocabulary.LEAD.fullmatch(names[index]))
    ]


def decimal_mark(cells: Sequence[str], commas_may_group: bool) -> str:
    lines = "\n".join(cells)
    if "," not in lines:
        return "."

    def count(pattern: str) -> int:
        return len(re.findall(rf"^[^\S\n]*[-+]?{pattern}[^\S\n]*$", lines, re.MULTILINE))

    commas, points = (count(rf"\d*{mark}\d+([eE][-+]?\d+)?") for mark in (",", r"\."))
    # "1,234" alone may be a thousand.
    is_clear = not commas_may_group or count(r"[1-9]\d{0,2},\d{3}") < commas
    return "," if commas > points and is_clear else "."


def warn_of_thousands(source: object, columns: Sequence[Sequence[str]], is_continental: bool) -> None:
    """Where commas mark decimals, 1.013 is a thousand and thirteen. `columns` hold a sample of the values.

    The sign of it is that every point has three digits after it, in a file that `is_continental` by its
    separators or in a column that also has whole hundreds.
    """
    first = None
    for cell in (cell.strip() for column in columns for cell in column if "." in cell):
        if _GROUPED.fullmatch(cell):
            first = first or cell
        elif re.fullmatch(r"[-+]?\d*\.\d+([eE][-+]?\d+)?", cell):
            return
    pointed = (column for column in columns if any("." in cell for cell in column))
    if first and (
        is_continental or any(re.fullmatch(r"-?[1-9]\d\d", cell) for each in pointed for cell in each)
    ):
        warnings.warn(
            f"{source}: the point in numbers such as {first} is read as a decimal point. If it marks "
            "thousands, save the file without such marks.",
            UserWarning,
            stacklevel=2,
        )
