"""Read one table of an SQLite database, such as harp's FCTABLE and OBSTABLE."""

import contextlib
import shutil
import sqlite3
import tempfile
from collections.abc import Hashable, Iterator
from pathlib import Path

import pandas as pd

from jaxpost._io import limits
from jaxpost._io.columns import Columns
from jaxpost._io.source import InputError, Table, fold, listing
from jaxpost._io.tables.header import find_header, likeliest_sheets

_ROWS_AT_ONCE = 100_000
_TABLES = "SELECT name, type FROM sqlite_master WHERE type IN ('table', 'view') AND name NOT GLOB 'sqlite_*'"


@contextlib.contextmanager
def _connected(path: Path) -> Iterator[sqlite3.Connection]:
    """Even a reader leaves two files beside a database that has a write-ahead log, unless they are there."""
    path, options = path.resolve(), "mode=ro"
    with path.open("rb") as file:
        has_log = file.read(19)[18:] == b"\2"
    log, index = (path.with_name(path.name + ending) for ending in ("-wal", "-shm"))
    with contextlib.ExitStack() as stack:
        if has_log and not log.exists():
            options += "&immutable=1"
        elif has_log and not index.exists():  # the log may hold the newest rows
            folder = stack.enter_context(tempfile.TemporaryDirectory())
            shutil.copyfile(log, Path(folder, log.name))
            path = shutil.copyfile(path, Path(folder, path.name))
        yield stack.enter_context(contextlib.closing(sqlite3.connect(f"{path.as_uri()}?{options}", uri=True)))


def _quoted(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'


def _header(database: sqlite3.Connection, table: str) -> list[str]:
    return [each[0] for each in database.execute(f"SELECT * FROM {_quoted(table)} LIMIT 0").description]


def _choose_table(
    path: Path, database: sqlite3.Connection, kinds: dict[str, str], columns: Columns, sheet: str | None
) -> str:
    if sheet is not None:
        if found := [name for name in kinds if fold(name) == fold(sheet)]:
            return found[0]
        raise InputError(f"{path}: there is no table {sheet!r}. The tables are {listing(kinds)}.")
    tables = [name for name, kind in kinds.items() if kind == "table"]
    if not tables:
        raise InputError(f"{path}: this SQLite database has no table.")
    rivals = likeliest_sheets({name: find_header([_header(database, name)], columns)[0] for name in tables})
    if len(rivals) > 1:
        raise InputError(f"{path}: the data could be in table {listing(rivals)}. Say which with --sheet.")
    return rivals[0]


def _harp_units(database: sqlite3.Connection, table: str) -> dict[Hashable, dict[str, str]]:
    """Beside its table of obs, harp keeps one that gives the units of each column."""
    if not {"parameter", "units"} <= set(_header(database, table)):
        return {}
    stated = database.execute(f"SELECT parameter, units FROM {_quoted(table)}")
    return {name: {"units": units} for name, units in stated if name and units}


def read_sqlite(path: Path, columns: Columns, sheet: str | None) -> Table:
    with _connected(path) as database:
        try:
            kinds = dict(database.execute(_TABLES))
        except sqlite3.OperationalError as error:
            if "locked" not in str(error):
                raise
            raise InputError(f"{path}: another program is writing this database. Try again later.") from None
        table = _choose_table(path, database, kinds, columns, sheet)
        header = _header(database, table)
        (count,) = database.execute(f"SELECT COUNT(*) FROM {_quoted(table)}").fetchone()
        limits.VALUES.check(path, count * len(header))
        pieces = pd.read_sql_query(f"SELECT * FROM {_quoted(table)}", database, chunksize=_ROWS_AT_ONCE)
        frame = pd.concat(pieces, ignore_index=True).infer_objects()
        stated = _harp_units(database, f"{table}_params") if f"{table}_params" in kinds else {}
    frame.index += 1
    source = f"{path}, table {table!r}" if len(kinds) > 1 else str(path)
    return Table(frame, source, stated=stated)
