"""The diagnostics that Huk, Adewoyin and Dutta use for downscaled rain."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxpost._numerics.arrays import as_floats, masked_mean, power, ratio
from jaxpost._numerics.thresholds import as_stored
from jaxpost._runtime.waiting import awaited
from jaxpost.diagnostics._cases import line_up
from jaxpost.distributions import Distribution
from jaxpost.distributions._ensemble import Ensemble, check_cases


class ExceedanceCurve(NamedTuple):
    """(..., thresholds): how often each threshold is passed, and how often it is forecast to be."""

    observed: Array
    forecast: Array


class MedianError(NamedTuple):
    rmsb: Array
    """The root mean square, which the paper calls the root mean squared bias."""
    mab: Array
    """The mean absolute value."""


@awaited
def exceedance_curve(obs: ArrayLike, forecast: Distribution, thresholds: ArrayLike) -> ExceedanceCurve:
    """The two agree where the forecast has the right climate."""
    check_cases(obs, forecast)
    of_forecast = as_stored(thresholds, forecast.members) if isinstance(forecast, Ensemble) else thresholds
    obs, thresholds, of_obs = as_floats(obs, of_forecast, as_stored(thresholds, obs))
    if thresholds.ndim != 1:
        raise ValueError(f"thresholds must be one axis of values; got {thresholds.shape}")

    def shares(limits: tuple[Array, Array]) -> tuple[Array, Array]:
        complete, (values, below) = line_up(obs=obs, forecast=forecast.cdf(limits[0]))
        return masked_mean((values > limits[1]).astype(below.dtype), complete, -1), masked_mean(
            1 - below, complete, -1
        )

    return ExceedanceCurve(*(jnp.moveaxis(each, 0, -1) for each in jax.lax.map(shares, (thresholds, of_obs))))


@awaited
def median_error(obs: ArrayLike, forecast: Distribution) -> MedianError:
    """Of the forecast's median, taken as a point forecast."""
    check_cases(obs, forecast)
    complete, (obs, median) = line_up(obs=obs, forecast=forecast.quantile(0.5))
    squares, sizes = (
        masked_mean(each, complete, -1) for each in ((obs - median) ** 2, jnp.abs(obs - median))
    )
    return MedianError(power(squares, 0.5), sizes)


@awaited
def cross_correlation(fields: ArrayLike, place: int) -> Array:
    """(n,): each place's correlation with `place`, over all leading axes of `fields` (..., n).

    So obs (days, n) and members (days, members, n) compare. It is NaN where a place never varies.
    """
    (fields,) = as_floats(fields)
    if fields.ndim < 2 or not isinstance(place, int | np.integer) or not 0 <= place < fields.shape[-1]:
        raise ValueError(
            f"fields must be (days, ..., n), and place an index below n; got {fields.shape} and {place!r}"
        )
    series = fields.reshape(-1, fields.shape[-1]).T
    complete, pair = line_up(fields=series, place=series[place])
    first, second = (
        complete * (each - ratio(each.sum(-1), complete.sum(-1, dtype=each.dtype), 0)[:, None])
        for each in pair
    )
    return ratio((first * second).sum(-1), power((first**2).sum(-1), 0.5) * power((second**2).sum(-1), 0.5))
