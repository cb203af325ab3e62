"""Train the network and forecast with it. Flax and Optax load on first use."""

import os
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxpost._numerics.arrays import as_array, check_made_by, skip_missing
from jaxpost._numerics.solvers.first_order import check_solver
from jaxpost._runtime.devices import sharded
from jaxpost._runtime.progress import Progress
from jaxpost._runtime.waiting import awaited
from jaxpost.distributions import ZeroGamma
from jaxpost.downscaling import _archive
from jaxpost.downscaling._glm import GLM, predict_glm
from jaxpost.downscaling._grid import Grid
from jaxpost.downscaling._model import Model
from jaxpost.downscaling._regrid import regridded
from jaxpost.downscaling._settings import Architecture, Training


@awaited
@sharded
def fit(
    key: Array,
    obs: Any,
    coarse: Any,
    time: Any,
    grid: Grid,
    *,
    static: Any = None,
    architecture: Architecture | None = None,
    training: Training | None = None,
    optimizer: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: Progress = False,
    start: Model | None = None,
) -> Model:
    """Train the JGNM of Huk, Adewoyin and Dutta on daily rain `obs` (days, rows, columns), in float32.

    `coarse` is (days, coarse rows, coarse columns, variables), or has the day's steps as a second axis.
    Both are read by slices, so they may be lazy. `time` (days,) may have gaps, which no sequence
    crosses. `static` (rows, columns, fields) adds to position and climate. An Optax `optimizer` takes
    the place of `training`'s AdamW. A run that is given the `checkpoint` of an interrupted one ends as that
    would have. With `start`, training goes on from that model's weights, on any fine grid. Its
    architecture, its coarse grid and its scaling of the inputs stay.
    """
    from jaxpost.downscaling._train import train

    check_solver(optimizer)
    obs, coarse, grid = _archive.checked_archive(obs, coarse, grid)
    line, path = _archive.timeline(time, obs.shape[0]), None if checkpoint is None else Path(checkpoint)
    if start is not None:
        _check_start(start, coarse, grid, architecture)
        architecture = start.architecture
    settings = architecture or Architecture(), training or Training(), optimizer
    with jax.enable_x64(False):
        dates = np.asarray(as_array(time))
        return train(key, obs, coarse, line, dates, grid, static, start, *settings, path, progress)


def _check_start(start: Model, coarse: Any, grid: Grid, architecture: Architecture | None) -> None:
    check_made_by("start", start, Model, "downscaling.fit")
    if architecture not in (None, start.architecture):
        raise ValueError(f"architecture must be that of start, {start.architecture}, or be left out")
    for ours, theirs in zip(grid[2:], start.grid[2:], strict=True):
        if ours.shape != theirs.shape or not np.allclose(ours, theirs, atol=1e-4):
            raise ValueError("grid must have the coarse_y and coarse_x of start.grid")
    _checked_coarse(start, coarse)


def regrid(model: Model, y: Any, x: Any, *, static: Any = None, obs: Any = None) -> Model:
    """The model for another fine grid, within the same coarse one.

    Each new cell takes the climate of the old cells round it, by bilinear interpolation. A network that
    upsamples last suits any spacing. One that upsamples first convolves cells, so keep its spacing.

    Args:
        model: From `fit`.
        y: The new grid's rows, of shape (rows,), in the units of `model.grid`.
        x: Its columns, of shape (columns,).
        static: Its static fields, of shape (rows, columns, fields), if the model was trained with any.
        obs: Any past rain on it, of shape (days, rows, columns), to refine the climate. NaN means missing.

    Returns:
        A model that `predict` takes, with the same coarse fields as before.

    Raises:
        ValueError: If the grid lies outside the coarse one, or `static` differs from that in training.
    """
    check_made_by("model", model, Model, "downscaling.fit")
    if obs is None:
        return regridded(model, y, x, static)
    if tuple((obs := _archive.sliceable(obs)).shape[1:]) != (len(y), len(x)):
        raise ValueError(f"obs must be (days, {len(y)}, {len(x)}); got {tuple(obs.shape)}")
    return regridded(model, y, x, static, _archive.rain_sums(obs, obs.shape[0]))


def _checked_coarse(model: Model, coarse: Any) -> Any:
    check_made_by("model", model, Model, "downscaling.fit")
    coarse = _archive.sliceable(coarse)
    _archive.check_coarse(coarse, model.grid)
    steps, variables = _archive.steps_a_day(coarse), len(model._normalisation.spread)
    if (steps, coarse.shape[-1]) != (model.steps, variables):
        raise ValueError(
            f"coarse must have {model.steps} steps a day of {variables} variables, as in training; "
            f"got {steps} of {coarse.shape[-1]}"
        )
    return coarse


def _outputs(model: Model, coarse: Any, time: Any, *fields: str) -> list[Any]:
    from jaxpost.downscaling._inference import outputs

    coarse = _checked_coarse(model, coarse)
    return outputs(model, coarse, _archive.timeline(time, coarse.shape[0]), fields)


@awaited
def predict(model: Model | GLM, coarse: Any, time: Any) -> ZeroGamma:
    """A forecast (days, rows, columns) of the network or the GLM.

    The network forecasts every cell, also those that had no obs to train on. A day draws on the
    days round it. One that lacks a whole coarse field is NaN, and counts as a gap.
    """
    if isinstance(model, GLM):
        _archive.check_coarse(coarse := _archive.sliceable(coarse), model.grid)
        return predict_glm(model, coarse, time)
    logit, wet_mean, dispersion = jax.device_put(
        _outputs(model, coarse, time, "logit", "wet_mean", "dispersion")
    )
    return ZeroGamma(_probability(logit), wet_mean, dispersion)


@awaited
def predict_held_out(model: Model, coarse: Any, time: Any) -> ZeroGamma:
    """Forecasts for days of training, each from the one network that left the day out.

    Their errors are as large as on new days, so a copula can be fitted to them. It cannot be traced.

    Args:
        model: From `fit`, with `Training(cross_validate=True)`.
        coarse: The coarse fields, as for `fit`.
        time: Their dates, of shape (days,).

    Returns:
        A distribution of shape (days, rows, columns).

    Raises:
        ValueError: If the model was not cross-validated.
    """
    from jaxpost.downscaling._inference import held_out

    coarse = _checked_coarse(model, coarse)
    if not model.cross_validated:
        raise ValueError("the model's networks all trained on the same days. Fit with cross_validate=True.")
    line = _archive.timeline(time, coarse.shape[0])
    logit, wet_mean, dispersion = jax.device_put(held_out(model, coarse, line, np.asarray(as_array(time))))
    return ZeroGamma(_probability(logit), wet_mean, dispersion)


@jax.jit
def _probability(logit: Array) -> Array:
    """Never quite certain, so that any obs has a finite log score."""
    return skip_missing(lambda logit: jax.nn.sigmoid(logit.clip(-15, 15)), logit)


@awaited
def attention(model: Model, coarse: Any, time: Any) -> Array:
    """(days, rows, columns, steps): the weight of each of the day's steps, as the mean over the heads."""
    return jax.device_put(_outputs(model, coarse, time, "attention")[0])
