"""A table or a grid whose roles are settled."""

import dataclasses
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxpost._io.columns import Columns
from jaxpost._io.inference import Needs, check_fixed_lead, is_time_guessed, table_roles
from jaxpost._io.source import Source, Table

if TYPE_CHECKING:
    from jaxpost._io.grids.layout import GridLayout


class Input(NamedTuple):
    source: Source
    columns: Columns
    layout: "GridLayout | None"
    """None for a table."""
    time_is_guessed: bool = False
    files: tuple[Path, ...] = ()
    """All that were read, which no output may replace."""
    awaited_obs: np.ndarray | None = None
    """The obs of forecasts that a model issued earlier, in the order in which it asked for them."""

    def with_columns(self, columns: Columns) -> "Input":
        layout = self.layout and dataclasses.replace(self.layout, columns=columns)
        return self._replace(columns=columns, layout=layout)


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
