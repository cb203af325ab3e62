"""The CRPS in parts: above a threshold, at a few thresholds, and at a few quantiles."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxpost._numerics.arrays import as_array, as_floats, check_level, common_shape, skip_missing
from jaxpost._numerics.mistakes import check_paired
from jaxpost._runtime.tracing import is_traced
from jaxpost._runtime.waiting import awaited
from jaxpost.distributions._above import at_least
from jaxpost.distributions._base import Distribution, refuse_joint
from jaxpost.distributions._ensemble import Ensemble, check_cases, ensemble_crps
from jaxpost.scores._univariate import brier, crps, in_chunks


def _twcrps_chunk(settings: tuple[bool, bool], chunk: tuple[Array, Array, Array]) -> Array:
    obs, threshold, members = chunk
    is_beyond_all = threshold == jnp.inf
    threshold = jnp.where(is_beyond_all, jnp.finfo(obs.dtype).max, threshold)
    obs = jnp.where(jnp.isnan(threshold), jnp.nan, at_least(obs, threshold))
    return ensemble_crps(obs, at_least(members, threshold[..., None]), fair=settings[0], network=settings[1])


@jax.jit
def _twcrps(obs: Array, forecast: Distribution, threshold: Array) -> Array:
    obs, threshold, *_ = as_floats(obs, threshold, *jax.tree.leaves(forecast))
    is_endless = jnp.isinf(threshold)
    start = jnp.where(is_endless, 0, threshold)
    y = at_least(obs, start)
    score = forecast._call("_crps_above", jnp.where(y == jnp.inf, start, y), start)
    limit = jnp.where(is_endless, 0, jnp.inf)
    return jnp.where((is_endless | (y == jnp.inf)) & ~jnp.isnan(score), limit, score)


@awaited
def twcrps(obs: ArrayLike, forecast: Distribution, threshold: ArrayLike, fair: bool = False) -> Array:
    """The threshold-weighted CRPS, which judges a forecast only above a threshold t.

    It is `∫ (F(x) − 1{obs ≤ x})² dx` over x > t: the CRPS of `max(X, t)` against `max(obs, t)`.
    Average it over all cases. Keeping only those with a high obs would reward false alarms.
    See Gneiting and Ranjan (2011), doi:10.1198/jbes.2010.08110.

    Args:
        obs: (...).
        forecast: Any distribution. For raw members, `Ensemble(members)`.
        threshold: In the units of obs. It broadcasts against the cases. At −∞ the score is the CRPS.
        fair: For an ensemble, as in `crps_ensemble`.

    Returns:
        (...), in the units of obs. NaN where the obs, the forecast or the threshold is missing.

    Raises:
        TypeError: If the forecast is no distribution.
        ValueError: If the shapes do not broadcast, or `fair` comes with no ensemble.

    Example:
        >>> print(f"{jp.scores.twcrps(25.0, jp.distributions.Ensemble([0.0, 10.0, 30.0]), 20.0):.3f}")
        2.778
    """
    check_cases(obs, forecast)
    obs, threshold = as_array(obs), as_array(threshold)
    common_shape(obs=np.shape(obs), forecast=forecast.shape, threshold=np.shape(threshold))
    if isinstance(forecast, Ensemble):
        return in_chunks(_twcrps_chunk, fair, forecast.members, obs, threshold)
    if fair:
        raise ValueError(f"fair is for an Ensemble; got {type(forecast).__name__}")
    score = _twcrps(obs, forecast._pruned(), threshold)
    if is_traced(threshold) or np.isneginf(threshold).any():
        return jnp.where(threshold == -np.inf, crps(obs, forecast), score)
    return score


def _check_last_axis(obs: ArrayLike, name: str, values: ArrayLike, axis: str, labels: ArrayLike) -> None:
    shape = np.shape(values)
    if len(shape) <= np.ndim(obs) or shape[-1:] != np.shape(labels):
        raise ValueError(
            f"expected obs (...), {name} (..., k) and {axis} (k,); "
            f"got obs {np.shape(obs)}, {name} {shape}, {axis} {np.shape(labels)}"
        )
    cases = {"obs": np.shape(obs), f"{name} (without the last axis)": shape[:-1]}
    check_paired(**cases)
    common_shape(**cases)


def _one_axis(name: str, values: ArrayLike) -> Array:
    array = as_array(values)
    if np.ndim(array) != 1 or not len(array):
        raise ValueError(f"{name} must be one axis of values; got {np.shape(array)}")
    return array


@jax.jit
def _crps_quantiles(obs: Array, quantiles: Array, levels: Array) -> Array:
    obs, quantiles, levels = as_floats(obs, quantiles, levels)
    complete = ~jnp.isnan(quantiles).any(-1)
    obs = jnp.where(complete, obs, jnp.nan)[..., None]
    return 2 * skip_missing(lambda y, q: ((y < q) - levels) * (q - y), obs, quantiles).mean(-1)


@awaited
def crps_quantiles(obs: ArrayLike, quantiles: ArrayLike, levels: ArrayLike) -> Array:
    """The CRPS of a set of quantiles: twice their mean quantile score.

    That is `2 Σ (1{obs < q_i} − level_i) (q_i − obs) / k`. It nears the CRPS as evenly spaced levels
    grow in number. With few levels it does not, so compare only forecasts that have the same levels.
    See Berrisch and Ziel (2023), doi:10.1016/j.jeconom.2021.11.008.

    Args:
        obs: (...).
        quantiles: (..., k), in the units of obs.
        levels: (k,), between 0 and 1, in any order.

    Returns:
        (...), in the units of obs. NaN where the obs or any quantile is missing.

    Raises:
        ValueError: If the shapes do not fit, or a level is not between 0 and 1.

    Example:
        >>> print(f"{jp.scores.crps_quantiles(3.0, [1.0, 2.0, 4.0], [0.1, 0.5, 0.9]):.3f}")
        0.533
    """
    if isinstance(quantiles, Distribution):
        raise TypeError("quantiles must be an array. For a distribution, use crps")
    obs, quantiles, levels = as_array(obs), as_array(quantiles), _one_axis("levels", levels)
    check_level("levels", levels)
    _check_last_axis(obs, "quantiles", quantiles, "levels", levels)
    return _crps_quantiles(obs, quantiles, levels)


@awaited
def ranked_probability(obs: ArrayLike, forecast: Distribution | ArrayLike, thresholds: ArrayLike) -> Array:
    """The ranked probability score `Σ (p_i − 1{obs > threshold_i})²`: the sum of k Brier scores.

    The thresholds cut the values into k + 1 ordered categories. Some divide the sum by k.
    See Epstein (1969), doi:10.1175/1520-0450(1969)008<0985:ASSFPF>2.0.CO;2.

    Args:
        obs: (...). One that equals a threshold is not above it, as in `brier`.
        forecast: A distribution, or the probabilities p (..., k) of exceeding the thresholds.
        thresholds: (k,), in the units of obs.

    Returns:
        (...), from 0 to k. NaN where the obs or any probability is missing.

    Raises:
        ValueError: If the shapes do not fit, or a probability is not between 0 and 1.

    Example:
        >>> print(f"{jp.scores.ranked_probability(3.0, [0.8, 0.3], [1.0, 5.0]):.2f}")
        0.13
    """
    refuse_joint(forecast)
    obs, thresholds = as_array(obs), _one_axis("thresholds", thresholds)
    if isinstance(forecast, Distribution):
        parts = [brier(obs, forecast, threshold) for threshold in thresholds]
    else:
        above = as_array(forecast)
        _check_last_axis(obs, "forecast", above, "thresholds", thresholds)
        parts = [brier(obs, above[..., i], threshold) for i, threshold in enumerate(thresholds)]
    return skip_missing(lambda *parts: sum(parts[1:], parts[0]), *parts)
