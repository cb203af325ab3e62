"""Blocks as Dask tasks. Their results form an array of objects, with one chunk for each block."""

import dataclasses
import uuid
from collections.abc import Callable, Hashable, Mapping, Sequence
from pathlib import Path
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr
from dask.callbacks import Callback

from jaxpost._io.grids import plan
from jaxpost._io.grids.layout import Dims, GridLayout
from jaxpost._io.grids.source import Grid, read_block
from jaxpost._io.source import InputError
from jaxpost.labelled._grids.products import ResultField


@dataclasses.dataclass(frozen=True, eq=False)
class _Work:
    function: Callable[..., Any]
    source: str
    path: Path | None
    stored: dict[Hashable, xr.Variable]
    """Each task reads its own part of these, so that no worker holds what another needs."""
    chunked: dict[Hashable, Dims]
    later: tuple[str, ...]


def _boxed(value: Any, shape: Sequence[int]) -> np.ndarray:
    box = np.empty(shape, object)
    box.fill(value)
    return box


def _do(place: np.ndarray, work: _Work, *values: Any) -> np.ndarray:
    # Zarr reads a chunk that it cannot find as missing values.
    if work.path is not None and not work.path.exists():
        raise InputError(f"{work.source}: a worker cannot see {work.path}. Put it where all workers can.")
    where, later = place.item(), dict(zip(work.later, values, strict=False))
    arrays = zip(work.chunked.items(), values[len(later) :], strict=True)
    variables = {name: xr.Variable(dims, array) for (name, dims), array in arrays}
    return _boxed(
        work.function(where, variables | read_block(work.source, work.stored, where), **later), place.shape
    )


def map_blocks(
    title: str,
    function: Callable[..., Any],
    grid: Grid,
    layout: GridLayout,
    shape: dict[Hashable, int],
    names: Sequence[Hashable],
    later: Mapping[str, Any],
) -> da.Array:
    """`function(where, variables, **later)` for each block. The first axis has length 1."""
    cuts, variables = plan.cuts(layout, shape), {name: grid.variable(name) for name in names}
    places = np.array(plan.places(layout, shape), object).reshape(1, *map(len, cuts.values()))
    in_files = grid.path is not None and all(each.chunks is None for each in variables.values())
    chunked = {} if in_files else variables
    arrays = [
        each.to_base_variable().chunk({dim: shape.get(dim, -1) for dim in each.dims}).data
        for each in chunked.values()
    ]
    tasks = [value if dask.is_dask_collection(value) else as_task(value) for value in later.values()]
    dims = {name: each.dims for name, each in chunked.items()}
    path = grid.path.resolve() if in_files and grid.path else None
    work = _Work(function, grid.source, path, variables if in_files else {}, dims, tuple(later))
    index = ("", *(f"_{dim}" for dim in shape))
    arguments = [da.from_array(places, 1, name=False), index, as_task(work), None]
    arguments += [item for task in tasks for item in (task, None)]
    for array, own in zip(arrays, dims.values(), strict=True):
        arguments += [array, tuple(f"_{dim}" for dim in own)]
    return da.blockwise(
        _do,
        index,
        *arguments,
        name=f"{title}-{uuid.uuid4().hex}",
        concatenate=True,
        align_arrays=False,
        adjust_chunks=dict.fromkeys(index, 1),
        meta=np.empty((0,) * len(index), object),
    )


def as_task(value: Any) -> Any:
    return dask.delayed(value, name=f"settings-{uuid.uuid4().hex}", traverse=False)


def replaced(settings: Any, fields: Mapping[str, Any]) -> Any:
    """A task that gives a dataclass these fields, which may be tasks."""
    tasks = {name: each if dask.is_dask_collection(each) else as_task(each) for name, each in fields.items()}
    return dask.delayed(dataclasses.replace)(as_task(settings), **tasks)


def _reduce(function: Callable[[list[Any]], Any], results: np.ndarray) -> Any:
    return function(list(results.flat))


def reduced(results: da.Array, function: Callable[[list[Any]], Any]) -> Any:
    return dask.delayed(_reduce)(as_task(function), results)


def _pick(box: np.ndarray, function: Callable[[Any, str], np.ndarray], field: str) -> np.ndarray:
    return function(box.item(), field)


def field_of(
    results: da.Array,
    pick: Callable[[Any, str], np.ndarray],
    name: str,
    field: ResultField,
    sizes: Mapping[Hashable, int],
    cuts: Mapping[Hashable, list[slice]],
) -> da.Array:
    """One array of the results, in the blocks' chunks."""
    return da.blockwise(
        _pick,
        tuple(f"_{dim}" for dim in field.dims),
        *(results, ("", *(f"_{dim}" for dim in cuts)), pick, None, name, None),
        name=f"{name}-{results.name}",
        concatenate=True,
        new_axes={f"_{dim}": sizes[dim] for dim in field.dims if dim not in cuts},
        adjust_chunks={f"_{dim}": tuple(each.stop - each.start for each in cut) for dim, cut in cuts.items()},
        meta=np.empty((0,) * len(field.dims), field.dtype),
    )


def compute(results: da.Array, progress: Callable[[float], None]) -> list[Any]:
    """A cluster shows its progress on its dashboard, and not here."""
    done = set()

    def count(key: Any, *_: Any) -> None:
        if isinstance(key, tuple) and key[0] == results.name:
            done.add(key)
            progress(len(done) / results.size)

    with Callback(posttask=count):
        return list(results.compute().flat)
