"""Rain fields for a new storm, and what an emergency manager reads from them."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpost._numerics.arrays import (
    as_array,
    as_floats,
    check_amounts,
    check_count,
    check_level,
    float_dtype,
)
from jaxpost._numerics.linalg import dense
from jaxpost._numerics.thresholds import as_stored
from jaxpost._runtime.lean import lean_jit
from jaxpost._runtime.tracing import host_or_traced
from jaxpost._runtime.waiting import awaited
from jaxpost.spatial._plan import NEIGHBOURS
from jaxpost.spatial._simulate import Places, draw_fields, plan_places
from jaxpost.storms._pixels import checked_pixels, cut, shift_and_factor, within_experience
from jaxpost.storms._posterior import Posterior, checked_row, draw_theta
from jaxpost.storms._regression import root


@awaited
def error_field(obs: Any, forecast: Any) -> Array:
    """`√obs − √forecast`, the field that `spatial.fit` takes."""
    obs, forecast = as_floats(obs, forecast)
    if obs.shape != forecast.shape:
        raise ValueError(f"obs and forecast must have one shape; got {obs.shape} and {forecast.shape}")
    check_amounts("obs", obs)
    check_amounts("forecast", forecast)
    return jax.device_put(root(obs) - root(forecast))


@lean_jit(3, 4)
def _parameters(key: Array, posterior: Posterior, row: Array, draws: int, dtype: Any) -> tuple[Array, ...]:
    """The mean, variance, range and nugget of each draw's field."""
    theta = within_experience(posterior, draw_theta(key, posterior, row, draws)).astype(dtype)
    if posterior.regression is not None:
        shift, factor = shift_and_factor(posterior, theta)
        return shift * factor, factor**2, jnp.exp(theta[2]), jnp.zeros_like(shift)
    variance = jnp.exp(theta[-1])
    nugget = variance * posterior.nugget_ratio.astype(dtype)
    return jnp.zeros_like(variance), variance, jnp.exp(theta[-1] - theta[0]), nugget


def _rain(loc: Any, scale: Any, mean: Any, errors: Any) -> Array:
    """On the host where it can be: each new number of pixels would need a compilation."""
    xp = host_or_traced(loc, scale, mean, errors)
    errors = xp.asarray(errors)[:, : len(loc)]
    if xp is np:
        roots = errors + np.asarray(mean)[:, None]
        roots *= scale
        roots += loc
        return jax.device_put(np.square(np.maximum(roots, 0, out=roots), out=roots))
    missing = jnp.isnan(loc) | jnp.isnan(errors)
    loc, scale, errors = (jnp.where(missing, 0, each) for each in (loc, scale, errors))
    return jnp.where(missing, jnp.nan, jnp.maximum(loc + scale * (mean[:, None] + errors), 0) ** 2)


class _Storm(NamedTuple):
    """What all the draws of one storm share."""

    posterior: Posterior
    row: Any
    loc: Any
    scale: Any
    places: Places | None

    def draw(self, key: Array, draws: int) -> Array:
        posterior, dtype = self.posterior, self.loc.dtype
        theta_key, field_key = jax.random.split(key)
        mean, variance, range_, nugget = _parameters(theta_key, posterior, self.row, draws, dtype)
        if self.places is None:
            errors = jnp.sqrt(variance)[:, None] * jax.random.normal(field_key, (draws, len(self.loc)), dtype)
        else:
            parameters = variance, range_, *[nugget] * posterior.kernel.nugget
            errors = draw_fields(field_key, self.places, posterior.kernel, (draws,), parameters)
        return _rain(self.loc, self.scale, mean, errors)


def _planned(posterior: Posterior, forecast: Any, coords: Any, covariates: Any, bias: Any) -> _Storm:
    row = checked_row(posterior, covariates)
    points, loc, scale = checked_pixels(posterior, forecast, coords, bias)
    if posterior.model == "nonspatial":
        return _Storm(posterior, row, loc, scale, None)
    places = plan_places(points, NEIGHBOURS, loc.dtype, posterior.distance)
    if not posterior.kernel.nugget:  # storms then share a compilation. A nugget's draws would change
        spare = max(len(places.plan.source) - len(points), 0)
        places = places._replace(rows=np.pad(places.rows, (0, spare)))
    return _Storm(posterior, row, loc, scale, places)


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
    """Rain fields (draws, n), in the units of the training forecasts.

    Each draw takes B and Σ from the posterior, then a θ, then a field e. The rain is
    `max(√forecast + bias + e, 0)²`, or as `fit_censored` says. `covariates` are this storm's, if the fit
    had any. `bias` comes from `fit_bias`, or is (n,). A pixel with no forecast is NaN.
    """
    check_count("draws", draws)
    return _planned(posterior, forecast, coords, covariates, bias).draw(key, draws)


def predict_batches(
    key: Array,
    posterior: Posterior,
    forecast: Any,
    coords: Any,
    draws: int = 1000,
    *,
    size: int = 50,
    covariates: Any = None,
    bias: Any = None,
) -> Iterator[Array]:
    """The fields of `predict`, a batch at a time, for a storm whose draws do not fit in memory together.

    The smooths and the neighbours are worked out once. Batch k is what `predict` gives for the key
    `jax.random.fold_in(key, k)` and `size` draws, so further draws leave the earlier ones as they are.

    Args:
        key: A JAX random key.
        posterior: From `fit` or `fit_censored`.
        forecast: The storm's forecast (n,), in the units of training. NaN means missing.
        coords: (n, 2), of the same kind as in training.
        draws: The number of fields in all.
        size: The number in each batch. The last may have fewer.
        covariates: This storm's, if the fit had any.
        bias: Added to the location: from `fit_bias`, or (n,).

    Returns:
        An iterator of rain fields (size, n).

    Raises:
        ValueError: If rain is negative, or the shapes differ.
    """
    check_count("draws", draws)
    check_count("size", size)
    storm = _planned(posterior, forecast, coords, covariates, bias)
    return (
        cut(storm.draw(jax.random.fold_in(key, number), size), slice(draws - done))
        for number, done in enumerate(range(0, draws, size))
    )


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
