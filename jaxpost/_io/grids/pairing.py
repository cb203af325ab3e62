"""Obs on the forecasts' dimension of issue times: is each made at that time, or is it beside its forecast?

A merge of forecasts with one lead and of analyses gives the first. Nothing in such a file says which it is.
"""

import warnings
from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from jaxpost._io import vocabulary
from jaxpost._io.columns import Columns
from jaxpost._io.grids.source import Grid, read_block
from jaxpost._io.inference import OBS_BESIDE_FORECASTS
from jaxpost._io.values import looks_like_a_code, without_declared

_MOST_TIMES, _MOST_ALONG_A_DIMENSION, _FEWEST_TIMES = 400, 8, 10


def _sample(
    grid: Grid, columns: Columns, dim: Hashable, cells: Sequence[Hashable]
) -> tuple[np.ndarray, np.ndarray]:
    """The obs and the mean forecast at the last times, each as (times, some of the cells)."""
    where = {dim: slice(-_MOST_TIMES, None)} | {
        each: slice(None, None, -(-grid.dataset.sizes[each] // _MOST_ALONG_A_DIMENSION)) for each in cells
    }
    names = (columns.obs, columns.forecasts[0])
    found = []
    for variable in read_block(grid.source, {name: grid.variable(name) for name in names}, where).values():
        ordered = variable.transpose(dim, *cells, ...).to_numpy().astype(float)
        values = without_declared(ordered, columns.missing)
        values = np.where(looks_like_a_code(values), np.nan, values)
        values = values.reshape(len(values), int(np.prod(values.shape[1 : 1 + len(cells)])), -1)
        found.append(values.mean(2))
    return found[0], found[1]


def _closer(forecast: np.ndarray, beside: np.ndarray, later: np.ndarray) -> str | None:
    """Which obs follow the forecast far more closely than the others, if either do."""
    errors = np.stack([beside - forecast, later - forecast])
    known = np.isfinite(errors).all(0)
    if known.any(1).sum() < _FEWEST_TIMES:
        return None
    errors = np.where(known, errors, 0)
    bias = errors.sum(1, keepdims=True) / np.maximum(known.sum(0), 1)
    sizes = (np.abs(errors - bias) * known).sum(2)[:, known.any(1)]
    gain = sizes[0] - sizes[1]
    is_clear = abs(gain.mean()) > max(4 * gain.std() / np.sqrt(len(gain)), 0.1 * sizes.mean())
    return ("later" if gain.mean() > 0 else "beside") if is_clear else None


def obs_index_along_issue_times(
    grid: Grid, columns: Columns, valid: xr.Variable, cells: Sequence[Hashable]
) -> xr.Variable | None:
    """Where each forecast's obs is along their common dimension, or None if it stands beside it."""
    (dim,) = valid.dims
    is_ours = vocabulary.are_written(grid.names)
    if is_ours or grid.variable(dim).dtype.kind != "M" or not vocabulary.named(vocabulary.ANY_TIME, [dim]):
        return None
    own = pd.DatetimeIndex(grid.cells(dim))
    own = (own.tz_convert(None) if own.tz else own).round("min").as_unit("s")
    if (own == valid.to_numpy()).all():
        return None
    closer = None
    if own.is_unique and set(cells) <= set(grid.variable(columns.obs).dims):
        index = own.get_indexer(pd.DatetimeIndex(valid.to_numpy()))
        obs, forecast = _sample(grid, columns, dim, cells)
        within = index[-len(obs) :] - (len(own) - len(obs))
        later = np.where(within[:, None] >= 0, obs[np.maximum(within, 0)], np.nan)
        closer = _closer(forecast, obs, later)
    if closer == "later":
        doubt = (
            f"{dim!r} is the issue time, and the obs were evidently made at {dim!r}: each fits the forecast "
            "that is valid then far better than the forecast beside it. They are looked up by valid time. To "
            "leave no doubt, give them a time dimension of their own."
        )
        warnings.warn(f"{grid.source}: {doubt}", UserWarning, stacklevel=2)
        return valid.copy(data=index)
    if closer is None:
        warnings.warn(f"{grid.source}: {OBS_BESIDE_FORECASTS.format(dim)}", UserWarning, stacklevel=2)
    return None
