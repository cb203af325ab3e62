"""Obs on the Gaussian scale. A point mass at an end of a marginal censors the latent variable there."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy import special

from jaxpost._numerics.arrays import skip_missing
from jaxpost.distributions import Distribution, ZeroGamma

_BLUR = 0.15


def check_marginals(marginals: Any) -> None:
    if not isinstance(marginals, Distribution):
        raise TypeError(
            f"marginals must be a distribution for each day and place; got {type(marginals).__name__}"
        )
    if len(marginals.shape) != 2 or 0 in marginals.shape:
        raise ValueError(f"marginals must have the shape (days, places); got {marginals.shape}")


class Latent(NamedTuple):
    """0 where the obs or the marginal is missing, which censors every simulation to 0 too."""

    value: Array
    lower: Array
    upper: Array


def _normal_score(probability: Array) -> Array:
    eps = np.finfo(np.float32).eps  # one obs far out in a tail must not outweigh the rest
    return skip_missing(lambda p: special.ndtri(p.clip(eps, 1 - eps)), probability)


def to_latent(obs: Array, marginals: Distribution) -> Latent:
    dtype = obs.dtype
    if isinstance(marginals, ZeroGamma):  # a costly cdf, and no location that float32 could round away
        obs, marginals = jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.float32), (obs, marginals))
    lowest, highest = marginals._end_masses()
    value, lower, upper = (
        _normal_score(p.astype(obs.dtype)) for p in (marginals.cdf(obs), lowest, 1 - highest)
    )
    missing = jnp.isnan(value + lower + upper)
    value, lower, upper = (jnp.where(missing, 0, each).astype(dtype) for each in (value, lower, upper))
    return Latent(jnp.minimum(jnp.maximum(value, lower), upper), lower, upper)


@jax.custom_jvp
def _step(x: Array) -> Array:
    return (x > 0).astype(x.dtype)


@_step.defjvp
def _step_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """The curvature of an expected score includes the draws that cross a threshold, so blur the step."""
    return _step(*primals), jax.scipy.stats.norm.pdf(primals[0], 0, _BLUR) * tangents[0]


@jax.custom_jvp
def censor(x: Array, lower: Array, upper: Array) -> Array:
    return jnp.minimum(jnp.maximum(x, lower), upper)


@censor.defjvp
def _censor_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    (x, lower, upper), (d_x, d_lower, d_upper) = primals, tangents
    below, above = _step(lower - x), _step(x - upper)
    return censor(*primals), d_x + below * (d_lower - d_x) + above * (d_upper - d_x)
