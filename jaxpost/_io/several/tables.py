"""Put tables one under another, so that a complaint still names the file and its row."""

import dataclasses
import logging
import re
import tempfile
import warnings
from collections.abc import Hashable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxpost._io import formats, limits
from jaxpost._io.columns import Columns, as_tuple
from jaxpost._io.source import InputError, Table, fold, listing
from jaxpost._io.units import stated_units

FILE_COLUMN = "file"
"""An option may name this column, which then holds the name of each row's file."""
_ROWS_IN_A_FILE = 1 << 32


@dataclasses.dataclass(frozen=True, eq=False)
class Stacked(Table):
    """The index holds both the number of a row's file and its row there."""

    files: Sequence[str] = ()

    @property
    def file_numbers(self) -> np.ndarray:
        return self.frame.index.to_numpy() // _ROWS_IN_A_FILE

    def place(self, rows: np.ndarray) -> str:
        file, row = divmod(self.frame.index[int(rows.argmax())], _ROWS_IN_A_FILE)
        return f"row {row} of {self.files[file]}"


def _stacked(
    first: Table, frame: pd.DataFrame, file: np.ndarray, row: np.ndarray, names: list[str]
) -> Stacked:
    frame = frame.set_axis(pd.Index(file * _ROWS_IN_A_FILE + row))
    return Stacked(frame, first.source, first.decimal, None, first.stated, files=names)


def read_alike_text(paths: Sequence[Path], columns: Columns) -> Stacked | None:
    """Plain text files with one header, parsed in one go, which is many times as fast. Otherwise None."""
    try:
        if not all(path.is_file() for path in paths):
            return None
        limits.TEXT.check(f"{paths[0]} and the other files", sum(path.stat().st_size for path in paths))
        header, counts = None, []
        with tempfile.TemporaryDirectory() as folder:
            with (whole := Path(folder, "whole.csv")).open("wb") as file:
                for path in paths:
                    line, _, body = path.read_bytes().partition(b"\n")
                    body += b"\n" * (body[-1:] not in (b"", b"\n"))
                    if line != (header or line) or not (line + body).isascii():
                        return None
                    file.write(body if header else line + b"\n" + body)
                    header = line
                    counts.append(body.count(b"\n"))
            with warnings.catch_warnings():
                warnings.simplefilter("error", UserWarning)
                if formats.read_table(paths[0], "text", columns, None).frame.index[0] != 2:
                    return None  # there are lines above the header, which may differ from file to file
                table = formats.read_table(whole, "text", columns, None)
    except (OSError, InputError, UserWarning, IndexError):
        return None  # the files are then read one by one, and the message names the right one
    line, ends = table.frame.index.to_numpy() - 2, np.cumsum(counts)
    if len(line) != ends[-1]:
        return None
    file_number = np.searchsorted(ends, line, "right")
    row = line - (ends - counts)[file_number] + 2
    return _stacked(table, table.frame, file_number, row, list(map(str, paths)))


def _with_one_spelling(table: Table, spellings: dict[str, Hashable]) -> pd.DataFrame:
    """One file's `Obs` is another's `obs`, unless a file has both."""
    names = table.names
    if len(set(names)) < len(names):
        table = dataclasses.replace(table, frame=table.frame.loc[:, [name != "" for name in names]])
        for name in (names := table.names):
            table.find(name)  # refuses two of one name
    if len(set(map(fold, names))) < len(names):
        return table.frame
    renamed = [spellings.setdefault(fold(name), name) for name in names]
    return table.frame if renamed == names else table.frame.set_axis(renamed, axis=1)


def stack_tables(tables: Sequence[Table]) -> Stacked:
    spellings: dict[str, Hashable] = {}
    frames = [_with_one_spelling(table, spellings) for table in tables]
    every = list(dict.fromkeys(name for frame in frames for name in frame.columns))
    limits.VALUES.check(tables[0].source, sum(map(len, frames)) * len(every))
    if short := [number for number, frame in enumerate(frames) if frame.shape[1] < len(every)]:
        lacking = [name for name in every if name not in frames[short[0]].columns]
        others = f", and {len(short) - 1} more files lack some columns too" if len(short) > 1 else ""
        doubt = f"{tables[short[0]].source} lacks {listing(lacking)}{others}. Those cells count as missing."
        warnings.warn(doubt, UserWarning, stacklevel=2)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # of the dtype that an empty column gives
        frame = pd.concat(frames, ignore_index=True)
    lengths, units = list(map(len, frames)), [stated_units(table.attributes(None)) for table in tables]
    if len(set(units)) > 1 and "units" not in spellings:
        frame["units"] = np.repeat(np.array(units, object), lengths)
    rows = [
        np.arange(1, len(table) + 1) if table.path is None else table.frame.index.to_numpy()
        for table in tables
    ]
    file = np.repeat(np.arange(len(tables)), lengths)
    return _stacked(tables[0], frame, file, np.concatenate(rows), [table.source for table in tables])


def file_title(file: str | Path) -> str:
    """Its name without a suffix such as .csv or .csv.gz."""
    return re.sub(r"\.\w+(\.(gz|bz2|xz|zst|zip))?$", "", Path(file).name, count=1)


def with_file_column(table: Table, columns: Columns) -> Table:
    """For an archive with a file for each station or member, which only the file's name tells."""
    if FILE_COLUMN not in (*columns.groups, columns.member_id) or table.find(FILE_COLUMN) is not None:
        return table
    if isinstance(table, Stacked):
        names: Any = np.array(list(map(file_title, table.files)), object)[table.file_numbers]
    elif table.path is not None:  # a day's run may be for one station alone
        names = file_title(table.path)
    else:
        return table
    return dataclasses.replace(table, frame=table.frame.assign(**{FILE_COLUMN: names}))


def without_repeats(table: Table, columns: Columns) -> Table:
    """A daily file often repeats earlier forecasts, now with obs. The last row with an obs is kept."""
    labels = [*columns.labels, *as_tuple(columns.member_id)]
    if not isinstance(table, Stacked) or not (again := table.frame.duplicated(labels, keep=False)).any():
        return table
    (rows,) = np.nonzero(again.to_numpy())
    if columns.obs is not None:
        rows = rows[np.argsort(table.cells(columns.obs).notna().to_numpy()[rows], kind="stable")]
    cells = table.frame.iloc[rows][list(dict.fromkeys([*labels, *columns.forecasts]))]
    if cells[labels].set_index(table.file_numbers[rows]).reset_index(names="").duplicated().any():
        return table  # a repeat within one file is a fault, and is reported as one
    dropped = rows[cells.duplicated(keep="last").to_numpy()]
    if len(dropped):
        note = "%s: %d rows repeat a forecast of another file. Each counts once, with its latest obs."
        logging.getLogger("jaxpost").info(note, table.source, len(dropped))
    return table.take(np.delete(np.arange(len(table)), dropped))
