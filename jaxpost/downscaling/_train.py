"""Train the networks on an archive, with checkpoints, and calibrate them on its last days."""

import dataclasses
import functools
import itertools
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxpost._runtime.devices import along_batch, batch_mesh
from jaxpost._runtime.progress import Progress, reporting
from jaxpost._runtime.threads import cores, in_callers_settings
from jaxpost._training.loop import Run, turns
from jaxpost._training.step import State, Weights
from jaxpost.downscaling import _archive, _checkpoint, _folds, _inference, _step
from jaxpost.downscaling._batches import batches_of
from jaxpost.downscaling._calibration import calibration
from jaxpost.downscaling._grid import Grid
from jaxpost.downscaling._model import Model, terrain
from jaxpost.downscaling._network import Output, Terrain
from jaxpost.downscaling._regrid import regridded
from jaxpost.downscaling._settings import Architecture, Training
from jaxpost.downscaling._step import Setup, first_state, train_step

SECONDS_BETWEEN_CHECKPOINTS = 60.0
_DAYS_OF_AN_EARLIER_MODEL = 1000  # what its climate counts for, so that one wet winter does not replace it


@functools.partial(jax.jit, static_argnums=2)
def _scores(output: Output, obs: jax.Array, crps_weight: float, terrain: Any) -> tuple[jax.Array, jax.Array]:
    obs = jax.numpy.where(jax.numpy.isnan(output.logit), np.nan, obs)
    return _step.losses(output, obs, crps_weight, Terrain(*terrain))


def _with_obs(obs: Any, outputs: Iterator[tuple[np.ndarray, Output]]) -> Iterator[tuple[Output, np.ndarray]]:
    for rows, output in outputs:
        yield output, _archive.read(obs, rows, np.float32)


def _validate(model: Model, obs: Any, coarse: Any, line: np.ndarray, crps_weight: float) -> float:
    pairs = _with_obs(obs, _inference.stream(model, coarse, line, np.float32))
    total, count = np.sum([_scores(*pair, crps_weight, model._terrain) for pair in pairs], 0, float)
    if not count:
        raise ValueError(
            "the validation days, the archive's last, have no obs. Leave them out, or set validation=0."
        )
    return total / count


def _calibrated(model: Model, obs: Any, coarse: Any, line: np.ndarray, dates: np.ndarray) -> Model:
    if model.cross_validated:
        outputs = _inference.stream_held_out(model, coarse, line, dates, np.float32)
    else:
        outputs = _inference.stream(model, coarse, line, np.float32)
    found = calibration(_with_obs(obs, outputs), len(line), obs.shape[1] * obs.shape[2])
    if model.cross_validated:  # one network's bias says little of their mean's, so only the spread is mended
        found[[0, 2]] = 0
    return dataclasses.replace(model, calibration=found)


def _carried_over(start: Model, states: list[State]) -> list[State]:
    """Each network goes on from one of the earlier model's, with a fresh optimiser."""
    size = len(start.names)
    earlier = [
        dict(zip(start.names, jax.device_put(start.weights[first : first + size]), strict=True))
        for first in range(0, len(start.weights), size)
    ]
    return [state._replace(weights=own, averaged=own) for state, own in zip(states, itertools.cycle(earlier))]


def _placer(size: int) -> Callable[[_step.Batch], _step.Batch]:
    """On a mesh, each device takes some of a step's patches, and the compiler sums their gradients."""
    mesh = batch_mesh()
    if mesh is None:
        return lambda batch: batch
    if size % mesh.size:
        raise ValueError(f"Training(batch={size}) must be a multiple of the mesh's {mesh.size} devices")
    return functools.partial(jax.device_put, device=jax.NamedSharding(mesh, along_batch(mesh)))


def train(
    key: jax.Array,
    obs: Any,
    coarse: Any,
    line: np.ndarray,
    dates: np.ndarray,
    grid: Grid,
    static: Any,
    start: Model | None,
    architecture: Architecture,
    training: Training,
    optimizer: Any,
    checkpoint: Path | None,
    progress: Progress,
) -> Model:
    days = obs.shape[0] - (0 if training.cross_validate else int(np.ceil(training.validation * obs.shape[0])))
    if days < architecture.days:
        raise ValueError(f"too few days: {days} are left to train on, and a sequence has {architecture.days}")
    early, late = np.split(line, [np.flatnonzero(line == days - 1)[0] + 1])
    climate = _archive.climate(obs, days)
    if start is None:
        normalisation, (parts, scaling) = _archive.normalisation(coarse, days), terrain(grid, climate, static)
    else:
        start = regridded(
            start, grid.y, grid.x, static, _archive.rain_sums(obs, days), _DAYS_OF_AN_EARLIER_MODEL
        )
        normalisation, parts, scaling = start._normalisation, start._terrain, start._scaling
    fields = Terrain(*parts)
    keys = jax.random.split(key, (training.networks, 3))  # for the order, the start and dropout
    seeds = [np.asarray(jax.random.bits(own[0], (4,), np.uint32)) for own in keys]
    lines = (
        _folds.timelines(line, dates, training.networks)
        if training.cross_validate
        else [early] * training.networks
    )
    batches = batches_of(obs, coarse, lines, climate.observed, fields, architecture, training.batch, seeds)
    per_epoch = batches[0].per_epoch
    steps = _archive.steps_a_day(coarse)
    shapes = _inference.shapes_of(steps, coarse.shape[-1], fields)
    setup = Setup(architecture, shapes, training, training.epochs * per_epoch, optimizer)

    states = [first_state(setup, own[1]) for own in keys]
    run = Run.of(states if start is None else _carried_over(start, states), training.epochs)
    if checkpoint is not None:
        last_days = [_archive.read(each, line[-architecture.days :], np.float32) for each in (obs, coarse)]
        earlier = None if start is None else start.weights
        identity = _checkpoint.fingerprint(
            setup, (seeds, lines, line, normalisation, fields, last_days, earlier)
        )
        run = _checkpoint.resume(checkpoint, identity, run)
    names, nothing = tuple(sorted(states[0].weights)), np.zeros(0)
    blank = Model(
        (),
        grid,
        nothing,
        nothing,
        np.zeros(4, np.float32),
        normalisation,
        tuple(fields),
        architecture,
        steps,
        names,
        scaling,
        training.cross_validate,
    )

    def model_of(networks: list[Weights]) -> Model:
        return dataclasses.replace(blank, weights=tuple(own[name] for own in networks for name in names))

    def validate(networks: list[Weights]) -> float:
        return _validate(model_of(networks), obs, coarse, late, training.crps_weight) if len(late) else np.nan

    constants, dropout = jax.device_put((normalisation, fields)), list(keys[:, 2])
    step, saved, place = int(run.states[0].step), time.monotonic(), _placer(training.batch)

    @in_callers_settings
    def advance_one(state: State, batch: _step.Batch, key: jax.Array) -> State:
        return jax.block_until_ready(train_step(setup, state, place(batch), *constants, key))

    # Two programs at once on a mesh could each wait for the other's devices.
    pool, patches = ThreadPoolExecutor(cores() if batch_mesh() is None else 1), [own[step] for own in batches]

    def advance(states: list[State], step: int) -> list[State]:
        running = pool.map(advance_one, states, list(patches), dropout)
        patches[:] = [own[step + 1] for own in batches]  # read while the step runs
        return list(running)

    with pool, reporting(progress) as report:
        task, later = "Training", turns(run, advance, validate, training.patience, per_epoch, step)
        report(task, step / setup.total_steps)
        for step, run in later:
            epoch, within = divmod(step, per_epoch)
            if not within:
                task = f"Epoch {epoch}: loss {run.losses[int(len(late) > 0), epoch - 1]:.4f}"
            if checkpoint is not None and (
                not within or time.monotonic() - saved > SECONDS_BETWEEN_CHECKPOINTS
            ):
                _checkpoint.write(checkpoint, identity, run)
                saved = time.monotonic()
            report(task, step / setup.total_steps)
    losses = run.losses[:, ~np.isnan(run.losses[0])]
    model = model_of(jax.device_put(jax.device_get(run.best)))
    unseen = line if training.cross_validate else late
    model = _calibrated(model, obs, coarse, unseen, dates) if training.calibrate and len(unseen) else model
    return dataclasses.replace(model, training_loss=losses[0], validation_loss=losses[1])
