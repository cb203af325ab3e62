"""Read an archive a few days at a time, so that it need not fit in memory."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import ndimage

from jaxpost._numerics.arrays import as_array, check_amounts
from jaxpost._runtime.records import saved_as
from jaxpost.downscaling._grid import Grid, checked_grid

GAP = -1
_VALUES_PER_READ = 1 << 22


def sliceable(values: Any) -> Any:
    """Leave what has a shape, as it may be read lazily."""
    in_jax = isinstance(values, jax.Array) and not isinstance(values, jax.core.Tracer)
    return values if hasattr(values, "shape") and not in_jax else np.asarray(as_array(values))


def check_coarse(coarse: Any, grid: Grid) -> None:
    wanted = len(grid.coarse_y), len(grid.coarse_x)
    if len(coarse.shape) not in (4, 5) or tuple(coarse.shape[-3:-1]) != wanted or 0 in coarse.shape:
        raise ValueError(
            f"coarse must be (days, {wanted[0]}, {wanted[1]}, variables), with any steps of the day "
            f"as a second axis; got {tuple(coarse.shape)}"
        )


def steps_a_day(coarse: Any) -> int:
    return coarse.shape[1] if len(coarse.shape) == 5 else 1


def checked_archive(obs: Any, coarse: Any, grid: Grid) -> tuple[Any, Any, Grid]:
    obs, coarse, grid = sliceable(obs), sliceable(coarse), checked_grid(grid)
    check_coarse(coarse, grid)
    wanted = coarse.shape[0], len(grid.y), len(grid.x)
    if tuple(obs.shape) != wanted:
        raise ValueError(f"obs must be (days, rows, columns), here {wanted}; got {tuple(obs.shape)}")
    return obs, coarse, grid


def timeline(time: Any, days: int) -> np.ndarray:
    """The archive's rows, with a `GAP` wherever the next is not the next day."""
    dates = np.asarray(as_array(time))
    if dates.shape != (days,) or dates.dtype.kind != "M":
        raise ValueError(
            f"time must be ({days},) datetime64, a date for each day; got {dates.shape} of {dates.dtype}"
        )
    steps = np.diff(dates.astype("datetime64[D]")) / np.timedelta64(1, "D")
    if np.isnat(dates).any() or (steps < 1).any():
        row = np.flatnonzero(np.isnat(dates) | np.append(False, steps < 1))[0]
        raise ValueError(f"time must rise, with one row a day; row {row} is {dates[row]}")
    return np.insert(np.arange(days, dtype=np.int32), np.flatnonzero(steps > 1) + 1, GAP)


def window(line: np.ndarray, begin: int, length: int) -> np.ndarray:
    """Rows of the timeline, with `GAP` beyond its ends."""
    places = begin + np.arange(length)
    return np.where((places >= 0) & (places < len(line)), line[np.clip(places, 0, len(line) - 1)], GAP)


def read(values: Any, rows: np.ndarray, dtype: Any, *cells: slice) -> np.ndarray:
    """The rows of a window, by one slice. A gap is NaN."""
    real = rows[rows != GAP]
    first, last = (int(real[0]), int(real[-1])) if len(real) else (0, 0)
    block = np.asarray(as_array(values[(slice(first, last + 1), *cells)]), dtype)[np.maximum(rows - first, 0)]
    block[rows == GAP] = np.nan
    return block


def with_steps(coarse: Any) -> Any:
    return coarse if coarse.ndim == 5 else coarse[:, None]


def blocks(values: Any, days: int) -> Iterator[tuple[int, np.ndarray]]:
    length = max(_VALUES_PER_READ // int(np.prod(values.shape[1:])), 1)
    for begin in range(0, days, length):
        yield begin, read(values, np.arange(begin, min(begin + length, days)), float)


@saved_as("normalisation")
class Normalisation(NamedTuple):
    centre: Any
    """(coarse rows, coarse columns, variables)"""
    spread: Any
    """(variables,): one for all places, so that differences between them keep their meaning."""


def normalisation(coarse: Any, days: int) -> Normalisation:
    count, total, squares = np.zeros((3, *coarse.shape[-3:]))
    origin = np.full(coarse.shape[-1], np.nan)
    for _, block in blocks(coarse, days):
        block = block.reshape(-1, *count.shape)
        seen = np.isfinite(block)
        # Sums about a typical value keep the variance of, say, pressure in pascals.
        typical = np.fmax.reduce(np.where(seen, block, np.nan), (0, 1, 2))
        origin = np.where(np.isnan(origin), typical, origin)
        block = np.where(seen, block - origin, 0)
        count, total, squares = count + seen.sum(0), total + block.sum(0), squares + (block**2).sum(0)
    if np.isnan(origin).any():
        raise ValueError(f"variable {np.isnan(origin).argmax()} of coarse has no value on any training day")
    mean = total / np.maximum(count, 1)
    variance = (squares - total * mean).sum((0, 1)) / count.sum((0, 1))
    varies = variance > 1e-14 * (origin**2 + squares.sum((0, 1)) / count.sum((0, 1)))
    return Normalisation(
        np.where(count > 0, origin + mean, np.nan), np.sqrt(np.where(varies, variance, np.inf))
    )


def _filled(total: np.ndarray, count: np.ndarray) -> np.ndarray:
    """Each cell's mean. One with few values leans on its neighbours, and one with none is theirs."""
    near_total, near_count = (ndimage.gaussian_filter(each, 1.0) for each in (total, count))
    around = (near_total + 0.01 * total.sum() / count.sum()) / (near_count + 0.01)
    return (total + 10 * around) / (count + 10)


class Climate(NamedTuple):
    observed: np.ndarray
    """(rows, columns), as are the others."""
    p_wet: np.ndarray
    wet_mean: np.ndarray


def rain_sums(obs: Any, days: int) -> np.ndarray:
    """(3, rows, columns): the obs, the wet ones and their total, in the first `days`. All are checked."""
    sums = np.zeros((3, *obs.shape[1:]))
    for begin, block in blocks(obs, obs.shape[0]):
        check_amounts("obs", block, begin)
        block = block[: max(days - begin, 0)]
        sums += np.isfinite(block).sum(0), (block > 0).sum(0), np.nansum(block, 0)
    return sums


def climate(obs: Any, days: int) -> Climate:
    count, wet, total = rain_sums(obs, days)
    if not wet.any():
        raise ValueError("obs has no rain on any training day, so there is nothing to learn")
    return Climate(count > 0, _filled(wet, count), _filled(total, wet))
