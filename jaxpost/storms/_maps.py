"""Each pixel's own forecast distribution, which needs no simulated field."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtr, ndtri
from scipy import special

from jaxpost._numerics.arrays import as_array, check_amounts, check_level, power
from jaxpost._runtime.chunks import padded
from jaxpost._runtime.lean import lean_jit
from jaxpost._runtime.tracing import host_or_traced
from jaxpost._runtime.waiting import awaited
from jaxpost.storms._pixels import checked_pixels, cut, shifts_and_factors
from jaxpost.storms._posterior import Posterior, checked_row

_NODES = np.sinh(np.linspace(-5, 5, 513)) / 2
"""Where the cdf of the standardised error is tabulated, in units of its typical scale."""
_SCORES = np.linspace(-5, 5, 251)
"""The normal scores of the quantiles that means are summed over."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Maps:
    """What `maps` gives for each pixel."""

    mean: Array
    """(n,): the expected rain."""
    quantiles: Array
    """(levels, n)"""
    exceedance: Array
    """(thresholds, n): the probability of more than each threshold."""
    crps: Array
    """(n,), and NaN where there is no obs."""


def _standard_error(posterior: Posterior, row: Array, dtype: Any) -> tuple[Array, Array]:
    """Values of `(√rain − loc) / scale` before censoring, and their normal scores.

    That error has one distribution at every pixel: a mixture of normals, one for each θ.
    """
    shift, factor = shifts_and_factors(posterior, row, dtype)
    values = jnp.exp(jnp.log(factor).mean()) * (shift.mean() + _NODES.astype(dtype))
    z = values[:, None] / factor - shift
    below, above = (jnp.maximum(ndtr(each).mean(1), 1e-30) for each in (z, -z))
    scores = jnp.where(below < above, 1, -1) * ndtri(jnp.minimum(below, above))
    return values, scores


@lean_jit()
def _maps(
    posterior: Posterior, row: Array, loc: Array, scale: Array, levels: Array, thresholds: Array, obs: Array
) -> Maps:
    values, scores = _standard_error(posterior, row, loc.dtype)
    missing, unseen = jnp.isnan(loc), jnp.isnan(obs)
    loc, scale, obs = jnp.where(missing, 0, loc), jnp.where(missing, 1, scale), jnp.where(unseen, 0, obs)

    def rain(error: Array) -> Array:
        return jnp.maximum(loc + scale * error, 0) ** 2

    @jax.checkpoint
    def add(sums: Array, node: tuple[Array, Array, Array]) -> tuple[Array, None]:
        error, level, weight = node
        excess = rain(error) - obs
        return sums + weight * jnp.stack([rain(error), 2 * excess * ((excess > 0) - level)]), None

    density = np.exp(-(_SCORES**2) / 2)
    normal = (each.astype(loc.dtype) for each in (special.ndtr(_SCORES), density / density.sum()))
    nodes = jnp.interp(_SCORES.astype(loc.dtype), scores, values), *normal
    mean, crps = lax.scan(add, jnp.zeros((2, len(loc)), loc.dtype), nodes)[0]
    limits = (power(jnp.maximum(thresholds, 0), 0.5)[:, None] - loc) / scale
    found = Maps(
        mean,
        rain(jnp.interp(ndtri(levels), scores, values)[:, None]),
        jnp.where(thresholds[:, None] < 0, 1, ndtr(-jnp.interp(limits, values, scores))),
        jnp.where(unseen, jnp.nan, crps),
    )
    return jax.tree.map(lambda leaf: jnp.where(missing | jnp.isnan(scores[0]), jnp.nan, leaf), found)


@awaited
def maps(
    posterior: Posterior,
    forecast: Any,
    coords: Any,
    levels: Any = (0.95, 0.99),
    thresholds: Any = (),
    *,
    obs: Any = None,
    covariates: Any = None,
    bias: Any = None,
) -> Maps:
    """Each pixel's mean, quantiles and chances of heavy rain, as endlessly many fields would give them.

    A pixel's rain is `max(0, loc + scale · W)²`, where W is one mixture of normals for the whole storm,
    over the posterior of a new storm's θ. So the maps come by quadrature, with no sampling noise from
    pixel to pixel, and in the memory of a few fields. A basin's total needs the fields of `predict`.

    Args:
        posterior: From `fit` or `fit_censored`.
        forecast: The storm's forecast (n,), in the units of training. NaN means missing.
        coords: (n, 2), of the same kind as in training.
        levels: The probabilities (levels,) of the quantiles.
        thresholds: Amounts of rain (thresholds,).
        obs: Any observed rain (n,), for the CRPS.
        covariates: This storm's, if the fit had any.
        bias: Added to the location: from `fit_bias`, or (n,).

    Returns:
        The maps. They are NaN at a pixel with no forecast or no coordinates.

    Raises:
        ValueError: If rain is negative, a level is not between 0 and 1, or the shapes differ.
    """
    row = checked_row(posterior, covariates)
    _, loc, scale = checked_pixels(posterior, forecast, coords, bias)
    levels, thresholds = as_array(levels), as_array(thresholds)
    check_level("levels", levels)
    obs = np.full(loc.shape, np.nan) if obs is None else as_array(obs)
    if np.shape(obs) != loc.shape:
        raise ValueError(f"obs must be {loc.shape}, as the forecast is; got {np.shape(obs)}")
    check_amounts("obs", obs)
    xp = host_or_traced(levels, thresholds, obs, loc)
    levels, thresholds, obs = (xp.ravel(xp.asarray(each, loc.dtype)) for each in (levels, thresholds, obs))
    count = len(obs)
    loc, scale, obs = padded((loc, scale, obs))  # so that storms share a compilation
    found = _maps(posterior, row, loc, scale, levels, thresholds, obs)
    return jax.tree.map(lambda leaf: cut(leaf, ..., slice(count)), found)
