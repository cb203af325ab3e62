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
from jaxpost._runtime.progress import Progress, reporting
from jaxpost._runtime.waiting import awaited
from jaxpost._status import Status, has_result, is_converged
from jaxpost.distributions._base import Distribution
from jaxpost.distributions._families import Family, get_family
from jaxpost.emos._calendar import Calendar
from jaxpost.emos._estimate import Estimate
from jaxpost.emos._fit import as_series
from jaxpost.emos._model import Model, forecast
from jaxpost.emos._refits import fit_seasonal
from jaxpost.emos._regularized import fit_regularized
from jaxpost.emos._schemes import Regularized, Scheme, Seasonal, get_scheme, scheme_name
from jaxpost.emos._standardise import Window
from jaxpost.emos._windows import fit_windows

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

    @property
    def converged(self) -> Array:
        return is_converged(self.status)


def _look_up(family: Family, chunk: Any, fits: Estimate) -> Any:
    index, *rest = chunk

    def take(leaf: Array) -> Array:
        filler = np.nan if jnp.issubdtype(leaf.dtype, jnp.floating) else 0
        return (
            jnp.pad(leaf, [(0, len(leaf) == 0)] + [(0, 0)] * (leaf.ndim - 1))
            .at[index]
            .get(mode="fill", fill_value=filler)
        )

    return jax.tree.map(take, fits), *rest


def _forecast_chunk(family: Family, chunk: Any) -> Hindcast:
    fits, mean, spread, has_time, wanted = chunk
    regressors = list(family.regressors(mean, spread))
    complete = functools.reduce(jnp.logical_and, map(jnp.isfinite, regressors), has_time)
    status = jnp.where(complete, fits.status, Status.MISSING_INPUT)
    status = jnp.where(has_time & ~wanted, Status.BEFORE_START, status).astype(jnp.int32)
    coef = jnp.where(wanted & has_result(status), fits.coef.T, jnp.nan)
    for k in range(1, len(regressors)):
        nearest = jnp.clip(regressors[k], *fits.ranges[:, k - 1].T)
        runs_away = jnp.abs(coef[2 * k + 1] * (regressors[k] - nearest)) > np.log(_FURTHEST_RATIO)
        status = jnp.where(runs_away & is_converged(status), Status.EXTRAPOLATED, status).astype(jnp.int32)
        regressors[k] = jnp.where(runs_away, nearest, regressors[k])
    return Hindcast(
        forecast=forecast(family, coef, regressors),
        coef=jnp.where(wanted[:, None], fits.coef, jnp.nan),
        se=jnp.where(wanted[:, None], fits.se, jnp.nan),
        loglik=jnp.where(wanted, fits.loglik, jnp.nan),
        n=fits.n,
        status=status,
    )


def forecast_rows(family: Family, calendar: Calendar, series: Window, fits: Estimate, index: Any) -> Hindcast:
    """Forecast each row from the estimate at its `index`."""
    shape = series.obs.shape
    index, has_time, wanted = (plan.reshape(shape) for plan in (index, calendar.has_time, calendar.wanted))
    return chunks.map_chunks(
        (_look_up, _forecast_chunk),
        family,
        (index, series.mean, series.spread, has_time, wanted),
        shape=shape,
        size=_ROWS_PER_CHUNK,
        shared=(chunks.padded(fits),),
    )


def _station_numbers(station: Any, shape: tuple[int, ...]) -> np.ndarray:
    if isinstance(station, jax.core.Tracer) or np.shape(station) not in (shape, shape[-1:]):
        raise ValueError(
            f"station must label the rows of obs {shape}, and cannot be traced; got {np.shape(station)}"
        )
    numbers = np.unique(np.ravel(station), return_inverse=True)[1]
    return np.broadcast_to(numbers.reshape(np.shape(station)), shape).ravel()


@awaited
@sharded
def hindcast(
    obs: ArrayLike,
    mean: ArrayLike,
    spread: ArrayLike,
    time: Any,
    *,
    scheme: Scheme | str,
    lead: Any,
    family: str = "normal",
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

    The other arguments are those of `fit`. `time`, `lead` and `start` plan the windows on the
    host, so under `jit` close over them.
    """
    model, scheme = (
        Model(get_family(family, lower, upper), loss, min_rows, max_steps, optimizer),
        get_scheme(scheme),
    )
    series = as_series(obs, mean, spread, weights)
    shape = series.obs.shape
    if 0 in shape:
        raise ValueError(f"obs has no rows to forecast: its shape is {shape}")
    calendar = Calendar(shape, time, lead, start)
    rows = Window(*(values.reshape(-1)[calendar.order] for values in series))
    with reporting(progress) as report:
        advance = functools.partial(report, scheme_name(scheme))
        advance(0.0)
        if isinstance(scheme, Seasonal):
            numbers = None if station is None else _station_numbers(station, shape)[calendar.order]
            fits, index = fit_seasonal(model, scheme, calendar, rows, numbers, advance)
        elif isinstance(scheme, Regularized):
            fits, index = fit_regularized(model, scheme, calendar, rows, advance), calendar.fit_of_row
        else:
            fits, index = fit_windows(model, scheme, calendar, rows, advance), calendar.fit_of_row
    return forecast_rows(model.family, calendar, series, fits, index)
