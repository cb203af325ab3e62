"""Named data with its origin, so that every complaint can name the file, the place and the column."""

import abc
import contextlib
import dataclasses
import difflib
import fnmatch
import warnings
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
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


def cause(error: BaseException) -> str:
    """What a library says of a file, in one line."""
    lines = str(getattr(error, "strerror", None) or error).strip().splitlines()
    return lines[0][:200].rstrip(".") if lines else type(error).__name__


@contextlib.contextmanager
def reading(source: object) -> Iterator[None]:
    """The readers of binary formats raise errors of every type on a damaged file."""
    try:
        yield
    except (InputError, MemoryError, UserWarning):
        raise
    except FileNotFoundError:
        raise InputError(f"{source}: there is no such file. Check the path.") from None
    except PermissionError as error:
        raise InputError(f"{source}: cannot be read: {cause(error)}. Check who may read it.") from None
    except BlockingIOError:
        raise InputError(f"{source}: another program has locked it, to write it. Try again later.") from None
    except BaseException as error:
        if not isinstance(error, Exception) and type(error).__name__ != "PanicException":  # as Rust raises
            raise
        raise InputError(
            f"{source}: cannot be read, and may be damaged or cut short: {cause(error)}."
        ) from error


class Source(abc.ABC):
    """A table's columns, or a grid's variables."""

    source: str
    noun = "column"

    @property
    @abc.abstractmethod
    def names(self) -> list[Hashable]: ...

    @abc.abstractmethod
    def cells(self, name: Hashable) -> pd.Series: ...

    def attributes(self, name: Hashable) -> Mapping[Any, Any]:
        return {}

    def fail(self, problem: str) -> NoReturn:
        raise InputError(f"{self.source}: {problem}")

    def find(self, name: Hashable) -> Hashable | None:
        names = self.names
        matches = [c for c in names if c == name] or [c for c in names if fold(c) == fold(name)]
        if len(matches) > 1:
            self.fail(f"{len(matches)} {self.noun}s are named {name!r}. Rename all but one.")
        return matches[0] if matches else None

    @property
    def contents(self) -> str:
        return f"The {self.noun}s are {listing(self.names)}."

    def column(self, name: Hashable, role: str) -> Hashable:
        found = self.find(name)
        if found is None:
            known = {fold(column): column for column in self.names}
            close = difflib.get_close_matches(fold(name), known, 1)
            hint = f"Did you mean {known[close[0]]!r}? " if close else ""
            self.fail(f"there is no {self.noun} {name!r} for {role}. {hint}{self.contents}")
        return found

    def patterns(self, given: Any) -> list[Hashable]:
        """Text is split at its commas, unless it is a name."""
        if isinstance(given, str) and self.find(given) is None:
            return list(given.split(","))
        return list(given) if pd.api.types.is_list_like(given) else [given]

    def is_pattern(self, given: Hashable) -> bool:
        return self.find(given) is None and any(sign in str(given) for sign in "*?[")

    def columns(self, patterns: str | Sequence[Hashable], role: str) -> list[Hashable]:
        """The columns that names or wildcard patterns select."""
        found: list[Hashable] = []
        for pattern in self.patterns(patterns):
            if not self.is_pattern(pattern):
                found.append(self.column(pattern, role))
                continue
            names = self.names
            matches = [name for name in names if fnmatch.fnmatchcase(str(name), str(pattern).strip())]
            matches = matches or [name for name in names if fnmatch.fnmatchcase(fold(name), fold(pattern))]
            if not matches:
                self.fail(f"no {self.noun} matches {pattern!r} for {role}. {self.contents}")
            found += [self.column(name, role) for name in matches]
        return list(dict.fromkeys(found))


class Rows(Source):
    """Flat columns with an entry for each row: a table, or a block of a grid."""

    decimal = "."
    labels: Any = None
    """The rows' `RowLabels`, if they need not be read from the columns."""

    @abc.abstractmethod
    def __len__(self) -> int: ...

    @abc.abstractmethod
    def take(self, rows: np.ndarray) -> "Rows": ...

    @abc.abstractmethod
    def place(self, rows: np.ndarray) -> str:
        """Where the first of the flagged rows is."""

    @property
    def workload(self) -> int:
        """The rows of the whole job that these are a part of."""
        return len(self)

    def warn(self, rows: np.ndarray, doubt: str) -> None:
        if rows.any():
            message = f"{self.source}: in {rows.sum()} rows, from {self.place(rows)}, {doubt}"
            warnings.warn(message, UserWarning, stacklevel=2)

    def refuse(self, column: Hashable, faulty: Any, problem: str) -> None:
        """Fail at the first faulty row, if there is one. `problem` follows that cell's value."""
        faulty = np.asarray(faulty)
        if faulty.any():
            value, count = self.cells(column).iloc[faulty.argmax()], faulty.sum()
            is_float = isinstance(value, float | np.floating)
            shown = repr(value[:60]) if isinstance(value, str) else f"{value:g}" if is_float else value
            empty = pd.isna(value) is True
            others = f" ({count} rows are like this.)" if count > 1 else ""
            place = f"{self.source}, {self.place(faulty)}, {self.noun} {str(column)!r}"
            raise InputError(f"{place}: {'the empty cell' if empty else shown} {problem}{others}")


@dataclasses.dataclass(frozen=True, eq=False)
class Table(Rows):
    frame: pd.DataFrame
    """For a file, the index holds the row numbers that a spreadsheet shows."""
    source: str
    decimal: str = "."
    path: Path | None = None
    stated: Mapping[Hashable, Mapping[str, Any]] = dataclasses.field(default_factory=dict)
    """What the file says of a column, such as its "units". Under None, what it says of all its values."""

    @property
    def names(self) -> list[Hashable]:
        return list(self.frame.columns)

    def attributes(self, name: Hashable) -> Mapping[Any, Any]:
        return self.stated.get(name, {})

    def cells(self, name: Hashable) -> pd.Series:
        return self.frame[name]

    def __len__(self) -> int:
        return len(self.frame)

    def take(self, rows: np.ndarray) -> "Table":
        return dataclasses.replace(self, frame=self.frame.iloc[rows])

    def place(self, rows: np.ndarray) -> str:
        return f"row {self.frame.index[int(rows.argmax())]}"
