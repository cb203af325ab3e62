"""What both models say of a new storm: `√rain = max(0, loc + scale · factor · (shift + Z))`.

The location and the scale belong to a pixel, and the shift, the factor and Z's range to the whole storm.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from jaxpost._numerics.arrays import as_array, check_amounts, float_dtype, power
from jaxpost._numerics.linalg import unrolled
from jaxpost._runtime.chunks import padded
from jaxpost._runtime.lean import lean_jit
from jaxpost._runtime.tracing import host_or_traced
from jaxpost.spatial._fields import checked_field
from jaxpost.storms._bias import Bias
from jaxpost.storms._evidence import PRIOR_DF
from jaxpost.storms._posterior import Posterior, new_storm
from jaxpost.storms._regression import Mixture, root
from jaxpost.storms._smoothing import on_a_map, pixel_spacing

_COMPONENTS, _NODES = 4096, 5
_SPREADING = 1.2207440846  # x⁴ = x + 1. Multiples of its powers fill a cube evenly
_MARGIN = 2.0  # standard deviations of the past storms' estimates


def cut(values: Any, *index: Any) -> Any:
    """`values[index]`, taken on the host, where a new size needs no compilation."""
    return jax.device_put(host_or_traced(values).asarray(values)[index])


def checked_pixels(
    posterior: Posterior, forecast: Any, coords: Any, bias: Any
) -> tuple[np.ndarray, Any, Any]:
    """The points (n, d), and the location (n,) and the scale (n,) of `√rain`."""
    forecast, points = checked_field(forecast, coords, posterior.distance, "forecast", "coords")
    check_amounts("forecast", forecast)
    bias = bias.at(coords) if isinstance(bias, Bias) else 0.0 if bias is None else bias
    if np.shape(bias) not in ((), forecast.shape):
        raise ValueError(f"bias must be a Bias, a number or {forecast.shape}; got {np.shape(bias)}")
    forecast = forecast.astype(float_dtype(forecast))
    if posterior.regression is None:
        loc, scale = root(forecast), np.ones(len(points), forecast.dtype)
    else:
        places = on_a_map(points, posterior.distance)
        columns = posterior.regression.columns(forecast, places, pixel_spacing(places))
        loc, scale = (cut(each, slice(len(points))) for each in posterior.regression.at(padded(columns)))
    xp = host_or_traced(loc, bias)
    return points, xp.asarray(loc) + xp.asarray(as_array(bias), forecast.dtype), xp.array(scale)


def within_experience(posterior: Posterior, theta: Array) -> Array:
    """The censored model's θ (3, draws), kept near the past storms' estimates.

    After few storms the posterior has such heavy tails that the mean of `exp(2 b)`, and so of rain, would
    rest on a draw or two.
    """
    if posterior.regression is None:
        return theta
    evidence = posterior._evidence
    margin = _MARGIN * power(evidence.prior_scale.diagonal() / PRIOR_DF, 0.5)
    lowest, highest = (
        jnp.where(evidence.included[:, None], evidence.theta, end) for end in (jnp.inf, -jnp.inf)
    )
    return jnp.clip(theta, (lowest.min(0) - margin)[:, None], (highest.max(0) + margin)[:, None])


def shift_and_factor(posterior: Posterior, theta: Array) -> tuple[Array, Array]:
    """From θ (d, draws). The factor takes in any nugget."""
    if posterior.regression is not None:
        return theta[0], jnp.exp(theta[1])
    nugget = posterior.nugget_ratio.astype(theta.dtype) * (posterior.model != "nonspatial")
    return jnp.zeros_like(theta[0]), jnp.exp((theta[-1] + jnp.log1p(nugget)) / 2)


@functools.cache
def _even_normals(size: int) -> np.ndarray:
    """(size, components): points that fill a standard normal evenly."""
    turns = np.arange(1, _COMPONENTS + 1) * _SPREADING ** -np.arange(1.0, size + 1)[:, None] % 1
    return special.ndtri((turns.argsort().argsort() + 0.5) / _COMPONENTS)


def shifts_and_factors(posterior: Posterior, row: Array, dtype: Any) -> tuple[Array, Array]:
    """Many of each, spread evenly over a new storm's posterior. They need no key."""
    mean, covariance = new_storm(posterior, row)
    chosen = np.random.default_rng(0).permutation(np.linspace(0, mean.shape[1] - 1, _COMPONENTS).astype(int))
    noise = jnp.asarray(_even_normals(len(mean)), mean.dtype)
    theta = mean[:, chosen] + unrolled.apply(unrolled.root(covariance[..., chosen]), noise)
    return shift_and_factor(posterior, within_experience(posterior, theta).astype(dtype))


def no_shifts(count: int, dtype: Any) -> Mixture:
    """Standard normal errors, in the shape of `brief_mixtures`, so that the two share a compilation."""
    zeros = np.zeros((count, _NODES), dtype)
    return Mixture(zeros - np.log(_NODES).astype(dtype), zeros, zeros)


@lean_jit()
def brief_mixtures(posterior: Posterior) -> Mixture:
    """For each past storm's covariates, a new storm's `factor · (shift + Z)` as a few normals.

    The shift and the log factor are taken as jointly normal. Gauss–Hermite nodes stand for the log factor,
    and given that, `shift + Z` is normal.
    """
    dtype = posterior.coef.dtype
    nodes, weights = (each.astype(dtype) for each in np.polynomial.hermite_e.hermegauss(_NODES))

    def one(row: Array) -> Mixture:
        shift, factor = shifts_and_factors(posterior, row, dtype)
        log_factor = jnp.log(factor)
        slope = ((shift - shift.mean()) * log_factor).mean() / log_factor.std()
        at = log_factor.mean() + log_factor.std() * nodes
        return Mixture(
            jnp.log(weights / weights.sum()),
            jnp.exp(at) * (shift.mean() + slope * nodes),
            at + jnp.log1p(shift.var() - slope**2) / 2,
        )

    return jax.vmap(one)(jnp.nan_to_num(posterior._evidence.design))
