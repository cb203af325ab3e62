"""Train the network and forecast with it. Flax and Optax load on first use."""

import os
from pathlib import Path
from typing import Any

import jax
from jax import Array

from jaxpost._numerics.arrays import check_made_by, skip_missing
from jaxpost._numerics.solvers.first_order import check_solver
from jaxpost._runtime.devices import sharded
from jaxpost._runtime.progress import Progress
from jaxpost._runtime.waiting import awaited
from jaxpost.distributions import ZeroGamma
from jaxpost.downscaling import _archive
from jaxpost.downscaling._glm import GLM, predict_glm
from jaxpost.downscaling._grid import Grid
from jaxpost.downscaling._model import Model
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
) -> Model:
    """Train the JGNM of Huk, Adewoyin and Dutta on daily rain `obs` (days, rows, columns), in float32.

    `coarse` is (days, coarse rows, coarse columns, variables), or has the day's steps as a second axis.
    Both are read by slices, so they may be lazy. `time` (days,) may have gaps, which no sequence
    crosses. `static` (rows, columns, fields) adds to position and climate. An Optax `optimizer` takes
    the place of `training`'s AdamW. A run that is given the `checkpoint` of an interrupted one ends as that
    would have.
    """
    from jaxpost.downscaling._train import train

    check_solver(optimizer)
    obs, coarse, grid = _archive.checked_archive(obs, coarse, grid)
    line, path = _archive.timeline(time, obs.shape[0]), None if checkpoint is None else Path(checkpoint)
    settings = architecture or Architecture(), training or Training(), optimizer
    with jax.enable_x64(False):
        return train(key, obs, coarse, line, grid, static, *settings, path, progress)


def _outputs(model: Model, coarse: Any, time: Any, *fields: str) -> list[Any]:
    from jaxpost.downscaling._inference import outputs

    check_made_by("model", model, Model, "downscaling.fit")
    coarse = _archive.sliceable(coarse)
    _archive.check_coarse(coarse, model.grid)
    steps, variables = _archive.steps_a_day(coarse), len(model._normalisation.spread)
    if (steps, coarse.shape[-1]) != (model.steps, variables):
        raise ValueError(
            f"coarse must have {model.steps} steps a day of {variables} variables, as in training; "
            f"got {steps} of {coarse.shape[-1]}"
        )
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


@jax.jit
def _probability(logit: Array) -> Array:
    """Never quite certain, so that any obs has a finite log score."""
    return skip_missing(lambda logit: jax.nn.sigmoid(logit.clip(-15, 15)), logit)


@awaited
def attention(model: Model, coarse: Any, time: Any) -> Array:
    """(days, rows, columns, steps): the weight of each of the day's steps, as the mean over the heads."""
    return jax.device_put(_outputs(model, coarse, time, "attention")[0])
