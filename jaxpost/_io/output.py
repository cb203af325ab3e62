"""Write files so that an interrupted run leaves the old one whole."""

import contextlib
import gzip
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any

import pandas as pd

from jaxpost._io.extras import require
from jaxpost._io.formats import is_zarr
from jaxpost._io.source import InputError, cause
from jaxpost._runtime.files import replacing

_FORMULA = re.compile(r"(?![-+]?[\d.]+$)[-+=@\t\r]")
_FORMATS = {".parquet": "parquet", ".pq": "parquet", ".nc": "netcdf", ".nc4": "netcdf", ".zarr": "zarr"}
_NOT_WRITTEN = (".xlsx", ".xls", ".json", ".zip", ".html", ".grib", ".h5")


def _overlap(first: Path, second: Path) -> bool:
    if first.exists() and second.exists() and first.samefile(second):
        return True
    first, second = first.resolve(), second.resolve()
    return first.is_relative_to(second) or second.is_relative_to(first)


def check_output(path: Path, *inputs: Path, is_store: bool = False) -> None:
    """Refuse a path that cannot be written, before the work is done."""
    if path.is_dir() and not (is_store and (is_zarr(path) or not any(path.iterdir()))):
        raise InputError(f"{path}: this is a folder, and would be lost. Give the output another name.")
    if not path.parent.is_dir():
        raise InputError(f"{path}: the folder {path.parent} does not exist. Create it first.")
    if any(_overlap(path, source) for source in inputs):
        raise InputError(f"{path}: the output would overwrite an input. Give it another path.")


def format_to_write(path: Path) -> str:
    return _FORMATS.get(path.suffix.lower(), "text")


def check_forecast_output(path: Path, is_grid: bool, *inputs: Path) -> None:
    kind = format_to_write(path)
    check_output(path, *inputs, is_store=kind == "zarr")
    if path.suffix.lower() in _NOT_WRITTEN or (kind in ("netcdf", "zarr") and not is_grid):
        raise InputError(
            f"{path}: end the name with .csv, .tsv, .csv.gz or .parquet or, for a grid, .nc or .zarr."
        )
    if kind != "text":
        require(kind, path)


@contextlib.contextmanager
def writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {cause(error)}.") from None


@contextlib.contextmanager
def atomic(path: Path) -> Iterator[IO[bytes]]:
    """A file that takes the place of `path` once it is complete."""
    is_device = path.exists() and not path.is_file()  # that, or a pipe, must be written to, not replaced
    with writing(path), path.open("wb") if is_device else replacing(path) as file:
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


def write_table(frame: pd.DataFrame, path: Path) -> None:
    suffixes = [suffix.lower() for suffix in path.suffixes]
    with atomic(path) as file, contextlib.ExitStack() as stack:
        if format_to_write(path) == "parquet":
            mixed = [name for name, cells in frame.items() if "mixed" in pd.api.types.infer_dtype(cells)]
            frame.astype(dict.fromkeys(mixed, str)).rename(columns=str).to_parquet(file, index=False)
            return
        sink: Any = stack.enter_context(gzip.open(file, "wb", 1)) if suffixes[-1:] == [".gz"] else file
        _with_text(frame, _as_text).to_csv(
            sink, index=False, sep="\t" if ".tsv" in suffixes[-2:] else ",", mode="wb"
        )
