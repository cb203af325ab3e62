"""Scores of forecasts for one quantity. See Gneiting and Raftery (2007), doi:10.1198/016214506000001437."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxpost._numerics.arrays import as_array, as_floats, check_level, common_shape, float_dtype, skip_missing
from jaxpost._numerics.mistakes import check_events, check_paired, check_probabilities
from jaxpost._numerics.sorting import LONGEST_NETWORK
from jaxpost._numerics.thresholds import as_stored
from jaxpost._runtime import chunks
from jaxpost._runtime.tracing import broadcast
from jaxpost._runtime.waiting import awaited
from jaxpost.distributions._base import Distribution, check_forecast, refuse_joint
from jaxpost.distributions._cholesky import MultivariateNormal
from jaxpost.distributions._ensemble import Ensemble, check_cases, check_members, ensemble_crps

_VALUES_PER_CHUNK = 1 << 18
_VALUES_WORTH_A_NETWORK = 1 << 19  # with fewer, a plain sort ends long before the network has compiled


def _aligned(**named: Any) -> tuple[Array, ...]:
    if isinstance(named["obs"], Distribution | MultivariateNormal):
        raise TypeError("obs must be an array, and comes before the forecast; got a distribution")
    values = as_floats(*named.values())
    common_shape(**{name: value.shape for name, value in zip(named, values, strict=True)})
    return values


@awaited
def crps(obs: ArrayLike, forecast: Distribution) -> Array:
    """The continuous ranked probability score `∫ (F(x) − 1{obs ≤ x})² dx`, in the units of obs."""
    check_forecast(forecast)
    if isinstance(forecast, Ensemble):
        return crps_ensemble(obs, forecast.members)
    return forecast._at("_crps", "obs", obs)


def check_fair(fair: bool, members: int) -> None:
    if fair and members < 2:
        raise ValueError("the fair score is undefined for one member: members needs at least two")


def _crps_chunk(settings: tuple[bool, bool], chunk: tuple[Array, Array]) -> Array:
    return ensemble_crps(*chunk, fair=settings[0], network=settings[1])


def in_chunks(kernel: chunks.Kernel, fair: bool, members: Any, *values: Any) -> Array:
    """`kernel((fair, network), (*values, members))`, for values that broadcast against the ensembles."""
    shape = np.broadcast_shapes(np.shape(members)[:-1], *map(np.shape, values))
    size, cases = np.shape(members)[-1], math.prod(shape)
    check_fair(fair, size)
    dtype = float_dtype(*values, members)
    network = size <= LONGEST_NETWORK and cases * size >= _VALUES_WORTH_A_NETWORK
    return chunks.map_chunks(
        kernel,
        (bool(fair), network),
        (*(broadcast(value, shape, dtype) for value in values), broadcast(members, (*shape, size), dtype)),
        shape=shape,
        size=(_VALUES_PER_CHUNK if network else _VALUES_PER_CHUNK // 8) // size,
    )


@awaited
def crps_ensemble(obs: ArrayLike, members: ArrayLike, fair: bool = False) -> Array:
    """The CRPS of an ensemble: `Σ|x_i − obs| / m − Σ|x_i − x_j| / 2m²`.

    Takes obs (...) and members (..., m), and leaves out members that are NaN. With `fair`, m²
    becomes m(m − 1), which removes the penalty for a small ensemble (Ferro 2014,
    doi:10.1002/qj.2270). That is undefined, so NaN, for a case with one member present.
    """
    refuse_joint(members)
    obs, members = as_array(obs), as_array(members)
    check_members(obs, members)
    return in_chunks(_crps_chunk, fair, members, obs)


@awaited
def log_score(obs: ArrayLike, forecast: Distribution | MultivariateNormal) -> Array:
    """The logarithmic score `−log f(obs)`.

    A joint forecast takes obs (..., k), and a case scores NaN if any lead is missing.
    """
    if isinstance(forecast, MultivariateNormal):
        return -forecast._at("log_prob", "obs", obs)
    check_forecast(forecast)
    return -forecast._at("_log_prob", "obs", obs)


@awaited
def dawid_sebastiani(obs: ArrayLike, forecast: Distribution | MultivariateNormal) -> Array:
    """The score `log σ² + (obs − μ)² / σ²`, from the forecast's mean and variance.

    It is undefined, so NaN, for a case whose variance is 0. For a joint forecast and obs (..., k)
    it is `log det Σ + (obs − μ)ᵀ Σ⁻¹ (obs − μ)`, and NaN if any lead is missing.
    """
    if isinstance(forecast, MultivariateNormal):
        return forecast._at("dawid_sebastiani", "obs", obs)
    check_cases(obs, forecast)
    variance = forecast.variance()
    values = _aligned(obs=obs, forecast=forecast.mean(), variance=jnp.where(variance > 0, variance, jnp.nan))
    return skip_missing(lambda y, mean, variance: jnp.log(variance) + (y - mean) ** 2 / variance, *values)


def _one_a_case(obs: Any, forecast: Any, what: str) -> None:
    if np.ndim(forecast) > np.ndim(obs) > 0 and np.shape(forecast)[-np.ndim(obs) :] != np.shape(obs):
        raise ValueError(
            f"forecast {np.shape(forecast)} must hold one {what} for each obs {np.shape(obs)}. "
            "Wrap ensemble members in jaxpost.distributions.Ensemble."
        )
    check_paired(obs=np.shape(obs), forecast=np.shape(forecast))


@awaited
def brier(obs: ArrayLike, forecast: Distribution | ArrayLike, threshold: ArrayLike | None = None) -> Array:
    """The Brier score `(p − 1{obs > threshold})²`.

    `forecast` is a distribution, or the probability p itself. With a probability, `threshold`
    may be left out, and obs is then the event as 0 or 1. An obs that equals the threshold as it was
    stored, in float32 or packed, is not above it.
    """
    refuse_joint(forecast)
    if isinstance(forecast, Distribution):
        if threshold is None:
            raise ValueError("threshold is needed to score a distribution: the event is obs > threshold")
        check_cases(obs, forecast)
        forecast = 1 - forecast._at("_cdf", "threshold", threshold)
    else:
        _one_a_case(obs, forecast, "probability")
        check_probabilities("forecast", forecast)
    if threshold is None:
        check_events("obs", obs, "For amounts, give the threshold.")
        return skip_missing(lambda event, p: (p - event) ** 2, *_aligned(obs=obs, forecast=forecast))
    values = _aligned(obs=obs, forecast=forecast, threshold=as_stored(threshold, obs))
    return skip_missing(lambda y, p, limit: (p - (y > limit)) ** 2, *values)


@awaited
def quantile(obs: ArrayLike, forecast: Distribution | ArrayLike, level: ArrayLike) -> Array:
    """The quantile (pinball) score `(1{obs < q} − level) (q − obs)`.

    `forecast` is a distribution, or its quantile q at `level`.
    """
    refuse_joint(forecast)
    check_level("level", level)
    if isinstance(forecast, Distribution):
        check_cases(obs, forecast)
        forecast = forecast._at("_quantile", "level", level)
    elif np.ndim(level) == 0:
        _one_a_case(obs, forecast, "quantile")
    values = _aligned(obs=obs, forecast=forecast, level=level)
    return skip_missing(lambda y, q, level: ((y < q) - level) * (q - y), *values)


@awaited
def interval(
    obs: ArrayLike, forecast: Distribution | tuple[ArrayLike, ArrayLike], level: ArrayLike = 0.9
) -> Array:
    """The interval score: the width, plus `2 / (1 − level)` times the distance of obs outside.

    `forecast` is a distribution, or the bounds `(lower, upper)` of its central interval, which
    holds the share `level` of the probability.
    """
    refuse_joint(forecast)
    check_level("level", level)
    level = as_array(level)
    if isinstance(forecast, Distribution):
        check_cases(obs, forecast)
        forecast = forecast.quantile((1 - level) / 2), forecast.quantile((1 + level) / 2)
    elif not (isinstance(forecast, tuple | list) and len(forecast) == 2):
        raise TypeError("forecast must be a distribution or a pair (lower, upper)")
    elif np.ndim(level) == 0:
        for bound in forecast:
            _one_a_case(obs, bound, "pair of bounds")

    def score(y: Array, lower: Array, upper: Array, level: Array) -> Array:
        return upper - lower + 2 / (1 - level) * (jax.nn.relu(lower - y) + jax.nn.relu(y - upper))

    return skip_missing(score, *_aligned(obs=obs, lower=forecast[0], upper=forecast[1], level=level))
