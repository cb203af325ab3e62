"""A table with its source, so that every complaint can name the file, the row and the column."""

import dataclasses
import difflib
import fnmatch
from collections.abc import Hashable, Iterable, Sequence
from typing import Any, NoReturn

import numpy as np
import pandas as pd


class InputError(ValueError):
    """The input cannot be used. The message says where, why, and what to do."""


def fold(name: Any) -> str:
    """Column names match whatever their letter case and the spaces round them."""
    return str(name).strip().casefold()


def listing(names: Iterable[Any], most: int = 12) -> str:
    names = [str(name) for name in names]
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")


@dataclasses.dataclass(frozen=True, eq=False)
class Table:
    frame: pd.DataFrame
    """For a file, the index holds the row numbers that a spreadsheet shows."""
    source: str
    decimal: str = "."

    def fail(self, problem: str) -> NoReturn:
        raise InputError(f"{self.source}: {problem}")

    def refuse(self, column: Hashable, faulty: Any, problem: str) -> None:
        """Fail at the first faulty row, if there is one. `problem` follows that cell's value."""
        (positions,) = np.nonzero(np.asarray(faulty))
        if len(positions):
            value = self.frame[column].iloc[positions[0]]
            shown = (
                repr(value) if isinstance(value, str) else f"{value:g}" if isinstance(value, float) else value
            )
            others = f" ({len(positions)} rows are like this.)" if len(positions) > 1 else ""
            place = f"{self.source}, row {self.frame.index[positions[0]]}, column {str(column)!r}"
            raise InputError(f"{place}: {'the empty cell' if pd.isna(value) else shown} {problem}{others}")

    def find(self, name: Hashable) -> Hashable | None:
        columns = list(self.frame.columns)
        matches = [c for c in columns if c == name] or [c for c in columns if fold(c) == fold(name)]
        if len(matches) > 1:
            self.fail(f"{len(matches)} columns are named {name!r}. Rename all but one.")
        return matches[0] if matches else None

    def column(self, name: Hashable, role: str) -> Hashable:
        found = self.find(name)
        if found is None:
            known = {fold(column): column for column in self.frame.columns}
            close = difflib.get_close_matches(fold(name), known, 1)
            hint = f"Did you mean {known[close[0]]!r}? " if close else ""
            self.fail(
                f"there is no column {name!r} for {role}. {hint}The columns are {listing(known.values())}."
            )
        return found

    def columns(self, patterns: str | Sequence[Hashable], role: str) -> list[Hashable]:
        """The columns that names or wildcard patterns select. Text is split at its commas."""
        if isinstance(patterns, str):
            patterns = [patterns] if self.find(patterns) is not None else patterns.split(",")
        found: list[Hashable] = []
        for pattern in patterns:
            if self.find(pattern) is not None or not any(sign in str(pattern) for sign in "*?["):
                found.append(self.column(pattern, role))
                continue
            names = list(self.frame.columns)
            matches = [name for name in names if fnmatch.fnmatchcase(str(name), str(pattern).strip())]
            matches = matches or [name for name in names if fnmatch.fnmatchcase(fold(name), fold(pattern))]
            if not matches:
                self.fail(f"no column matches {pattern!r} for {role}. The columns are {listing(names)}.")
            found += [self.column(name, role) for name in matches]
        return list(dict.fromkeys(found))
