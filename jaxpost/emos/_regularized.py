"""The `Regularized` scheme: a scan through time, a few descent steps at each forecast."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpost._numerics import bfgs, chunks, first_order
from jaxpost._numerics.status import Status, has_result, is_converged
from jaxpost.emos._calendar import Calendar
from jaxpost.emos._estimate import Estimate, chunk_size, log_likelihood, spread_range
from jaxpost.emos._model import Model, Rows
from jaxpost.emos._schemes import Regularized
from jaxpost.emos._standardise import Window, standardise
from jaxpost.emos._windows import gather, widest

_FIRST_GUESS = (0.0, 1.0, 0.1, 1.0)
_MOST_SERIES_PER_CHUNK = 32


class _State(NamedTuple):
    coef: Array
    """For obs and mean less the origin. A gradient step depends on it, so kelvin must not see its own."""
    origin: Array
    rows_at_start: Array


def _descend(model: Model, steps: int, coef: Array, rows: Rows) -> Array:
    if model.optimizer is None:
        return bfgs.take_steps(model.objective, coef, rows, steps=steps)
    return first_order.take_steps(model.objective, coef, rows, steps=steps, optimizer=model.optimizer)


def _advance(
    model: Model, scheme: Regularized, state: _State, window: Window, issued: Array
) -> tuple[_State, Estimate]:
    problem = standardise(model, window)
    raw, moves = problem.raw, issued & is_converged(problem.status)
    restarts = moves & (problem.n >= 2 * state.rows_at_start)
    origin = jnp.where(restarts, (raw.share * raw.predictors[0]).sum(0), state.origin)
    used = moves & (raw.share > 0)
    obs, mean, spread = (
        jnp.where(used, v, 0) for v in (raw.obs - origin, raw.predictors[0] - origin, window.spread)
    )
    rows = raw._replace(obs=obs, predictors=(mean, spread))

    guess = jnp.broadcast_to(jnp.array(_FIRST_GUESS, origin.dtype)[:, None], state.coef.shape)
    fresh = lax.cond(
        restarts.any(), functools.partial(_descend, model, scheme.first_steps), lambda x, _: x, guess, rows
    )
    stepped = jnp.where(moves, _descend(model, scheme.steps, state.coef, rows), state.coef)
    state = _State(
        jnp.where(restarts, fresh, stepped), origin, jnp.where(restarts, problem.n, state.rows_at_start)
    )

    coef = state.coef.at[0].add(origin * (1 - state.coef[1]))
    usable = has_result(problem.status)
    return state, Estimate(
        coef=jnp.where(usable, coef, jnp.nan).T,
        se=jnp.full_like(coef.T, jnp.nan),
        loglik=jnp.where(usable, log_likelihood(model, problem, coef), jnp.nan),
        n=problem.n,
        spread_range=spread_range(problem),
        status=jnp.where(is_converged(problem.status), Status.OK, problem.status).astype(jnp.int32),
    )


def _scan_chunk(settings: tuple[Model, Regularized, int], chunk: Any) -> Estimate:
    model, scheme, width = settings
    series, starts, lengths, issued = chunk
    size, length = series.obs.shape
    rows = Window(*(values.ravel() for values in series))
    starts = starts + length * jnp.arange(size, dtype=jnp.int32)[:, None, None]

    @functools.partial(jax.checkpoint, prevent_cse=False)
    def step(state: _State, plan: tuple[Array, Array, Array]) -> tuple[_State, Estimate]:
        return _advance(model, scheme, state, gather(rows, plan[0], plan[1], width), plan[2])

    zero = jnp.zeros(size, rows.obs.dtype)
    first = _State(jnp.stack([zero + value for value in _FIRST_GUESS]), zero, jnp.zeros(size, jnp.int32))
    _, path = lax.scan(step, first, tuple(plan.swapaxes(0, 1) for plan in (starts, lengths, issued)))
    return jax.tree.map(lambda leaf: leaf.swapaxes(0, 1), chunks.seal(path))


def fit_regularized(
    model: Model, scheme: Regularized, calendar: Calendar, rows: Window, progress: chunks.Progress | None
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
    xp = chunks.host_or_traced(rows)
    seen = xp.concatenate(
        [xp.zeros(1, np.int32), xp.cumsum(xp.isfinite(rows.mean) & xp.isfinite(rows.spread))]
    )
    first, last = (by_series(calendar.position(owner, calendar.fit_time + later)) for later in (0, 1))
    padding = ((0, 0), (0, chunks.round_up(length) - length))
    series = Window(*(xp.pad(values.reshape(count, length), padding) for values in rows))
    width = widest(lengths)
    path = chunks.map_chunks(
        _scan_chunk,
        (model, scheme, width),
        (series, by_series(starts - length * owner[:, None]), by_series(lengths), seen[last] > seen[first]),
        shape=(count,),
        size=min(chunk_size(width), _MOST_SERIES_PER_CHUNK),
        progress=progress,
    )
    return jax.tree.map(lambda leaf: chunks.host_or_traced(leaf).asarray(leaf)[owner, turn], path)
