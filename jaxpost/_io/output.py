"""Check an output's path, and write tables, so that an interrupted run leaves the old file whole."""

import contextlib
import gzip
import os
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd

from jaxpost._io.extras import require
from jaxpost._io.formats import is_zarr
from jaxpost._io.source import InputError, cause
from jaxpost._io.suffixes import format_to_write, named_format
from jaxpost._runtime.files import is_stream, replacing

_FORMULA = re.compile(r"(?![-+]?[\d.]+$)[-+=@\t\r]")


@contextlib.contextmanager
def writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {cause(error)}.") from None


def _overlap(first: Path, second: Path) -> bool:
    if first.exists() and second.exists() and first.samefile(second):
        return not first.is_char_device()  # a terminal and /dev/null hold nothing that could be lost
    first, second = Path(os.path.realpath(first)), Path(os.path.realpath(second))
    return first.is_relative_to(second) or second.is_relative_to(first)


def check_output(path: Path, *inputs: Path, is_store: bool = False) -> None:
    """Refuse a path that cannot be written, before the work is done."""
    with writing(path):
        if path.is_dir() and not (is_store and (is_zarr(path) or not any(path.iterdir()))):
            raise InputError(f"{path}: this is a folder, and would be lost. Give the output another name.")
        if is_stream(path):
            if is_store or path.is_block_device() or (path.is_socket() and not path.is_symlink()):
                raise InputError(f"{path}: this device or pipe cannot take the output. Give another path.")
        elif not (folder := path.resolve().parent if path.is_symlink() else path.parent).is_dir():
            raise InputError(f"{path}: the folder {folder} does not exist. Create it first.")
        elif not os.access(folder, os.W_OK):
            raise InputError(f"{path}: the folder {folder} cannot be written to. Give another path.")
        if any(_overlap(path, source) for source in inputs):
            raise InputError(f"{path}: the output would overwrite an input. Give it another path.")


def check_forecast_output(path: Path, is_grid: bool, *inputs: Path) -> None:
    kind = format_to_write(path)
    check_output(path, *inputs, is_store=kind == "zarr")
    if kind not in ("text", "parquet", *["netcdf", "zarr"] * is_grid):
        raise InputError(
            f"{path}: end the name with .csv, .tsv, .csv.gz or .parquet or, for a grid, .nc or .zarr."
        )
    if kind != "text":
        require(kind, path)


def check_card_output(path: Path, *inputs: Path) -> None:
    if format_to_write(path) not in ("text", "parquet"):
        raise InputError(
            f"{path}: a scorecard is a table. End the name with .csv, .tsv, .csv.gz or .parquet."
        )
    check_forecast_output(path, False, *inputs)


def check_model_output(path: Path, *inputs: Path) -> None:
    check_output(path, *inputs)
    if named_format(path) not in (None, "model"):
        raise InputError(f"{path}: a model is not written as {path.suffix}. End the name with .jaxpost.")


def check_report_output(path: Path, *inputs: Path) -> None:
    check_output(path, *inputs)
    if named_format(path) not in (None, "html"):
        raise InputError(f"{path}: the report is not written as {path.suffix}. End the name with .html.")


@contextlib.contextmanager
def atomic(path: Path) -> Iterator[IO[bytes]]:
    """A file that takes the place of `path` once it is complete."""
    with writing(path), replacing(path) as file:
        yield file


def _as_text(cell: Any) -> Any:
    """A leading apostrophe stops a spreadsheet from running a name as a formula."""
    return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell


def _as_given(cell: Any) -> Any:
    return cell[1:] if isinstance(cell, str) and cell.startswith("'") and _FORMULA.match(cell[1:]) else cell


def _with_text(frame: pd.DataFrame, change: Callable[[Any], Any]) -> pd.DataFrame:
    frame = frame.rename(columns=change)
    for position, dtype in enumerate(frame.dtypes):
        if dtype.kind in "OU":
            cells = frame.iloc[:, position]
            if changed := {cell: change(cell) for cell in cells.unique() if change(cell) is not cell}:
                frame.isetitem(position, cells.astype(object).replace(changed))  # type: ignore[arg-type]
    return frame


def without_apostrophes(frame: pd.DataFrame) -> pd.DataFrame:
    return _with_text(frame, _as_given)


def _with_dates_as_text(frame: pd.DataFrame) -> pd.DataFrame:
    """Left alone, pandas picks a format for each run of rows, and one column may get several."""
    frame = frame.copy(deep=False)
    for position, dtype in enumerate(frame.dtypes):
        if (dtype.categories.dtype if isinstance(dtype, pd.CategoricalDtype) else dtype).kind in "mM":
            codes, distinct = pd.factorize(frame.iloc[:, position])
            moments = pd.Index(distinct.tolist())
            if isinstance(moments, pd.DatetimeIndex) and moments.tz is not None:
                texts = moments.tz_convert(None).astype(str)  # summer time would give a second offset
                texts = texts + ("+00:00" if texts.str.contains(":").any() else " 00:00:00+00:00")
            else:
                texts = moments.astype(str)
            frame.isetitem(position, np.array([*texts, None], object)[codes])
    return frame


def write_table(frame: pd.DataFrame, path: Path) -> None:
    suffixes = [suffix.lower() for suffix in path.suffixes]
    with atomic(path) as file, contextlib.ExitStack() as stack:
        if format_to_write(path) == "parquet":
            mixed = [name for name, cells in frame.items() if "mixed" in pd.api.types.infer_dtype(cells)]
            frame.astype(dict.fromkeys(mixed, str)).rename(columns=str).to_parquet(file, index=False)
            return
        sink: Any = file
        if suffixes[-1:] == [".gz"]:
            sink = stack.enter_context(gzip.GzipFile("", "wb", compresslevel=1, fileobj=file, mtime=0))
        _with_dates_as_text(_with_text(frame, _as_text)).to_csv(
            sink,
            index=False,
            sep="\t" if ".tsv" in suffixes[-2:] else ",",
            mode="wb",
            errors="backslashreplace",
        )
