"""Open whatever the user passed, as a table or as a grid, and settle the roles in it."""

import dataclasses
import os
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import pandas as pd

from jaxpost._io import formats
from jaxpost._io.columns import Columns
from jaxpost._io.extras import is_installed
from jaxpost._io.inference import Needs, check_fixed_lead, is_time_guessed, table_roles
from jaxpost._io.source import InputError, Source, Table

if TYPE_CHECKING:
    import xarray as xr

    from jaxpost._io.grids.layout import GridLayout

Data: TypeAlias = "pd.DataFrame | xr.Dataset | str | os.PathLike[str]"


class InBlocks(NamedTuple):
    """A path whose grid goes through Dask, if installed, so that its results need not fit in memory."""

    path: Path

    def __fspath__(self) -> str:
        return os.fspath(self.path)


class Input(NamedTuple):
    source: Source
    columns: Columns
    layout: "GridLayout | None"
    """None for a table."""
    time_is_guessed: bool = False


def open_source(data: Any, columns: Columns, sheet: str | None) -> Source:
    """`columns` help to find a file's header."""
    path = Path(data) if isinstance(data, str | os.PathLike) else None
    kind = None if path is None else formats.format_of(path)
    if sheet is not None and kind not in ("xlsx", "xls"):
        raise InputError(f"{path or 'data'}: --sheet is for Excel workbooks, and this is not one.")
    if kind in formats.GRID_ENGINES or (
        "xarray" in sys.modules and isinstance(data, sys.modules["xarray"].Dataset)
    ):
        from jaxpost._io.grids.source import Grid

        if path is None or kind is None:
            return Grid.of(data)
        lazy = kind == "zarr" or (isinstance(data, InBlocks) and is_installed("dask"))
        return Grid(formats.open_grid(path, kind), str(path), path, lazy)
    if path is not None and kind is not None:
        table = dataclasses.replace(formats.read_table(path, kind, columns, sheet), path=path)
    elif isinstance(data, pd.DataFrame):
        table = formats.from_frame(data)
    else:
        raise TypeError(
            f"data must be a pandas DataFrame, an xarray Dataset or a path; got {type(data).__name__}"
        )
    if table.frame.empty:
        table.fail("there are no rows.")
    return table


def open_given(data: Any, options: Mapping[str, Any]) -> tuple[Source, Columns]:
    """`options` are a command's input options."""
    columns = Columns(
        **{name: value for name, value in options.items() if name not in ("sheet", "observations", "coords")}
    )
    return open_source(data, columns, options["sheet"]), columns


def with_roles(source: Source, columns: Columns, needs: Needs) -> Input:
    given = columns.looked_up(source, needs.obs)
    if isinstance(source, Table):
        columns, layout = table_roles(source, given, needs), None
    else:
        from jaxpost._io.grids.layout import lay_out
        from jaxpost._io.grids.roles import grid_roles
        from jaxpost._io.grids.source import Grid

        assert isinstance(source, Grid)
        layout = lay_out(source, grid_roles(source, given, needs), needs.obs)
        columns = layout.columns
    check_fixed_lead(source, columns, layout is not None)
    return Input(source, columns, layout, is_time_guessed(given, columns))


def open_input(data: Any, options: Mapping[str, Any]) -> Input:
    """An archive to train on. `options` are the command's input options."""
    return with_roles(*open_given(data, options), Needs())
