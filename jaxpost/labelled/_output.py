"""Write files so that an interrupted run leaves the old one whole."""

import contextlib
import gzip
import re
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import pandas as pd

from jaxpost._numerics.files import replacing
from jaxpost.labelled._table import InputError

_FORMULA = re.compile(r"(?![-+]?[\d.]+$)[-+=@\t\r]")
_OTHER_FORMATS = (".xlsx", ".xls", ".parquet", ".nc", ".zarr", ".json", ".zip")


def _same_file(first: Path, second: Path) -> bool:
    both_exist = first.exists() and second.exists()
    return first.samefile(second) if both_exist else first.resolve() == second.resolve()


def check_output(path: Path, *inputs: Path) -> None:
    """Refuse a path that cannot be written, before the work is done."""
    if path.is_dir():
        raise InputError(f"{path}: this is a folder. Give --output the name of a file.")
    if not path.parent.is_dir():
        raise InputError(f"{path}: the folder {path.parent} does not exist. Create it first.")
    if any(_same_file(path, source) for source in inputs):
        raise InputError(f"{path}: the output would overwrite an input. Give --output another path.")


def check_table_output(path: Path, *inputs: Path) -> None:
    check_output(path, *inputs)
    if path.suffix.lower() in _OTHER_FORMATS:
        raise InputError(f"{path}: tables are written as text. End the name with .csv, .tsv or .csv.gz.")


@contextlib.contextmanager
def atomic(path: Path) -> Iterator[IO[bytes]]:
    """A file that takes the place of `path` once it is complete."""
    try:
        if path.exists() and not path.is_file():  # a pipe or device must be written to, not replaced
            with path.open("wb") as file:
                yield file
        else:
            with replacing(path) as file:
                yield file
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror or error}.") from None


def _as_text(cell: Any) -> Any:
    """A leading apostrophe stops a spreadsheet from running a name as a formula."""
    return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell


def write_csv(frame: pd.DataFrame, path: Path) -> None:
    frame = frame.rename(columns=_as_text)
    for column in frame.select_dtypes(exclude=["number", "datetime", "datetimetz", "timedelta"]):
        changed = {cell: _as_text(cell) for cell in frame[column].unique() if _as_text(cell) is not cell}
        if changed:
            frame[column] = frame[column].astype(object).replace(changed)
    suffixes = [suffix.lower() for suffix in path.suffixes]
    with atomic(path) as file, contextlib.ExitStack() as stack:
        sink: Any = stack.enter_context(gzip.open(file, "wb", 1)) if suffixes[-1:] == [".gz"] else file
        frame.to_csv(sink, index=False, sep="\t" if ".tsv" in suffixes[-2:] else ",", mode="wb")
