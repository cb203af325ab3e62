"""Tell a file's format by its first bytes, and open it."""

import re
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxpost._io.columns import Columns
from jaxpost._io.extras import require
from jaxpost._io.source import InputError, Table, reading
from jaxpost._io.tables.csv import read_csv
from jaxpost._io.tables.excel import read_excel
from jaxpost._io.tables.text import PACKED

if TYPE_CHECKING:
    import xarray as xr

_MAGIC = {
    b"PK\x03\x04": "xlsx",
    b"\xd0\xcf\x11\xe0": "xls",
    b"PAR1": "parquet",
    b"SQLite format 3\0": "sqlite",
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
GRID_FORMATS = ("netcdf3", "netcdf4", "zarr", "grib")


def is_zarr(path: Path) -> bool:
    return any((path / name).is_file() for name in (".zgroup", "zarr.json"))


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
    is_grib = _GRIB.search(start) and not start.startswith(PACKED)
    kind = next(
        (kind for magic, kind in _MAGIC.items() if start.startswith(magic)), "grib" if is_grib else "text"
    )
    if kind in _CONVERSIONS:
        raise InputError(f"{path}: {_CONVERSIONS[kind]}")
    return kind


def from_frame(frame: pd.DataFrame) -> Table:
    """Named levels of the index count as columns."""
    levels = [name for name in frame.index.names if name is not None and name not in frame.columns]
    return Table(frame.reset_index(levels).set_axis(frame.index) if levels else frame, "DataFrame")


def read_table(path: Path, kind: str, columns: Columns, sheet: str | None) -> Table:
    """`columns` help to find the header, and `sheet` names one of a workbook's or a database's tables."""
    if kind == "text":
        return read_csv(path, columns)
    with reading(path):
        if kind == "parquet":
            require("parquet", path)
            from jaxpost._io.tables.parquet import read_parquet

            frame = from_frame(read_parquet(path)).frame
            return Table(frame.set_axis(np.arange(len(frame)) + 1), str(path))
        if kind == "sqlite":
            from jaxpost._io.tables.sqlite import read_sqlite

            return read_sqlite(path, columns, sheet)
        return read_excel(path, columns, sheet, kind == "xlsx")


def open_grid(path: Path, kind: str) -> "xr.Dataset":
    """Only the coordinates are read."""
    if kind != "netcdf3":
        require("netcdf" if kind == "netcdf4" else kind, path)
    with reading(path):
        if kind == "grib":
            from jaxpost._io.datasets.grib import open_grib

            return open_grib(path.absolute())
        from jaxpost._io.datasets import netcdf

        openers = {"netcdf3": netcdf.open_netcdf3, "netcdf4": netcdf.open_netcdf4, "zarr": netcdf.open_zarr}
        return openers[kind](path)
