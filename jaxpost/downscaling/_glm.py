"""The JGLM baseline: a zero-gamma regression in each cell, all fitted in batches."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpost import additive
from jaxpost._numerics.arrays import check_amounts, check_count, float_dtype
from jaxpost._runtime.devices import sharded
from jaxpost._runtime.records import saved_as
from jaxpost._runtime.tracing import host_or_traced
from jaxpost._runtime.waiting import awaited
from jaxpost.distributions import ZeroGamma
from jaxpost.downscaling import _archive
from jaxpost.downscaling._grid import Axis, Grid, axes


@saved_as("downscaling.GLM")
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class GLM:
    fits: additive.Fit
    """(rows, columns) regressions."""
    grid: Grid
    context: int = dataclasses.field(metadata={"static": True})
    variables: int = dataclasses.field(metadata={"static": True})

    @property
    def status(self) -> Array:
        return self.fits.status

    @property
    def converged(self) -> Array:
        return self.fits.converged


def _values(values: Any) -> Any:
    if isinstance(values, jax.core.Tracer):
        return values
    return _archive.read(values, np.arange(values.shape[0]), float_dtype(np.zeros(0, values.dtype)))


def _days_around(coarse: Any, time: Any, context: int) -> dict[int, Any]:
    """The daily mean fields at each offset. At the end of a run of days, the last stands in for the next."""
    line, daily = _archive.timeline(time, coarse.shape[0]), _archive.with_steps(_values(coarse)).mean(1)
    gaps = np.flatnonzero(np.pad(line, 1, constant_values=_archive.GAP) == _archive.GAP) - 1
    places = np.flatnonzero(line != _archive.GAP)
    run = np.searchsorted(gaps, places)
    offsets = range(-context, context + 1)
    return {
        offset: daily[line[np.clip(places + offset, gaps[run - 1] + 1, gaps[run] - 1)]] for offset in offsets
    }


def _stencil(axis: Axis) -> tuple[np.ndarray, np.ndarray | None]:
    """Weights for the value at each fine coordinate, and for the change across one coarse cell round it."""
    fine, coarse, period = axis
    if len(coarse) == 1:
        return axis.weights(fine), None
    half = np.abs(np.diff(coarse)).mean() / 2
    middle = fine if period else np.clip(fine, coarse.min() + half, coarse.max() - half)
    return axis.weights(fine), axis.weights(middle + half) - axis.weights(middle - half)


def _predictors(days: dict[int, Any], grid: Grid, row: int) -> dict[str, Any]:
    """(columns, days) for one row of cells: each variable, and its slopes along y and x."""
    rows, columns = axes(grid)
    (at_y, along_y), (at_x, along_x) = _stencil(rows._replace(fine=rows.fine[[row]])), _stencil(columns)
    predictors: dict[str, Any] = {}
    for name, y, x in (("value", at_y, at_x), ("y", along_y, at_x), ("x", at_y, along_x)):
        if y is None or x is None:
            continue
        for offset, fields in days.items():
            xp = host_or_traced(fields)
            # Only the points that have weight may make a cell's predictor missing.
            near, weights = fields[:, y[0] != 0], (y[0, y[0] != 0, None] * x[:, None]).astype(fields.dtype)
            values = xp.tensordot(weights, xp.where(xp.isfinite(near), near, 0), ((1, 2), (1, 2)))
            values = xp.where(
                xp.tensordot(abs(weights), 1 - xp.isfinite(near), ((1, 2), (1, 2))) > 0, np.nan, values
            )
            predictors |= {
                f"{name}_{variable}_{offset}": values[..., variable] for variable in range(values.shape[-1])
            }
    return predictors


def _stacked(rows: list[Any], axis: int) -> Any:
    return jax.tree.map(lambda *leaves: host_or_traced(leaves).stack(leaves, axis), *rows)


@awaited
@sharded
def fit_glm(
    obs: Any,
    coarse: Any,
    time: Any,
    grid: Grid,
    *,
    context: int = 1,
    optimizer: Any = None,
    max_steps: int | None = None,
) -> GLM:
    """The paper's JGLM, with the arguments of `fit`. It holds the archive in memory.

    A cell's predictors are each coarse variable and its two slopes there, on the day and on `context`
    days either side. The dispersion uses the day's own values alone. `optimizer` and `max_steps` are
    as in `emos.fit`.
    """
    check_count("context", context, minimum=0)
    obs, coarse, grid = _archive.checked_archive(obs, coarse, grid)
    days, obs, rows = _days_around(coarse, time, context), _values(obs), []
    check_amounts("obs", obs)
    for row in range(len(grid.y)):  # all cells' predictors at once would be many times the archive
        data = _predictors(days, grid, row)
        every = [additive.linear(name) for name in data]
        own = [additive.linear(name) for name in data if name.startswith("value") and name.endswith("_0")]
        terms = {"p_wet": every, "wet_mean": every, "dispersion": own}
        solver = {"min_rows": 3 * len(every), "optimizer": optimizer, "max_steps": max_steps}
        rows.append(additive.fit(obs[:, row].T, data, terms, "zero_gamma", **solver))
    return GLM(jax.device_put(_stacked(rows, 0)), grid, context, coarse.shape[-1])


def predict_glm(model: GLM, coarse: Any, time: Any) -> ZeroGamma:
    if coarse.shape[-1] != model.variables:
        raise ValueError(
            f"coarse must have {model.variables} variables, as in training; got {coarse.shape[-1]}"
        )
    days, fits = _days_around(coarse, time, model.context), jax.tree.map(jnp.asarray, model.fits)
    rows = [
        additive.predict(
            jax.tree.map(lambda leaf, row=row: leaf[row], fits), _predictors(days, model.grid, row)
        )
        for row in range(len(model.grid.y))
    ]
    return jax.tree.map(lambda leaf: jax.device_put(leaf.T), _stacked(rows, 1))
