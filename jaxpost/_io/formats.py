"""Tell a file's format by its first bytes, and open it."""

import contextlib
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxpost._io import limits
from jaxpost._io.columns import Columns
from jaxpost._io.extras import require
from jaxpost._io.source import InputError, Table, cause
from jaxpost._io.tables.csv import read_csv
from jaxpost._io.tables.excel import read_excel

if TYPE_CHECKING:
    import xarray as xr

_MAGIC = {
    b"PK\x03\x04": "xlsx",
    b"\xd0\xcf\x11\xe0": "xls",
    b"PAR1": "parquet",
    b"CDF\x01": "netcdf3",
    b"CDF\x02": "netcdf3",
    b"CDF\x05": "cdf5",
    b"\x89HDF": "netcdf4",
}
_GRIB = re.compile(rb"GRIB...[\x01\x02]|\AGRIB[^\n]{0,3}\Z", re.DOTALL)
"""With its edition, which no text has. A bulletin's header may come before it."""
_CONVERSIONS = {
    "cdf5": "this is NetCDF in the CDF-5 format. Convert it with nccopy -k nc4.",
}
GRID_ENGINES = {"netcdf3": "scipy", "netcdf4": "h5netcdf", "zarr": "zarr", "grib": "cfgrib"}


def is_zarr(path: Path) -> bool:
    return any((path / name).is_file() for name in (".zgroup", "zarr.json"))


@contextlib.contextmanager
def reading(source: object) -> Iterator[None]:
    """The readers of binary formats raise errors of every type on a damaged file."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except FileNotFoundError:
        raise InputError(f"{source}: there is no such file. Check the path.") from None
    except BaseException as error:
        if not isinstance(error, Exception) and type(error).__name__ != "PanicException":  # as Rust raises
            raise
        raise InputError(
            f"{source}: cannot be read, and may be damaged or cut short: {cause(error)}."
        ) from error


def format_of(path: Path) -> str:
    with reading(path):
        if path.is_dir():
            if is_zarr(path):
                return "zarr"
            if next(path.rglob("*.parquet"), None):
                return "parquet"
            raise InputError(f"{path}: this is a folder, and holds neither Zarr nor Parquet. Name a file.")
        if path.exists() and not path.is_file():
            return "text"  # a pipe can be read only once
        with path.open("rb") as file:
            start = file.read(1024)
    kind = _MAGIC.get(start[:4]) or ("grib" if _GRIB.search(start) and start[:2] != b"\x1f\x8b" else "text")
    if kind in _CONVERSIONS:
        raise InputError(f"{path}: {_CONVERSIONS[kind]}")
    return kind


def from_frame(frame: pd.DataFrame) -> Table:
    """Named levels of the index count as columns."""
    levels = [name for name in frame.index.names if name is not None and name not in frame.columns]
    return Table(frame.reset_index(levels).set_axis(frame.index) if levels else frame, "DataFrame")


def _read_parquet(path: Path) -> Table:
    require("parquet", path)
    import pyarrow as pa
    from pyarrow import dataset

    def opened(**options: Any) -> Any:
        return dataset.dataset(os.fspath(path.resolve()), format="parquet", **options)

    # Left alone, pyarrow takes the first file's columns for all, and reads station=00123 as 123.
    schemas = [each.physical_schema for each in opened().get_fragments()]
    stored = pa.unify_schemas(schemas, promote_options="permissive")
    named = getattr(getattr(opened(partitioning="hive").partitioning, "schema", None), "names", [])
    keys = pa.schema({name: pa.string() for name in named if name not in stored.names})
    files = opened(
        schema=pa.unify_schemas([stored, keys]), partitioning=dataset.partitioning(keys, flavor="hive")
    )
    limits.VALUES.check(path, files.count_rows() * len(files.schema))
    frame = from_frame(files.to_table().to_pandas()).frame
    return Table(frame.set_axis(np.arange(len(frame)) + 1), str(path))


def read_table(path: Path, kind: str, columns: Columns, sheet: str | None) -> Table:
    if kind == "text":
        return read_csv(path, columns)
    with reading(path):
        return _read_parquet(path) if kind == "parquet" else read_excel(path, columns, sheet, kind == "xlsx")


def open_grid(path: Path, kind: str) -> "xr.Dataset":
    """Only the coordinates are read."""
    if kind == "grib":
        require("grib", path)
        from jaxpost._io.grids.grib import open_grib

        with reading(path):
            return open_grib(path.absolute())
    if kind != "netcdf3":
        require("zarr" if kind == "zarr" else "netcdf", path)
    import xarray as xr

    options: Any = {"netcdf4": {"phony_dims": "access"}, "zarr": {"consolidated": False}}.get(kind, {})
    durations = xr.coders.CFTimedeltaCoder(decode_via_units=False)
    with reading(path):
        return xr.open_dataset(
            path.resolve(), engine=GRID_ENGINES[kind], cache=False, decode_timedelta=durations, **options
        )
