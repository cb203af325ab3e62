"""Cut the cells into blocks that fit in memory and follow the chunks of the storage."""

import itertools
import math
import warnings
from collections.abc import Hashable

from jaxpost._io import limits
from jaxpost._io.grids.layout import GridLayout
from jaxpost._io.grids.source import Grid

Where = dict[Hashable, slice]
VALUES_PER_BLOCK = 30_000_000
_MOST_REREADING = 8


def _stored_chunks(grid: Grid, layout: GridLayout) -> dict[Hashable, int]:
    variable = grid.variable(layout.columns.forecasts[0])
    if variable.chunks is not None:
        return {dim: max(sizes) for dim, sizes in variable.chunksizes.items()}
    return dict(variable.encoding.get("preferred_chunks", {}))


def block_shape(
    grid: Grid, layout: GridLayout, results: int, quiet: bool = False, whole: bool = False
) -> dict[Hashable, int]:
    """`results` counts the values that the job gives for each row. A job may need the `whole` grid."""
    rows = layout.count(layout.pooled + layout.rows)
    # Rough counts of the arrays that are alive at once.
    per_row = 3 * layout.width + 60 + 3 * results
    cure = "Cells that are pooled are held together, so pool fewer at a time."
    limits.VALUES.check(grid.source, rows * (layout.width + results), cure)
    if whole:
        cure = "A calibrator that learns across series holds all cells together, so give it fewer."
        limits.VALUES.check(grid.source, layout.count(list(layout.sizes)) * (layout.width + results), cure)
        return {dim: layout.sizes[dim] for dim in layout.cells}
    room, stored = max(VALUES_PER_BLOCK // (rows * per_row), 1), _stored_chunks(grid, layout)
    shape = {dim: min(stored.get(dim, layout.sizes[dim]), layout.sizes[dim]) for dim in layout.cells}
    chunk = math.prod(shape.values())
    for dim in layout.cells:
        most = max(room * shape[dim] // math.prod(shape.values()), 1)
        if most < shape[dim]:
            divisors = [size for size in range(most, most // 2, -1) if shape[dim] % size == 0]
            shape[dim] = divisors[0] if divisors else -(-shape[dim] // -(-shape[dim] // most))
    for dim in reversed(layout.cells if chunk <= room else ()):
        shape[dim] = min(shape[dim] * max(room // math.prod(shape.values()), 1), layout.sizes[dim])
    if stored and not quiet and chunk > _MOST_REREADING * math.prod(shape.values()):
        warnings.warn(
            f"{grid.source}: each stored chunk spans {chunk} cells, and a block only "
            f"{math.prod(shape.values())}, which is slow. Store it in chunks of all times and few cells, "
            f"such as {shape}.",
            UserWarning,
            stacklevel=2,
        )
    return shape


def cuts(layout: GridLayout, shape: dict[Hashable, int]) -> dict[Hashable, list[slice]]:
    return {
        dim: [
            slice(begin, min(begin + size, layout.sizes[dim])) for begin in range(0, layout.sizes[dim], size)
        ]
        for dim, size in shape.items()
    }


def places(layout: GridLayout, shape: dict[Hashable, int]) -> list[Where]:
    return [dict(zip(shape, each, strict=True)) for each in itertools.product(*cuts(layout, shape).values())]
