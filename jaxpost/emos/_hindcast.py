"""Replay an archive: forecast each time from what was known when it was issued."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxpost._runtime import chunks
from jaxpost._runtime.devices import sharded
from jaxpost._runtime.progress import Progress, Report, reporting
from jaxpost._runtime.waiting import awaited
from jaxpost._status import Status, has_result, is_converged
from jaxpost.calibration._calendar import Calendar
from jaxpost.distributions import Distribution
from jaxpost.emos._estimate import guarded
from jaxpost.emos._fallback import stand_in
from jaxpost.emos._model import Model, forecast, linked_parameters
from jaxpost.emos._reasons import Explained
from jaxpost.emos._refits import replay
from jaxpost.emos._scheme import Scheme
from jaxpost.emos._schemes import get_scheme
from jaxpost.emos._series import as_series
from jaxpost.emos._standardise import Window
from jaxpost.families._design import Design
from jaxpost.families._registry import get_family

_ROWS_PER_CHUNK = 1 << 14
_FURTHEST_RATIO = 50  # of a parameter with a log link, to its values in training


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Hindcast:
    """A forecast for each row (..., t), and the fit behind it. The fields are as in `Fit`."""

    forecast: Distribution
    coef: Array
    se: Array
    """NaN for `Regularized`, which does not reach an optimum."""
    loglik: Array
    n: Array
    status: Array
    _parameters: dict[str, Array]
    _reasons: Array | None = None
    """(..., t, reasons), in the order of `reason_names`."""
    _design: Design = dataclasses.field(metadata={"static": True})

    @property
    def names(self) -> tuple[str, ...]:
        """The name of each coefficient, as in `Fit.names`."""
        return self._design.names

    @property
    def converged(self) -> Array:
        return is_converged(self.status)


def _look_up(design: Design, chunk: Any, fits: Explained) -> Any:
    index, *rest = chunk

    def take(leaf: Array) -> Array:
        filler = np.nan if jnp.issubdtype(leaf.dtype, jnp.floating) else 0
        return (
            jnp.pad(leaf, [(0, len(leaf) == 0)] + [(0, 0)] * (leaf.ndim - 1))
            .at[index]
            .get(mode="fill", fill_value=filler)
        )

    return jax.tree.map(take, fits), *rest


def _forecast_chunk(design: Design, chunk: Any) -> Hindcast:
    (fits, lines), rows, has_time, wanted = chunk
    regressors = list(design.regressors(rows.mean, rows.spread))
    complete = functools.reduce(jnp.logical_and, map(jnp.isfinite, regressors), has_time)
    status = jnp.where(complete, fits.status, Status.MISSING_INPUT)
    status = jnp.where(has_time & ~wanted, Status.BEFORE_START, status).astype(jnp.int32)
    coef = jnp.where(wanted & has_result(status), fits.coef.T, jnp.nan)
    held = jnp.zeros_like(complete)
    for position, k in enumerate(guarded(design)):
        nearest = jnp.clip(regressors[k], *fits.ranges[:, position].T)
        runs_away = jnp.abs(coef[2 * k + 1] * (regressors[k] - nearest)) > np.log(_FURTHEST_RATIO)
        regressors[k], held = jnp.where(runs_away, nearest, regressors[k]), held | runs_away
    inputs = rows.inputs(design) if design.predictors else None
    fitted, known = linked_parameters(design, coef, regressors, inputs)
    linked, stands_in = stand_in(design, coef, status, fits.experience, rows, fitted)
    reasons = None
    if lines is not None:
        # No input adds to a raw forecast that stands in. An exact fit keeps its centre, and so its reasons.
        is_replaced = stands_in & (linked[0] != fitted[0])
        reasons = jnp.where(is_replaced[:, None], 0, lines.at(regressors[0]))
    is_flagged = (held & is_converged(status)) | (stands_in & (status <= Status.NOT_CONVERGED))
    status = jnp.where(is_flagged, Status.EXTRAPOLATED, status).astype(jnp.int32)
    distribution, parameters = forecast(design, linked, known)
    zero = jnp.zeros_like(linked[0])
    as_intercepts = jnp.stack(
        [linked[k] if column is None else zero for _, k, column, _ in design.coefficients], -1
    )
    return Hindcast(
        forecast=distribution,
        _parameters=parameters,
        _reasons=reasons,
        _design=design,
        coef=jnp.where(wanted[:, None], jnp.where(stands_in[:, None], as_intercepts, fits.coef), jnp.nan),
        se=jnp.where((wanted & ~stands_in)[:, None], fits.se, jnp.nan),
        loglik=jnp.where(wanted, fits.loglik, jnp.nan),
        n=fits.n,
        status=status,
    )


def forecast_rows(model: Model, calendar: Calendar, series: Window, fits: Explained, index: Any) -> Hindcast:
    """Forecast each row from the estimate at its `index`."""
    shape = series.obs.shape
    index, has_time, wanted = (plan.reshape(shape) for plan in (index, calendar.has_time, calendar.wanted))
    return chunks.map_chunks(
        (_look_up, _forecast_chunk),
        model.design,
        (index, series._replace(obs=None, weight=None), has_time, wanted),
        shape=shape,
        size=chunks.power_of_two_below(_ROWS_PER_CHUNK // (1 + len(model.predictors) // 4)),
        shared=(chunks.padded(fits),),
    )


def _station_numbers(station: Any, shape: tuple[int, ...]) -> np.ndarray:
    if isinstance(station, jax.core.Tracer) or np.shape(station) not in (shape, shape[-1:]):
        raise ValueError(
            f"station must label the rows of obs {shape}, and cannot be traced; got {np.shape(station)}"
        )
    numbers = np.unique(np.ravel(station), return_inverse=True)[1]
    return np.broadcast_to(numbers.reshape(np.shape(station)), shape).ravel()


def replay_series(
    model: Model,
    scheme: Scheme,
    series: Window,
    time: Any,
    lead: Any,
    station: Any,
    start: Any,
    report: Report,
) -> Hindcast:
    shape = series.obs.shape
    if 0 in shape:
        raise ValueError(f"obs has no rows to forecast: its shape is {shape}")
    calendar, advance = Calendar(shape, time, lead, start), functools.partial(report, scheme._name)
    advance(0.0)
    follows = station is not None and scheme._follows_errors
    numbers = _station_numbers(station, shape)[calendar.order] if follows else None
    fits, index = replay(model, scheme, calendar, series.in_order(calendar.order), numbers, advance)
    return forecast_rows(model, calendar, series, fits, index)


@awaited
@sharded
def hindcast(
    obs: ArrayLike,
    mean: ArrayLike,
    spread: ArrayLike | None,
    time: Any,
    *,
    scheme: Scheme | str,
    lead: Any,
    family: Any = "normal",
    loss: str = "log",
    lower: float | None = None,
    upper: float | None = None,
    weights: ArrayLike | None = None,
    station: Any = None,
    start: Any = None,
    min_rows: int = 10,
    optimizer: Any = None,
    max_steps: int | None = None,
    progress: Progress = False,
    predictors: Any = None,
) -> Hindcast:
    """Forecast every row of the series (..., t), training only on obs known at its issue time.

    Args:
        time: the valid times as datetime64, (t,) or (..., t), in any order. They are rounded to
            whole minutes. Rows of a series that share a time share a fit, which pools stations.
        scheme: a scheme such as `Sliding(days=40)`, or its name in lower case.
        lead: a timedelta64, or an array of them that broadcasts against the batch (...).
        station: labels (t,) or (..., t) for pooled rows, so that `Adaptive` follows each station's errors.
        start: earlier rows train, and get no forecast.
        progress: True draws a bar on stderr. A function hears the scheme's name and the share that is
            done. Neither works inside a JAX transformation.

    Each row's `coef` give its forecast. Where a predictor is missing, or far outside its training
    range, its coefficient is 0 and the intercept holds what stands in for it. Where the raw forecast
    stands in for the whole fit, every slope is 0.

    The other arguments are those of `fit`. `time`, `lead` and `start` plan the windows on the
    host, so under `jit` close over them.
    """
    settings = Model(get_family(family, lower, upper), loss, min_rows, max_steps, optimizer)
    scheme, (model, series) = get_scheme(scheme), as_series(settings, obs, mean, spread, weights, predictors)
    with reporting(progress) as report:
        return replay_series(model, scheme, series, time, lead, station, start, report)
