"""Train the networks and the copula on an archive of coarse fields and fine rain."""

import contextlib
import dataclasses
import hashlib
import logging
import os
from collections.abc import Hashable, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxpost import downscaling
from jaxpost._io.downscaling.roles import Inputs
from jaxpost._io.opening import Data
from jaxpost._io.output import writing
from jaxpost._io.source import InputError, listing
from jaxpost._runtime.progress import Progress, reporting
from jaxpost.labelled.downscale import _inputs
from jaxpost.labelled.downscale._archive import Archive, Contents, read_archive
from jaxpost.labelled.downscale._dependence import fit_dependence
from jaxpost.labelled.downscale._model import Model, checked_model

# These were chosen by cross-validation: see `python -m benchmarks.iberia folds`.
ARCHITECTURE = downscaling.Architecture(upsample="last", patch=10)
TRAINING = downscaling.Training(
    epochs=60, batch=4, averaging=0.99, networks=8, cross_validate=True, offsets=0.3
)
_EPOCHS_FROM_A_MODEL = 15
_FEWEST_DAYS = 30
_LOG = logging.getLogger("jaxpost")


def _training(epochs: Any, networks: Any, start: Model | None) -> downscaling.Training:
    settings: dict[str, Any] = {}
    if start is not None:
        settings = {"epochs": _EPOCHS_FROM_A_MODEL, "networks": start.network.networks}
    for name, value, least in (("epochs", epochs, 1), ("networks", networks, 2)):
        if value is not None:
            _inputs.check_whole(f"--{name}", value, least)
            settings[name] = int(value)
    return dataclasses.replace(TRAINING, **settings)


def _usable(source: str, archive: Archive, contents: Contents) -> tuple[np.ndarray, np.ndarray]:
    """The days that have obs and every coarse field, and the cells that have obs."""
    days, cells = np.zeros(len(archive.time), bool), np.zeros(contents.fine.shape, bool)
    for day, (obs, fields) in enumerate(zip(archive.obs.data, archive.coarse, strict=True)):
        days[day] = np.isfinite(obs).any() and _inputs.is_complete(fields)
        cells |= np.isfinite(obs)
    if days.sum() < _FEWEST_DAYS:
        raise InputError(
            f"{source}: {days.sum()} days up to {archive.time[-1]} have rain obs and every coarse field, and "
            f"training needs {_FEWEST_DAYS} or more. Give a longer archive."
        )
    _LOG.info(
        "%s: the rain is %r, in %s cells on %s days. The coarse fields are %s. The static ones are %s.",
        *(source, archive.obs.name, f"{cells.sum():,}", f"{days.sum():,}"),
        listing(contents.predictors.labels, 30),
        listing(["position", "climate", *contents.static.labels], 30),
    )
    return days, cells


def _checkpoint_in(folder: Path, archive: Archive, settings: Any, start: downscaling.Model | None) -> Path:
    """Its name stands for the data and the settings, so a run never finds another's."""
    digest = hashlib.sha256(repr(settings).encode())
    for array in jax.tree.leaves((archive, start)):
        digest.update(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data)
    with writing(folder):
        folder.mkdir(exist_ok=True)
    if (path := folder / f"{digest.hexdigest()[:20]}.checkpoint").exists():
        _LOG.info("Training resumes from the checkpoint in %s.", folder)
    return path


def fit(
    data: Data,
    *,
    until: Any = None,
    rain: Hashable | None = None,
    predictors: str | Sequence[Hashable] | None = None,
    static: str | Sequence[Hashable] | None = None,
    observations: "Data | None" = None,
    grid: "Data | None" = None,
    missing: float | str | Sequence[float | str] = (),
    epochs: int | None = None,
    networks: int | None = None,
    seed: int = 0,
    start_from: Model | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: Progress = False,
) -> Model:
    """Learn the daily rain in each fine cell from coarse weather fields, and how the cells vary together.

    Several JGNMs (Huk, Adewoyin and Dutta) take turns to leave out days, and their outputs are averaged. The
    censored Gaussian copula is fitted to the forecasts of the days that were left out.

    Args:
        data: A Dataset, or NetCDF or Zarr files. Its coarse fields are on (time, latitude, longitude), in
            any order, with one or several times a day. Each level of a variable is a field.
        until: The last day to train on.
        rain: The variable of daily rain. By default, the one on the finest grid.
        predictors: The coarse variables, by names or patterns. By default, all.
        static: The fine grid's variables with no time, such as height. By default all, and "none" for none.
        observations: The rain, if it is not in `data`.
        grid: The static fields, if they are not in `data`.
        missing: Further values that mean missing.
        epochs: Passes over the archive. By default 60, or 15 with `start_from`.
        networks: How many are averaged, 2 or more. By default 8, or as many as `start_from` has.
        seed: The same seed gives the same model.
        start_from: An earlier model, whose weights and inputs are taken over. The fine grid may differ.
        checkpoint: A folder that keeps the state of training. The same call resumes from it.
        progress: True draws a bar. A function hears the name of a task, and the share that is done.

    Returns:
        The model, for `predict` and `jaxpost.save`.

    Raises:
        InputError: If the data or a setting cannot be used.
    """
    last, start = _inputs.day_of(until, "--until"), None
    if start_from is not None:
        start = checked_model(start_from, "--start-from").network
        if predictors is not None or static is not None or networks not in (None, start.networks):
            raise InputError(
                "--start-from keeps that model's predictors, static fields and networks. Leave those out."
            )
    training = _training(epochs, networks, start_from)
    _inputs.check_whole("--seed", seed, 0)
    with contextlib.closing(Inputs.open(data, observations, grid, missing)) as inputs:
        archive, contents = read_archive(inputs, (rain, predictors, static), last, start_from, missing)
    days, cells = _usable(source := inputs.main.source, archive, contents)
    dates, span = archive.time[days], slice(days.argmax(), len(days) - days[::-1].argmax())
    archive = archive._replace(obs=archive.obs[span], coarse=archive.coarse[span], time=archive.time[span])
    path = None if checkpoint is None else _checkpoint_in(Path(checkpoint), archive, (training, seed), start)
    with reporting(progress) as report, _inputs.named_errors(source), jax.enable_x64(False):
        keys = jax.random.split(jax.random.key(seed))
        with contextlib.nullcontext() if path is None else writing(path):
            network = downscaling.fit(
                keys[0],
                archive.obs.data,
                *archive[1:4],
                static=archive.static,
                architecture=ARCHITECTURE if start is None else None,
                training=training,
                checkpoint=path,
                progress=report,
                start=start,
            )
        report("Fitting the copula", 0)
        copula, held_out = fit_dependence(keys[1], network, archive, cells, contents.fine.in_degrees)
        report("Fitting the copula", 1)
    stated = archive.obs.attrs
    return Model(
        network=jax.device_get(network),
        copula=jax.device_get(copula),
        held_out=held_out,
        _rain=str(archive.obs.name),
        _rain_attributes={
            key: str(stated[key]) for key in ("standard_name", "units", "cell_methods") if key in stated
        },
        _predictors=contents.predictors,
        _static=contents.static,
        _static_values=archive.static,
        _minutes=contents.minutes,
        _dims=(str(contents.fine.dims[0]), str(contents.fine.dims[1])),
        _in_degrees=contents.fine.in_degrees,
        _observed=cells,
        _days=dates if start_from is None else np.union1d(start_from._days, dates),
    )
