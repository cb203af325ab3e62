"""Run a network over the whole grid at once, which leaves no seams, and over overlapping windows of days."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpost._numerics.arrays import as_array, float_dtype
from jaxpost._runtime.chunks import seal
from jaxpost._runtime.tracing import is_staged
from jaxpost._training.step import Weights
from jaxpost.downscaling import _folds
from jaxpost.downscaling._archive import GAP, read, window, with_steps
from jaxpost.downscaling._model import Model, standardise
from jaxpost.downscaling._network import Output, Shapes, Terrain, calibrated
from jaxpost.downscaling._weights import assemble


def shapes_of(steps: int, variables: int, terrain: tuple[Any, ...]) -> Shapes:
    along_y, along_x, static, _ = (np.shape(each) for each in terrain)
    return Shapes(steps, variables, static[2], static[0], static[1], (along_y[1], along_x[1]))


def _margin(days: int) -> int:
    return days // 4 if days > 3 else (days - 1) // 2


def windows(line: np.ndarray, days: int) -> np.ndarray:
    """(windows, days) rows. Each run of days has its own, so no other run changes its forecasts."""
    margin, runs = _margin(days), np.split(line, np.flatnonzero(line == GAP))
    runs = [run[run != GAP] for run in runs]
    return np.array(
        [window(run, begin - margin, days) for run in runs for begin in range(0, len(run), days - 2 * margin)]
    )


@jax.jit
def _middle(model: Model, coarse: Array) -> Output:
    """The days of one window that have context on both sides. Those with a field missing are NaN."""
    weights, terrain = jax.tree.map(
        lambda leaf: leaf.astype(coarse.dtype), (model.weights, Terrain(*model._terrain))
    )
    shapes = shapes_of(model.steps, coarse.shape[-1], terrain)
    anomaly, valid = standardise(coarse, model._normalisation)
    kept = slice(margin := _margin(len(coarse)), len(coarse) - margin)

    def run(own: Weights) -> Output:
        return assemble(model.architecture, shapes, own).everywhere(anomaly, valid, terrain, kept)

    stacked = {name: jnp.stack(weights[k :: len(model.names)]) for k, name in enumerate(model.names)}
    logit, wet_mean, dispersion, attention = seal(jax.lax.map(run, stacked))
    wet_mean, dispersion = (jnp.exp(jnp.log(each).mean(0)) for each in (wet_mean, dispersion))
    output = Output(logit.mean(0), wet_mean, dispersion, attention.mean(0))
    output = calibrated(output, jnp.asarray(model.calibration))
    return jax.tree.map(lambda leaf: jnp.where(valid[kept], leaf.T, jnp.nan).T, output)


def _kept(rows: np.ndarray) -> np.ndarray:
    margin = _margin(rows.shape[-1])
    return rows[..., margin : rows.shape[-1] - margin]


def stream(model: Model, coarse: Any, line: np.ndarray, dtype: Any) -> Iterator[tuple[np.ndarray, Output]]:
    """Rows of the archive, or `GAP`, and their output."""
    for rows in windows(line, model.architecture.days):
        yield _kept(rows), _middle(model, with_steps(read(coarse, rows, dtype)))


def stream_held_out(
    model: Model, coarse: Any, line: np.ndarray, dates: np.ndarray, dtype: Any
) -> Iterator[tuple[np.ndarray, Output]]:
    """As `stream`, but each day's output is that of the one network which left the day out."""
    folds, size = _folds.fold_of(dates, model.networks), len(model.names)
    every = windows(line, model.architecture.days)
    for fold in np.unique(folds):
        alone = dataclasses.replace(model, weights=model.weights[fold * size : (fold + 1) * size])
        wanted = np.where(folds[_kept(every)] == fold, _kept(every), GAP)
        for rows, own in zip(every, wanted, strict=True):
            if (own != GAP).any():
                yield own, _middle(alone, with_steps(read(coarse, rows, dtype)))


def held_out(model: Model, coarse: Any, line: np.ndarray, dates: np.ndarray) -> list[np.ndarray]:
    """The logit, the wet mean and the dispersion of every day."""
    dtype = float_dtype(np.zeros(0, coarse.dtype))
    result = np.empty((3, len(dates), len(model.grid.y), len(model.grid.x)), dtype)
    for rows, output in stream_held_out(model, coarse, line, dates, dtype):
        result[:, rows[rows != GAP]] = np.stack(output[:3])[:, rows != GAP]
    return list(result)


def outputs(model: Model, coarse: Any, line: np.ndarray, fields: tuple[str, ...]) -> list[Any]:
    """These fields of the output, for every day."""
    dtype = float_dtype(np.zeros(0, coarse.dtype))
    rows = windows(line, model.architecture.days)
    real = np.flatnonzero(_kept(rows) != GAP)
    if is_staged(model, coarse):
        coarse = as_array(coarse)
        whole = jnp.concatenate(
            [with_steps(jnp.asarray(coarse, dtype)), jnp.full_like(with_steps(coarse[:1]), jnp.nan, dtype)]
        )
        output = seal(jax.lax.map(jax.checkpoint(lambda own: _middle(model, whole[own])), rows))
        return [jnp.concatenate(getattr(output, name))[real] for name in fields]
    parts = [
        [np.asarray(getattr(output, name)) for name in fields]
        for _, output in stream(model, coarse, line, dtype)
    ]
    return [np.concatenate(part)[real] for part in zip(*parts, strict=True)]
