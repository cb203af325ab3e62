"""A first pass over a grid's blocks, for what a job must know of all of them."""

import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np

from jaxpost._io.grids import blocks, plan
from jaxpost._io.grids.layout import GridLayout
from jaxpost._io.grids.source import read_block
from jaxpost.labelled._deferred import Deferred


def survey(
    title: str,
    grid: Any,
    layout: GridLayout,
    names: Sequence[Hashable],
    look: Callable[..., Any],
    conclude: Callable[[list[Any]], Any],
) -> Any:
    """`conclude` of each block's `look(layout, where, variables)` or, on a lazy grid, a `Deferred` of it."""
    shape, look = plan.block_shape(grid, layout, 0, quiet=True), functools.partial(look, layout)
    if not grid.lazy:
        variables = {name: grid.variable(name) for name in names}
        return conclude(
            [look(at, read_block(grid.source, variables, at)) for at in plan.places(layout, shape)]
        )
    from jaxpost.labelled._grids import tasks

    findings = tasks.map_blocks(title, look, grid, layout, shape, names, {})
    return Deferred(lambda _: tasks.reduced(findings, conclude), {})


def _latest(times: list[np.datetime64]) -> np.datetime64:
    return np.fmax.reduce(times).astype("datetime64[m]")


def last_obs_time(grid: Any, layout: GridLayout) -> Any:
    return survey("last-obs", grid, layout, [layout.columns.obs], blocks.last_obs, _latest)
