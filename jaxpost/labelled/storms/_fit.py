"""Fit a model to past storms."""

import warnings
from collections.abc import Hashable, Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxpost import spatial, storms
from jaxpost._io.columns import Columns
from jaxpost._io.method import choose
from jaxpost._io.opening import Data
from jaxpost._io.source import listing
from jaxpost._io.storms.reading import Storms, read_storms
from jaxpost._runtime.progress import Progress, Report, reporting
from jaxpost._status import Status
from jaxpost.labelled.storms._model import Model, check_seed, fingerprint, heavy_rain

_FEWEST_STORMS = {"censored": 4, "gaussian": 3}
_TILE, _KM_PER_DEGREE = 500.0, 111.2  # km
_OTHER_UNITS = 15  # a ratio of heavy rain in the obs and in the forecasts; inches give 25


def _warn(archive: Storms, doubt: str) -> None:
    warnings.warn(f"{archive.table.source}: {doubt}", UserWarning, stacklevel=3)


def _tiles(coords: np.ndarray, distance: str) -> list[np.ndarray]:
    """The rows of each part of a field, cut into equal rectangles at least `_TILE` across."""
    if distance == "lonlat":
        east = (coords[:, 0] - coords[0, 0] + 180) % 360 * np.cos(np.radians(coords[:, 1].mean()))
        coords = _KM_PER_DEGREE * np.stack([east, coords[:, 1]], 1)
    extent = np.ptp(coords, axis=0) + 1e-6
    cells = np.floor((coords - coords.min(0)) / extent * np.maximum(extent // _TILE, 1))
    return [np.asarray(rows) for rows in pd.DataFrame(cells).groupby([0, 1]).indices.values()]


def _training_storms(archive: Storms, fewest: int) -> dict[str, np.ndarray]:
    """In the order of their names, so that the order of the rows changes nothing."""
    complete = ~np.isnan(archive.forecast + archive.obs)
    found = {name: rows for name, rows in sorted(archive.rows.items()) if complete[rows].any()}
    if lacking := [name for name in archive.rows if name not in found]:
        _warn(archive, f"no pixel has both a forecast and an obs in {listing(lacking)}, so that is left out.")
    found = {name: rows[~np.isnan(archive.forecast[rows])] for name, rows in found.items()}
    if len(found) >= fewest:
        return found
    tiles = {
        f"{name} part {number}": rows[part]
        for name, rows in found.items()
        for number, part in enumerate(_tiles(archive.coords[rows], archive.distance), 1)
    }
    have = f"the model needs {fewest} storms or more, and this holds {len(found)}."
    if len(tiles) < 2 * fewest:
        archive.table.fail(
            f"{have} Add storms, or name the {archive.table.noun} that tells them apart with --storm."
        )
    _warn(
        archive,
        f"{have} So {len(tiles)} parts, at least {_TILE:g} km across, stand in for storms. Parts of one day "
        "are more alike than storms are, so the forecasts may be too sure. Fit on more days if you can.",
    )
    return tiles


def _posterior(
    model: str, archive: Storms, past: list[np.ndarray], seed: int, report: Report
) -> storms.Posterior:
    obs, forecast, coords = (
        [each[rows] for rows in past] for each in (archive.obs, archive.forecast, archive.coords)
    )
    key, distance = jax.random.key(seed), archive.distance
    if model == "censored":
        return storms.fit_censored(key, obs, forecast, coords, distance=distance, progress=report)
    report("Fitting each storm", 0)
    fits = spatial.fit(list(map(storms.error_field, obs, forecast)), coords, distance=distance)
    report("Sampling the hierarchy", 0.7)
    return storms.fit(key, fits)


def fit(
    data: Data,
    *,
    model: str = "censored",
    storm: Hashable | Sequence[Hashable] | None = None,
    forecast: Hashable | None = None,
    obs: Hashable | None = None,
    coords: str | Sequence[Hashable] | None = None,
    missing: Any = (),
    encoding: str | None = None,
    sheet: str | None = None,
    seed: int = 0,
    progress: Progress = False,
) -> Model:
    """Learn from past storms how far the rain departs from its forecast. It is `jaxpost storms fit`.

    `jaxpost.storms.fit_censored` and `jaxpost.storms.fit` give the two models. The usual names of columns
    and variables are found without being given.

    Args:
        data: A DataFrame with a row for each pixel of each storm, a Dataset, or the paths of such files.
        model: `"censored"`, in which the ground may stay dry, or `"gaussian"`, that of Walsh et al. (2023).
        storm: The columns that tell the storms apart. In a Dataset, any further dimension does too.
        forecast: The forecast rain.
        obs: The observed rain, whose units the model takes.
        coords: The longitude and the latitude, or x and y in km.
        missing: Values that mean missing.
        encoding: That of a text file which is not Unicode.
        sheet: The table to read from a workbook that has several.
        seed: The same seed gives the same model.
        progress: True draws a bar. A function hears each task's name and the share that is done.

    Returns:
        The model, for `predict` and `jaxpost.save`.

    Raises:
        InputError: If the data cannot be used, as where too few storms have rain.
    """
    choose("--model", model, _FEWEST_STORMS)
    check_seed(seed)
    given = Columns(obs, forecast=forecast, by=storm, coords=coords, missing=missing, encoding=encoding)
    archive = read_storms(data, given, sheet)
    past, heavy = _training_storms(archive, _FEWEST_STORMS[model]), heavy_rain(archive.forecast)
    if abs(np.log(observed := heavy_rain(archive.obs)) - np.log(heavy)) > np.log(_OTHER_UNITS):
        _warn(
            archive,
            f"heavy rain is {observed:.3g} in the obs and {heavy:.3g} in the forecasts. Check the units.",
        )
    with jax.enable_x64(True), reporting(progress) as report:
        try:
            posterior = jax.device_get(_posterior(model, archive, list(past.values()), seed, report))
        except ValueError as error:
            # The arrays know a storm by its position alone.
            cause = str(error).partition(" These storms")[0]
            archive.table.fail(
                cause + " A storm needs rain at 1% of its pixels, and at ten or more." * ("too few" in cause)
            )
        report("Sampling the hierarchy", 1)
    if left_out := [name for name, counts in zip(past, posterior.included, strict=True) if not counts]:
        _warn(
            archive,
            f"there is too little rain to tell the range of {listing(left_out, 5)}. The rest give it.",
        )
    if posterior.status == Status.NOT_CONVERGED:
        _warn(archive, "the regression did not converge, so the model is its best attempt. Check the values.")
    fingerprints = tuple(
        fingerprint(archive.forecast[rows])
        for rows in archive.rows.values()
        if not np.isnan(archive.obs[rows]).all()
    )
    return Model(
        posterior, archive.columns, tuple(past), fingerprints, heavy, float(np.nanmax(archive.forecast))
    )
