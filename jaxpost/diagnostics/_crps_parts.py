"""The parts of the CRPS: those of the Brier score, integrated over all thresholds."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxpost._numerics.arrays import as_array, common_shape, float_dtype
from jaxpost._numerics.isotonic import rising_means
from jaxpost._runtime.tracing import host_or_traced, is_staged
from jaxpost._runtime.waiting import awaited
from jaxpost.diagnostics._isotonic import Decomposition, brier_parts, decomposed
from jaxpost.diagnostics._series import as_result, divide, for_each
from jaxpost.distributions._base import Distribution
from jaxpost.distributions._ensemble import Ensemble, check_cases

_MOST_SWEPT = 1 << 27  # entries in the tables of an exact sweep: some seconds of work
_SWEPT_AT_ONCE = 1 << 17
_MOST_PAIRS = 1 << 24  # of a case and a threshold, where each threshold is fitted on its own
_THRESHOLDS = 64, 1024


def _swept(obs: np.ndarray, members: np.ndarray) -> float | None:
    """The recalibrated CRPS of complete cases, exactly, or None if that is too much work.

    An ensemble gives few distinct probabilities. So a table of the cases and the events at each is all
    that a threshold needs, and the table changes only as the threshold passes an obs or a member.
    """
    count, size = members.shape
    if count * (size + 1) ** 2 > _MOST_SWEPT:
        return None
    members, present = np.sort(members), (~np.isnan(members)).sum(1, keepdims=True)
    levels, level = np.unique(np.minimum(np.arange(size + 1) / present, 1), return_inverse=True)
    if count * (size + 1) * len(levels) > _MOST_SWEPT:
        return None
    # A case is at level[i] after i members. It is an event, here, once the threshold has reached its obs.
    level, real = level.reshape(count, size + 1), ~np.isnan(members)
    is_event = members > obs[:, None]
    at_obs = level[np.arange(count), (members <= obs[:, None]).sum(1)]
    edges, row = np.unique(np.concatenate([members[real], obs]), return_inverse=True)
    column = is_event * len(levels)
    leaves = np.concatenate([(level[:, :-1] + column)[real], at_obs])
    enters = np.concatenate([(level[:, 1:] + column)[real], at_obs + len(levels)])
    order, width = np.argsort(row), 2 * len(levels)
    row, leaves, enters = row[order], leaves[order], enters[order]

    table, total, step = np.zeros(width), 0.0, max(_SWEPT_AT_ONCE // width, 1)
    table[0] = count
    for begin in range(0, len(edges) - 1, step):
        lengths = np.diff(edges[begin : begin + step + 1])
        moves = slice(*np.searchsorted(row, [begin, begin + len(lengths)]))
        gains, losses = (
            np.bincount((row[moves] - begin) * width + cell[moves], minlength=len(lengths) * width)
            for cell in (enters, leaves)
        )
        tables = table + (gains - losses).reshape(-1, width).cumsum(0)
        table, (others, events) = tables[-1], np.split(tables, 2, 1)
        # Each table is lifted above the last, so that one regression fits them all and pools none.
        cases, lift = others + events, 2.0 * np.arange(len(lengths))[:, None]
        fitted = rising_means((events + lift * cases).ravel(), cases.ravel()).reshape(cases.shape) - lift
        total += lengths @ (events * (1 - fitted) ** 2 + others * fitted**2).sum(1)
    return total / count


def _edges(obs: Any, ordered: Any, count: Any, forecast: Distribution) -> tuple[Any, bool]:
    """Of the intervals of thresholds, over the range of the obs, and whether nothing changes within one."""
    xp, size = host_or_traced(obs, forecast), len(obs)
    low, high = ordered[0], ordered[-1]
    if isinstance(forecast, Ensemble) and size * (size + forecast.members.size) <= _MOST_PAIRS:
        values = xp.concatenate([ordered, forecast.members.ravel()])
        return xp.sort(xp.where(values > low, xp.where(values < high, values, high), low)), True
    # Half of them follow the obs, and half are even, so that a long tail gets its share.
    half = int(np.clip(_MOST_PAIRS // size, *_THRESHOLDS)) // 2
    steps = np.linspace(0, 1, half + 1, dtype=ordered.dtype)
    by_rank = ordered[(steps[1:-1] * xp.maximum(count - 1, 0)).astype(np.int32)]
    return xp.sort(xp.concatenate([by_rank, low + steps * (high - low)])), False


def _one_series(obs: Any, forecast: Distribution) -> Decomposition:
    xp = host_or_traced(obs, forecast)

    def scored(method: str, *values: Any) -> Any:
        result = forecast._evaluate(method, *values)
        return np.asarray(result, float) if xp is np else result

    scores = scored("_crps", obs)
    used = ~xp.isnan(scores) & xp.isfinite(obs)
    count = used.sum().astype(scores.dtype)

    def mean(values: Any) -> Any:
        return divide(xp.where(used, values, 0).sum(), count)

    # A case that is left out takes the highest obs, where it adds no interval.
    highest = xp.where(count > 0, xp.where(used, obs, -np.inf).max(), 0)
    filled = xp.where(used, obs, highest)
    ordered = xp.sort(filled).astype(scores.dtype)
    below = divide(xp.minimum(xp.arange(1, len(obs), dtype=scores.dtype), count), count, 0)
    uncertainty = xp.where(count > 0, (xp.diff(ordered) * below * (1 - below)).sum(), np.nan)
    if xp is np and isinstance(forecast, Ensemble) and count > 0:
        exact = _swept(obs[used].astype(float), np.asarray(forecast.members[used], float))
        if exact is not None:
            return decomposed(mean(scores), exact, uncertainty)

    def at(threshold: Any) -> Any:
        probability = xp.where(used, scored("_cdf", threshold.astype(obs.dtype)), 0)
        event, weights = (filled <= threshold).astype(count.dtype), used.astype(count.dtype)
        return brier_parts(event, probability, weights)[:2]

    edges, is_exact = _edges(obs, ordered, count, forecast)
    briers = for_each(jax.checkpoint(at) if xp is jnp else at, (edges[:-1] + edges[1:]) / 2, traced=xp is jnp)
    given, recalibrated = ((xp.diff(edges) * each).sum() for each in briers)
    if not is_exact:
        # The two sums share most of their error, and the first one's true value is known.
        ends = ordered[0].astype(obs.dtype), highest
        low, high = (scored("_crps_above", xp.where(filled > end, filled, end), end) for end in ends)
        within = mean(xp.where(xp.isfinite(low), low, 0) - xp.where(xp.isfinite(high), high, 0))
        recalibrated *= xp.where(within > 0, divide(within, given, 1), 1)
    return decomposed(mean(scores), recalibrated, uncertainty)


@awaited
def crps_decomposition(obs: ArrayLike, forecast: Distribution) -> Decomposition:
    """The mean CRPS, as `miscalibration − discrimination + uncertainty`.

    Each part is that of `brier_decomposition`, integrated over all thresholds. This is the Brier-score
    based decomposition of Arnold, Walz, Ziegel and Gneiting (2024), doi:10.1214/24-EJS2316. It needs no
    order among the forecasts. The parts add up, and none is negative.

    The score and the uncertainty are always exact. The other two are exact for n ensembles of m members
    while `n (m + 1)² ≤ 2²⁷`: 50,000 cases of 50 members, or fewer if members are missing. Under a JAX
    transformation the limit is `n² (m + 1) ≤ 2²⁴`. Otherwise they come from 64 to 1,024 thresholds.

    Args:
        obs: (..., n).
        forecast: Any distribution. For raw members, `Ensemble(members)`.

    Returns:
        The score and its three parts, each (...) and in the units of obs. They are NaN for a series
        with no case.

    Raises:
        TypeError: If the forecast is no distribution.
        ValueError: If the shapes do not broadcast, or there is no axis of cases.
    """
    check_cases(obs, forecast)
    obs, forecast = as_array(obs), forecast._pruned()
    if not (shape := common_shape(obs=np.shape(obs), forecast=forecast.shape)):
        raise ValueError("obs needs a last axis of cases; got a single value")
    leaves, structure = jax.tree.flatten(forecast)
    dtype, traced = float_dtype(obs, *leaves), is_staged(obs, leaves)
    if 0 in shape:
        return as_result(Decomposition._make([np.full(shape[:-1], np.nan)] * 4), dtype)
    xp = jnp if traced else np
    members = np.shape(forecast.members)[-1:] if isinstance(forecast, Ensemble) else ()

    def rows(values: Any, tail: tuple[int, ...]) -> Array:
        whole = xp.broadcast_to(xp.asarray(values, dtype), shape + tail)
        return whole.reshape(math.prod(shape[:-1]), shape[-1], *tail)

    parts = for_each(
        lambda obs, *leaves: _one_series(obs, jax.tree.unflatten(structure, leaves)),
        rows(obs, ()),
        *(rows(leaf, members) for leaf in leaves),
        traced=traced,
    )
    return as_result(jax.tree.map(lambda part: part.reshape(shape[:-1]), parts), dtype)
