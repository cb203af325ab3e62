"""Truncation of any continuous base, from its tail probabilities and its quantile function."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxpost._numerics.arrays import float_dtype
from jaxpost._numerics.special.elementary import reciprocal
from jaxpost._numerics.special.series import is_double
from jaxpost.distributions._bounded import Bounded
from jaxpost.distributions._guards import at_bound, clip, log_probability, with_ends
from jaxpost.distributions._levels import Levels, probabilities_at

_LogTails = tuple[Array, Array]


def _log_between(start: _LogTails | None, end: _LogTails | None) -> Any:
    """The base's log probability between two values, from their log tails. None is an absent bound."""
    if start is None:
        return 0.0 if end is None else end[0]
    if end is None:
        return start[1]
    # Subtract in whichever tail is the smaller.
    right = start[1] < end[0]
    whole, cut = jnp.where(right, start[1], end[0]), jnp.where(right, end[1], start[0])
    possible = cut < whole
    return whole + log_probability(-jnp.expm1(jnp.where(possible, cut, 0) - jnp.where(possible, whole, 0)))


def _log_tails_at_bounds(forecast: Bounded, dtype: Any) -> tuple[_LogTails | None, _LogTails | None]:
    found = {
        side: at_bound(forecast.base._log_tails, jnp.asarray(bound, dtype), -jnp.inf, 0)
        for side, bound in forecast._bounds()
    }
    return found.get(-1), found.get(1)


def log_prob(forecast: Bounded, y: Array) -> Array:
    density = forecast.base._log_prob(y)
    kept = _log_between(*_log_tails_at_bounds(forecast, density.dtype))
    return jnp.where(kept > -jnp.inf, jnp.where(forecast._contains(y), density - kept, -jnp.inf), jnp.nan)


def log_cdf(forecast: Bounded, y: Array) -> Array:
    here, (low, high) = forecast.base._log_tails(y), forecast._support()
    start, end = _log_tails_at_bounds(forecast, here[0].dtype)
    kept = _log_between(start, end)
    share = _log_between(start, here) - kept
    share = jnp.where(y <= low, -jnp.inf, jnp.where((y >= high) | (share > 0), 0, share))
    return jnp.where(kept > -jnp.inf, share, jnp.nan)


def levels(forecast: Bounded, dtype: Any) -> Levels:
    whole = forecast.base._levels(dtype)
    part = whole.between(*forecast._limits())
    (below_low, above_low, _), (below_high, above_high, _) = whole.weigh(part.low), whole.weigh(part.high)
    right = above_low < below_high
    kept = jnp.where(right, above_low - above_high, below_high - below_low)
    # Too far out, the levels that are left cannot be told apart, and the results would be wrong.
    room = whole.reach - jnp.abs(clip(0, part.low, part.high))
    resolved = whole.resolved & (kept > 0) & (room > (12 if is_double(kept) else 6))
    factor = reciprocal(jnp.where(resolved, kept, 1))

    def weigh(position: Array) -> tuple[Array, Array, Array]:
        below, above, rate = whole.weigh(position)
        before = jnp.where(right, above_low - above, below - below_low)
        after = jnp.where(right | (above < below), above - above_high, below_high - below)
        return before * factor, after * factor, rate * factor

    return part._replace(weigh=weigh, resolved=resolved)


def quantile(forecast: Bounded, q: Array) -> Array:
    part = levels(forecast, float_dtype(q, *jax.tree.leaves(forecast)))
    start, end = probabilities_at(part.low), probabilities_at(part.high)

    def inside(q: Array) -> Array:
        level = ((1 - q) * first + q * last for first, last in zip(start, end, strict=True))
        return jnp.where(part.resolved, part.value(*level), jnp.nan)

    return with_ends(q, inside, *forecast._support())
