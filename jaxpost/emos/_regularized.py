"""The `Regularized` scheme: a scan through time, a few descent steps at each forecast."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpost._numerics.arrays import check_count
from jaxpost._numerics.linalg import unrolled
from jaxpost._numerics.solvers import bfgs, first_order
from jaxpost._runtime import chunks
from jaxpost._runtime.records import saved_as
from jaxpost._runtime.tracing import host_or_traced
from jaxpost._status import Status, has_result, is_converged
from jaxpost.calibration._calendar import Calendar, counts_before
from jaxpost.emos._estimate import Estimate, chunk_size, log_likelihood, regressor_ranges
from jaxpost.emos._experience import summarise
from jaxpost.emos._model import Model, Rows
from jaxpost.emos._scheme import Scheme
from jaxpost.emos._standardise import Window, flag_exact, standardise
from jaxpost.emos._windows import gather, widest
from jaxpost.families._base import Response

_LOST = 1.0  # in log-likelihood a row, below that of least squares
_MOST_SERIES_PER_CHUNK = 32
_MOST_STEPS = 1000  # BFGS reaches the optimum of a few coefficients in tens


@saved_as("regularized")
@dataclasses.dataclass(frozen=True)
class Regularized(Scheme):
    """The rows of `Sliding`, but only `steps` BFGS iterations from the last forecast's coefficients.

    The first forecast takes `first_steps` iterations from (0, 1, 0.1, 1). So does one whose window
    has twice the rows that it had then, as in the first weeks of an archive. The terms of any further
    predictors are fitted to each window in full, and added to this path.
    """

    steps: int = 1
    first_steps: int = 10

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("steps", self.steps, maximum=_MOST_STEPS)
        check_count("first_steps", self.first_steps, maximum=_MOST_STEPS)

    def _path(
        self, model: Model, calendar: Calendar, rows: Window, progress: chunks.Advance | None
    ) -> Estimate:
        textbook = dataclasses.replace(model, predictors=())
        return _fit_path(textbook, self, calendar, rows._replace(predictors=None), progress)

    def _forecast_times(
        self, valid: np.ndarray, until: np.datetime64, step: np.timedelta64, start: np.datetime64 | None
    ) -> tuple[np.ndarray, np.ndarray]:
        if start is None:
            return super()._forecast_times(valid, until, step, start)
        # The forecasts already issued, whose valid time is still to come, took their steps too.
        pending = until + step * np.arange(1, (valid.max() - until) // step)
        pending = np.where(pending < valid, pending, np.datetime64("NaT", "m"))
        return np.minimum(valid[:, 0], start), np.hstack([pending, valid])


class _State(NamedTuple):
    coef: Array
    """For obs and mean less the origin: the first window's mean, so that kelvin and Celsius step alike."""
    origin: Array
    rows_at_start: Array


def _descend(model: Model, steps: int, coef: Array, rows: Rows) -> Array:
    if model.optimizer is None:
        return bfgs.take_steps(model.objective, coef, rows, steps=steps)
    return first_order.take_steps(model.objective, coef, rows, steps=steps, optimizer=model.optimizer)


def _first_guess(model: Model, least_squares: Array) -> Array:
    usual, pairs = model.family._usual_coefficients, zip(model.design.names, least_squares, strict=True)
    return jnp.stack([jnp.full_like(each, usual[name]) if name in usual else each for name, each in pairs])


def _shift(coef: Array, origin: Array) -> Array:
    """The coefficients for obs and mean that are `origin` higher."""
    return coef.at[0].add(origin * (1 - coef[1]))


def _advance(
    model: Model, scheme: Regularized, state: _State, window: Window, issued: Array
) -> tuple[_State, Estimate]:
    problem = standardise(model, window)
    raw, moves = problem.raw, issued & is_converged(problem.status)
    restarts = moves & (problem.n >= 2 * state.rows_at_start)
    origin, rows = state.origin, raw
    rough = problem.offset + unrolled.apply(problem.basis, problem.start)
    if model.family.location_scale and model.family.bounding is None:
        origin = jnp.where(restarts, (raw.share * raw.regressors[0]).sum(0), origin)
        obs, mean = (
            jnp.where(raw.share > 0, values - origin, 0) for values in (raw.response.y, raw.regressors[0])
        )
        rows = raw._replace(
            response=Response(obs).in_frame(model.loss, origin), regressors=(mean, *raw.regressors[1:])
        )
    rows = jax.tree.map(lambda leaf: jnp.where(moves, leaf, lax.stop_gradient(leaf)), rows)

    def descend(steps: int, coef: Array, wanted: Array) -> Array:
        return jnp.where(wanted, _descend(model, steps, coef, rows), coef)

    coef = lax.cond(
        restarts.any(),
        lambda: descend(
            scheme.first_steps, jnp.where(restarts, _first_guess(model, rough), state.coef), restarts
        ),
        lambda: state.coef,
    )
    coef = descend(scheme.steps, coef, moves & ~restarts)

    # Units far from those of temperature can leave a few steps nowhere near the data.
    loglik, rough_loglik = (log_likelihood(model, problem, each) for each in (_shift(coef, origin), rough))
    lost = moves & ~(loglik > rough_loglik - _LOST * problem.total_weight)
    coef = jnp.where(lost, _shift(rough, -origin), coef)
    state = _State(coef, origin, jnp.where(restarts, problem.n, state.rows_at_start))

    # Until a window has something to learn from, the first guess may be in the wrong units.
    guessing, usable = state.rows_at_start == 0, has_result(problem.status)
    return state, Estimate(
        coef=jnp.where(usable, jnp.where(guessing, rough, _shift(coef, origin)), jnp.nan).T,
        se=jnp.full_like(coef.T, jnp.nan),
        loglik=jnp.where(usable, jnp.where(lost | guessing, rough_loglik, loglik), jnp.nan),
        n=problem.n,
        ranges=regressor_ranges(model.design, raw.regressors, raw.share > 0),
        experience=summarise(model.family, window, raw.share > 0),
        status=flag_exact(model, window, jnp.where(is_converged(problem.status), Status.OK, problem.status)),
    )


def _scan_chunk(settings: tuple[Model, Regularized, int], chunk: Any) -> Estimate:
    model, scheme, width = settings
    series, starts, lengths, issued = chunk
    size, length = series.obs.shape
    rows = jax.tree.map(jnp.ravel, series)
    starts = starts + length * jnp.arange(size, dtype=jnp.int32)[:, None, None]

    @functools.partial(jax.checkpoint, prevent_cse=False)
    def step(state: _State, plan: tuple[Array, Array, Array]) -> tuple[_State, Estimate]:
        return _advance(model, scheme, state, gather(rows, plan[0], plan[1], width), plan[2])

    zero = jnp.zeros(size, rows.obs.dtype)
    first = _State(
        _first_guess(model, jnp.stack([zero] * len(model.design.names))), zero, jnp.zeros(size, jnp.int32)
    )
    _, path = lax.scan(step, first, tuple(plan.swapaxes(0, 1) for plan in (starts, lengths, issued)))
    return jax.tree.map(lambda leaf: leaf.swapaxes(0, 1), chunks.seal(path))


def _fit_path(
    model: Model, scheme: Regularized, calendar: Calendar, rows: Window, progress: chunks.Advance | None
) -> Estimate:
    """One estimate for each of the calendar's fits. `rows` are flat, and in its order."""
    count, length, owner = calendar.series_count, calendar.length, calendar.fit_series
    turn = np.arange(len(owner)) - np.searchsorted(owner, owner)
    turns = chunks.round_up(int(turn.max(initial=0)) + 1)

    def by_series(values: np.ndarray) -> np.ndarray:
        table = np.zeros((count, turns, *values.shape[1:]), np.int32)
        table[owner, turn] = values
        return table

    starts, lengths = calendar.slices(scheme._ages(calendar.fit_lead))
    # A time with no forecast to make takes no step, so an empty row changes nothing.
    xp = host_or_traced(rows)
    seen = counts_before(rows.has_forecast)
    first, last = (by_series(calendar.position(owner, calendar.fit_time + later)) for later in (0, 1))
    padding = ((0, 0), (0, chunks.round_up(length) - length))
    series = jax.tree.map(lambda values: xp.pad(values.reshape(count, length), padding), rows)
    width = widest(lengths)
    path = chunks.map_chunks(
        _scan_chunk,
        (model, scheme, width),
        (series, by_series(starts - length * owner[:, None]), by_series(lengths), seen[last] > seen[first]),
        shape=(count,),
        size=min(chunk_size(width), _MOST_SERIES_PER_CHUNK),
        progress=progress,
    )
    return jax.tree.map(lambda leaf: host_or_traced(leaf).asarray(leaf)[owner, turn], path)
