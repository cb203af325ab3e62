"""Rain fields for a new storm, and what an emergency manager reads from them."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpost import spatial
from jaxpost._numerics.arrays import (
    as_array,
    as_floats,
    check_amounts,
    check_count,
    check_level,
    float_dtype,
    power,
)
from jaxpost._numerics.linalg import dense
from jaxpost._numerics.thresholds import as_stored
from jaxpost._runtime.tracing import host_or_traced
from jaxpost._runtime.waiting import awaited
from jaxpost.spatial._fields import checked_field
from jaxpost.storms._bias import Bias
from jaxpost.storms._posterior import Posterior, checked_row, draw_theta


def _root(rain: Any) -> Any:
    if not isinstance(rain, jax.core.Tracer):
        return np.sqrt(rain)
    valid = jnp.isfinite(rain) & (rain >= 0)
    return jnp.where(valid, power(jnp.where(valid, rain, 0), 0.5), jnp.nan)


@awaited
def error_field(obs: Any, forecast: Any) -> Array:
    """`√obs − √forecast`, the field that `spatial.fit` takes."""
    obs, forecast = as_floats(obs, forecast)
    if obs.shape != forecast.shape:
        raise ValueError(f"obs and forecast must have one shape; got {obs.shape} and {forecast.shape}")
    check_amounts("obs", obs)
    check_amounts("forecast", forecast)
    return jax.device_put(_root(obs) - _root(forecast))


@functools.partial(jax.jit, static_argnums=(3, 4))
def _parameters(
    key: Array, posterior: Posterior, row: Array, draws: int, dtype: Any
) -> tuple[Array, Array, Array]:
    theta = draw_theta(key, posterior, row, draws).astype(dtype)
    variance = jnp.exp(theta[-1])
    return variance, jnp.exp(theta[-1] - theta[0]), variance * posterior.nugget_ratio.astype(dtype)


@jax.jit
def _rain(forecast: Array, bias: Array, errors: Array) -> Array:
    root = _root(forecast) + bias + errors
    missing = jnp.isnan(root)
    return jnp.where(missing, jnp.nan, jnp.maximum(jnp.where(missing, 0, root), 0) ** 2)


@awaited
def predict(
    key: Array,
    posterior: Posterior,
    forecast: Any,
    coords: Any,
    draws: int = 1000,
    *,
    covariates: Any = None,
    bias: Any = None,
) -> Array:
    """Rain fields (draws, n), `max(√forecast + bias + e, 0)²`, in the units of the training forecasts.

    Each draw takes B and Σ from the posterior, then a θ, then an error field e. `covariates` are this
    storm's, if the fit had any. `bias` comes from `fit_bias`, or is (n,). A pixel with no forecast is NaN.
    """
    check_count("draws", draws)
    row = checked_row(posterior, covariates)
    forecast, points = checked_field(forecast, coords, posterior.distance, "forecast", "coords")
    check_amounts("forecast", forecast)
    bias = bias.at(coords) if isinstance(bias, Bias) else 0.0 if bias is None else bias
    if np.shape(bias) not in ((), forecast.shape):
        raise ValueError(f"bias must be a Bias, a number or {forecast.shape}; got {np.shape(bias)}")
    dtype = float_dtype(forecast)
    theta_key, field_key = jax.random.split(key)
    variance, range_, nugget = _parameters(theta_key, posterior, row, draws, dtype)
    if posterior.model == "nonspatial":
        errors = jnp.sqrt(variance)[:, None] * jax.random.normal(field_key, (draws, len(points)), dtype)
    else:
        nugget = nugget if posterior.kernel.nugget else None
        errors = spatial.simulate(field_key, points, variance, range_, nugget, kernel=posterior.kernel)
    return _rain(forecast.astype(dtype), jnp.asarray(as_array(bias), dtype), errors)


def _checked_draws(rain: Any) -> Any:
    rain = as_array(rain)
    if np.ndim(rain) < 2 or not rain.shape[-2]:
        raise ValueError(f"rain must be (..., draws, n), as predict gives; got {np.shape(rain)}")
    return host_or_traced(rain).asarray(rain, float_dtype(rain))


@awaited
def upper_bound(rain: Any, level: Any = 0.95) -> Array:
    """(..., n): what each pixel does not pass, with probability `level`. Several levels add a first axis."""
    check_level("level", level)
    rain, level = _checked_draws(rain), as_array(level)
    xp, draws = host_or_traced(rain, level), rain.shape[-2]
    # The k-th of m draws bounds a further one with probability k / (m + 1).
    if (
        not isinstance(level, jax.core.Tracer)
        and (highest := float(np.max(level))) > draws / (draws + 1) + 1e-7
    ):
        raise ValueError(
            f"a level of {highest:g} needs {highest / (1 - highest):.0f} draws or more; got {draws}"
        )
    position = xp.clip((xp.asarray(level) * (draws + 1) - 1) / max(draws - 1, 1), 0, 1)
    return jax.device_put(xp.quantile(rain, position, axis=-2).astype(rain.dtype))


@awaited
def exceedance(rain: Any, threshold: Any) -> Array:
    """(..., n): the probability of more than `threshold`, which is one number or one for each pixel."""
    rain, threshold = _checked_draws(rain), as_stored(threshold, rain)
    if np.shape(threshold) not in ((), rain.shape[-1:]):
        raise ValueError(f"threshold must be a number or {rain.shape[-1:]}; got {np.shape(threshold)}")
    xp = host_or_traced(rain, threshold)
    excess = rain - xp.asarray(threshold, rain.dtype)
    return jax.device_put(xp.where(xp.isnan(excess), excess, excess > 0).mean(-2))


@awaited
def basin_total(rain: Any, mask: Any) -> Array:
    """The sum of `rain` (..., n) over a basin: (...), or (..., basins) for a `mask` (basins, n).

    The mask may hold weights, such as each pixel's area inside the basin. A pixel missing inside a
    basin makes its total NaN.
    """
    rain, mask = as_array(rain), as_array(mask)
    if np.ndim(rain) < 1 or np.ndim(mask) not in (1, 2) or mask.shape[-1] != rain.shape[-1]:
        raise ValueError(
            f"rain must be (..., n), and mask (n,) or (basins, n); got {np.shape(rain)} and {np.shape(mask)}"
        )
    rain = jnp.asarray(rain, float_dtype(rain))
    weights, missing = jnp.asarray(mask, rain.dtype).T, jnp.isnan(rain)
    return jnp.where(missing @ (weights != 0), jnp.nan, dense.dot(jnp.where(missing, 0, rain), weights))
