"""Does the forecast's width match its error?"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxpost._numerics.arrays import check_count, check_level, masked_mean, power, ratio, skip_missing
from jaxpost._numerics.sorting import counts_around
from jaxpost._runtime.waiting import awaited
from jaxpost.diagnostics._cases import MOST_BINS, bin_means, line_up
from jaxpost.distributions._base import Distribution
from jaxpost.distributions._ensemble import check_cases


class Coverage(NamedTuple):
    """Each is (...)."""

    rate: Array
    width: Array


class SpreadError(NamedTuple):
    """Each is (..., bins). The first two are root mean squares, and NaN in an empty bin."""

    spread: Array
    error: Array
    cases: Array


@awaited
def coverage(obs: ArrayLike, forecast: Distribution, level: float = 0.9) -> Coverage:
    """The share of obs in the central interval of probability `level`, ends included, and its mean width."""
    check_cases(obs, forecast)
    check_level("level", level)
    bounds = forecast.quantile((1 - level) / 2), forecast.quantile((1 + level) / 2)
    complete, (obs, lower, upper) = line_up(obs=obs, forecast=bounds[0], upper=bounds[1])
    inside = ((lower <= obs) & (obs <= upper)).astype(obs.dtype)
    return Coverage(masked_mean(inside, complete, -1), masked_mean(upper - lower, complete, -1))


@awaited
def spread_error(obs: ArrayLike, forecast: Distribution, bins: int = 10) -> SpreadError:
    """The forecast's standard deviation beside the error of its mean, in bins of rising spread.

    The bins hold equally many cases, except that equal spreads stay together. The two match for
    a calibrated distribution; for m calibrated members, the error is √(1 + 1/m) times the spread.
    """
    check_cases(obs, forecast)
    check_count("bins", bins, maximum=MOST_BINS)
    complete, (obs, mean, variance) = line_up(obs=obs, forecast=forecast.mean(), variance=forecast.variance())
    ranked = lax.stop_gradient(jnp.where(complete, variance, jnp.nan))
    below, up_to = counts_around(ranked, ranked)
    index = jnp.floor(ratio(bins * (below + up_to) / 2, complete.sum(-1, keepdims=True), 0))
    cases, squares = bin_means(index, complete, [variance, (obs - mean) ** 2], bins)
    spread, error = (skip_missing(lambda square: power(square, 0.5), square) for square in squares)
    return SpreadError(spread, error, cases)
