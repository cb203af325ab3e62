"""Check new coarse fields against a model, and move the model to the grid that is wanted."""

import contextlib
import logging
import warnings
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from jaxpost import downscaling
from jaxpost._io.columns import as_tuple
from jaxpost._io.downscaling import reading
from jaxpost._io.downscaling.fields import Field, Plane
from jaxpost._io.downscaling.roles import Inputs
from jaxpost._io.opening import Data
from jaxpost._runtime.progress import Progress
from jaxpost._status import Status
from jaxpost.labelled._forecasts import QUANTILES, Products
from jaxpost.labelled.downscale import _inputs
from jaxpost.labelled.downscale._blocks import Job
from jaxpost.labelled.downscale._layout import layout_of
from jaxpost.labelled.downscale._model import Model, checked_model
from jaxpost.labelled.downscale._prediction import Prediction

_DAYS_TO_TELL_THE_SEA = 30
_LOG = logging.getLogger("jaxpost")


def _trained(model: Model, plane: Plane) -> np.ndarray:
    """The cells that are the very ones which had obs in training."""
    rows, columns = plane.among(model._fine)
    return model._observed[np.ix_(rows, columns)] & (rows >= 0)[:, None] & (columns >= 0)


def _land(model: Model, plane: Plane, static: np.ndarray, rain: Sequence[np.ndarray]) -> np.ndarray:
    """The cells to forecast. A new grid's sea is where its obs, or else its static fields, are missing."""
    observed, days = np.zeros(plane.shape, bool), 0
    for day in (np.isfinite(day) for each in rain for day in each):
        observed, days = observed | day, days + day.any()
    if plane.is_part_of(model._fine):
        return observed | _trained(model, plane)
    return observed if days >= _DAYS_TO_TELL_THE_SEA else observed | np.isfinite(static).all(-1)


def _read_rain(
    model: Model, field: Field | None, plane: Plane, days: np.ndarray, missing: Any
) -> tuple[np.ndarray | None, np.ndarray | None]:
    """The rain of the days to forecast, and any before them in cells that the model does not know."""
    if field is None:
        return None, None
    if not plane.is_part_of(field.plane):
        _LOG.info(
            "%s: %r is on another grid than the forecasts, so they are not scored.",
            field.grid.source,
            field.name,
        )
        return None, None
    obs = reading.read_rain(field, model._units, days, plane, missing)
    own, trained = reading.days_of(field), _trained(model, plane)
    earlier = np.unique(own[own < days[0]])
    if not len(earlier) or (
        plane.is_part_of(model._fine) and all(np.isnan(day[~trained]).all() for day in obs)
    ):
        return obs, None
    past = reading.read_rain(field, model._units, earlier, plane, missing)
    past[:, trained] = np.nan
    if any(np.isfinite(day).any() for day in past):
        _LOG.info("%s: the rain before %s gives the new cells their climate.", field.grid.source, days[0])
    return obs, past


def _day_statuses(model: Model, source: str, days: np.ndarray, coarse: np.ndarray) -> np.ndarray:
    months, known = (each.astype("datetime64[M]").astype(int) % 12 for each in (days, model._days))
    is_new_season = np.abs((months[:, None] - np.unique(known) + 6) % 12 - 6).min(1) > 1
    if is_new_season.any():
        new = days[is_new_season]
        doubt = f"the model was not trained on the season of {len(new)} days, from {new[0]}."
        warnings.warn(f"{source}: {doubt}", UserWarning, stacklevel=2)
    checks = {
        Status.MISSING_INPUT: np.array([not _inputs.is_complete(day) for day in coarse]),
        Status.EXTRAPOLATED: model._predictors.strange_days(source, coarse) | is_new_season,
        Status.IN_SAMPLE: np.isin(days, model._days),
    }
    return np.select(list(checks.values()), list(checks)).astype(np.int8)


def predict(
    model: Model,
    data: Data,
    *,
    start: Any = None,
    until: Any = None,
    grid: "Data | None" = None,
    rain: Hashable | None = None,
    observations: "Data | None" = None,
    missing: float | str | Sequence[float | str] = (),
    quantiles: Sequence[float] = QUANTILES,
    thresholds: Sequence[float] = (),
    ensemble: int = 0,
    seed: int = 0,
    progress: Progress = False,
) -> Prediction:
    """Forecast the daily rain in each fine cell, and draw maps of it that vary as real rain does.

    The fine grid is that of `grid`, or else that of `data`, or else the model's own. It may be one that
    the model was not trained on, within its coarse fields.

    Args:
        model: From `fit` or `jaxpost.load`.
        data: A Dataset, or NetCDF or Zarr files, with the model's coarse fields. Any rain in it is scored.
        start: The first day to forecast (`--from`). On a new grid, earlier rain gives the cells' climate.
        until: The last day to forecast.
        grid: The fine grid to forecast on, with the static fields that the model was trained with.
        rain: The variable of observed rain, if its name is not that in training.
        observations: The observed rain, if it is not in `data`.
        missing: Further values that mean missing.
        quantiles: The levels of the quantiles to give.
        thresholds: Amounts, in the units of the rain in training, whose chance of being passed is given.
        ensemble: How many members to draw from the copula. Each is one map of a day.
        seed: The same seed gives the same members.
        progress: True draws a bar. A function hears the name of a task, and the share that is done.

    Returns:
        The prediction. It is computed when a result is first read or written.

    Raises:
        InputError: If the data or a setting cannot be used.
    """
    model, missing = checked_model(model, "model"), as_tuple(missing)
    products = Products(as_tuple(quantiles), as_tuple(thresholds), ensemble)
    first, last = _inputs.day_of(start, "--from"), _inputs.day_of(until, "--until")
    _inputs.check_whole("--seed", seed, 0)
    with contextlib.closing(Inputs.open(data, observations, grid, missing)) as inputs:
        source, predictors = inputs.main.source, inputs.known_predictors(model._predictors.labels)
        every, field = _inputs.days_of_all(predictors), inputs.known_rain(rain, model._rain)
        days = every[
            (every >= (every[0] if first is None else first))
            & (every <= (every[-1] if last is None else last))
        ]
        if not len(days):
            inputs.main.fail(
                f"its days, {every[0]} to {every[-1]}, lie outside --from and --until. Change those."
            )
        owner, plane = inputs.fine_plane(field, predictors) or (None, model._fine)
        _inputs.check_within((owner or inputs.main).source, plane, model._coarse)
        reach = np.timedelta64(model.network.architecture.days, "D")
        around = every[(every >= days[0] - reach) & (every <= days[-1] + reach)]
        coarse = _inputs.coarse_for(model, predictors, around, missing)
        static = _inputs.static_for(model, inputs, plane, missing)
        obs, past = _read_rain(model, field, plane, days, missing)
        layout = layout_of(model, products, predictors[0], days, owner, plane)
    land = _land(model, plane, static, [each for each in (obs, past) if each is not None])
    if not land.any():
        inputs.main.fail("every cell of the fine grid is masked, as at sea, so there is nothing to forecast.")
    with _inputs.named_errors(source):
        network = downscaling.regrid(model.network, plane.y, plane.x, static=static, obs=past)
    job = Job(
        model=model,
        network=network,
        coarse=coarse,
        coarse_days=around,
        days=days,
        obs=obs,
        land=land,
        is_new=~_trained(model, plane)[land],
        statuses=_day_statuses(model, source, days, coarse[np.searchsorted(around, days[0]) :][: len(days)]),
        products=products,
        seed=seed,
    )
    return Prediction(job, layout, [each.path for each in inputs.grids if each.path is not None], progress)
