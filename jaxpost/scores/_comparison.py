"""Is one forecast better than another? Scores are (..., t), in time order along the last axis.

Only cases that both forecasts score are compared.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy import special
from jax.typing import ArrayLike

from jaxpost._numerics.arrays import as_floats, check_count, check_level, common_shape, ratio
from jaxpost._numerics.mistakes import check_paired
from jaxpost._runtime.tracing import host_or_traced
from jaxpost._runtime.waiting import awaited

_MANY_DEGREES = 100


class SkillInterval(NamedTuple):
    skill: Array
    lower: Array
    upper: Array


class DieboldMariano(NamedTuple):
    statistic: Array
    """Negative where `score` is lower, so better, than `reference`."""
    p_value: Array
    """Two-sided."""


def _series(score: Any, reference: Any) -> tuple[Array, Array]:
    score, reference = as_floats(score, reference)
    shape = common_shape(score=score.shape, reference=reference.shape)
    check_paired(score=score.shape, reference=reference.shape)
    if not shape or not shape[-1]:
        raise ValueError(
            f"score and reference need a last axis of cases; got {score.shape} and {reference.shape}"
        )
    return score, reference


def _shared_cases(score: Array, reference: Array) -> tuple[Array, Array, Array]:
    both = ~jnp.isnan(score) & ~jnp.isnan(reference)
    return jnp.where(both, score, 0), jnp.where(both, reference, 0), both


def _relative_gain(score: Array, reference: Array) -> Array:
    # Dividing by a negative total would call the worse forecast the better.
    return 1 - ratio(score, jnp.where(reference > 0, reference, 0))


@jax.jit
def _skill(score: Array, reference: Array) -> Array:
    score, reference, _ = _shared_cases(score, reference)
    return _relative_gain(score.sum(-1), reference.sum(-1))


@awaited
def skill(score: ArrayLike, reference: ArrayLike) -> Array:
    """The skill score `1 − mean(score) / mean(reference)`, for scores whose best value is 0.

    It is NaN unless the mean of `reference` is positive.
    """
    return _skill(*_series(score, reference))


def default_block(length: int) -> int:
    return max(min(math.ceil(2 * length ** (1 / 3)), length // 4), 1)


def resampled_sums(series: Any, block: int, starts: Any) -> Any:
    """Sum series (..., t) over the circular blocks that begin at `starts` (draws, blocks): (draws, ...)."""
    if host_or_traced(series, starts) is np:
        block_sums = sum(np.roll(series, -lag, -1) for lag in range(block))
        return np.stack([np.take(block_sums, draw, -1).sum(-1) for draw in starts])
    wrapped = jnp.concatenate([series, series[..., : block - 1]], -1)
    window = (1,) * (series.ndim - 1) + (block,)
    block_sums = lax.reduce_window(wrapped, 0.0, lax.add, window, (1,) * series.ndim, "VALID")
    return lax.map(lambda draw: jnp.take(block_sums, draw, -1).sum(-1), starts)


@functools.partial(jax.jit, static_argnums=(4, 5))
def _bootstrap(
    key: Array, score: Array, reference: Array, level: Array, block: int, draws: int
) -> SkillInterval:
    *shared, both = _shared_cases(score, reference)
    pair = jnp.stack(shared)
    length = pair.shape[-1]
    sums = resampled_sums(
        pair, block, jax.random.randint(key, (draws, round(length / block)), 0, length, jnp.int32)
    )
    tails = jnp.stack([1 - level, 1 + level]).astype(pair.dtype) / 2
    bounds = jnp.nanquantile(_relative_gain(sums[:, 0], sums[:, 1]), tails, axis=0)
    # Fewer cases may all lie in one block, and then every draw has nearly the same skill.
    lower, upper = jnp.where((both.sum(-1) >= 2 * block) & (pair[1].sum(-1) > 0), bounds, jnp.nan)
    return SkillInterval(_skill(score, reference), lower, upper)


@awaited
def skill_interval(
    key: Array,
    score: ArrayLike,
    reference: ArrayLike,
    *,
    level: float = 0.95,
    block: int | None = None,
    draws: int = 2000,
) -> SkillInterval:
    """The skill score, with a percentile interval from a circular block bootstrap.

    Runs of `block` cases are resampled whole, which keeps their serial correlation. The default
    is `2 t^⅓`, and at most a quarter of the series. Every series of a batch is resampled at the
    same times. One with fewer than `2 · block` cases present has NaN for its bounds.
    """
    score, reference = _series(score, reference)
    length = max(score.shape[-1:] + reference.shape[-1:])
    if block is None:
        block = default_block(length)
    check_level("level", level)
    check_count("block", block)
    check_count("draws", draws)
    if 2 * block > length:
        raise ValueError(f"block is {block}, so the bootstrap needs at least {2 * block} cases; got {length}")
    return _bootstrap(key, score, reference, level, block, draws)


def _two_sided_tail(t: Array, df: Array) -> Array:
    """`P(|T| > |t|)` under Student's distribution, for t other than 0."""
    square, few = t * t, jnp.minimum(df, _MANY_DEGREES)
    central = square < 1  # there, df / (df + t²) would round to 1
    a, b = jnp.where(central, 0.5, few / 2), jnp.where(central, few / 2, 0.5)
    part = special.betainc(a, b, jnp.where(central, square, few) / (few + square))
    # betainc loses its digits as df grows. This is Hill's (1970) normalising series, algorithm 395.
    y, c = (df - 0.5) * jnp.log1p(square / df), 48 * (df - 0.5) ** 2
    correction = (((-0.4 * y - 3.3) * y - 24) * y - 85.5) / (0.8 * y * y + 100 + c)
    z = ((correction + y + 3) / c + 1) * jnp.sqrt(y)
    return jnp.where(df > _MANY_DEGREES, lax.erfc(z * math.sqrt(0.5)), jnp.where(central, 1 - part, part))


@functools.partial(jax.jit, static_argnums=2)
def _diebold_mariano(score: Array, reference: Array, horizon: int) -> DieboldMariano:
    score, reference, both = _shared_cases(score, reference)
    count = both.sum(-1).astype(score.dtype)
    finite = jnp.isfinite(score - reference).all(-1)
    difference = jnp.where(finite[..., None], score - reference, 0)
    mean = ratio(difference.sum(-1), count, 0)
    centred = jnp.where(both, difference - mean[..., None], 0)
    length = centred.shape[-1]
    products = jnp.stack(
        [(centred[..., lag:] * centred[..., : length - lag]).sum(-1) for lag in range(horizon)], -1
    )
    lags = jnp.arange(horizon, dtype=score.dtype)
    products *= jnp.where(lags > 0, 2, 1)
    plain = products.sum(-1)
    total = jnp.where(plain > 0, plain, (products * (1 - lags / horizon)).sum(-1))

    enough, varies = finite & (count > horizon), total > 0
    shrunk = jnp.where(enough & varies, (count - horizon) * (count - horizon + 1), 1)
    statistic = mean * jnp.sqrt(shrunk / jnp.where(varies, total, 1))
    df = lax.stop_gradient(jnp.maximum(count - 1, 1))
    p_value = _two_sided_tail(jnp.where(statistic == 0, 1, statistic), df)
    p_value = jnp.where(statistic == 0, 1, jnp.where(varies, p_value, 0))
    statistic = jnp.where(varies | (mean == 0), statistic, jnp.where(mean > 0, jnp.inf, -jnp.inf))
    return DieboldMariano(jnp.where(enough, statistic, jnp.nan), jnp.where(enough, p_value, jnp.nan))


@awaited
def diebold_mariano(score: ArrayLike, reference: ArrayLike, *, horizon: int = 1) -> DieboldMariano:
    """Test that two forecasts score the same on average.

    Differences up to `horizon − 1` cases apart may be correlated: give at least the lead time, in
    cases. It uses the small-sample correction and t distribution of Harvey, Leybourne and
    Newbold (1997), doi:10.1016/S0169-2070(96)00719-4, and Bartlett weights where the plain
    variance is not positive. A series with an infinite score, or too few cases, gives NaN.
    """
    score, reference = _series(score, reference)
    check_count("horizon", horizon)
    if horizon >= max(score.shape[-1:] + reference.shape[-1:]):
        raise ValueError(f"horizon is {horizon}, so the test needs more cases than that")
    return _diebold_mariano(score, reference, horizon)
