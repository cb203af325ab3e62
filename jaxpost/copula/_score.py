"""The energy score of simulated fields, on a few small groups of places and days."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpost._numerics.arrays import ratio
from jaxpost._numerics.linalg.dense import dot
from jaxpost.copula._latent import Latent, censor, to_latent
from jaxpost.copula._places import Dependence
from jaxpost.distributions import Distribution

_GROUPS, _PAIRS = 8, 4
_CENTRING = 0.9  # below 1 this is still a norm, and the differences between places show the range best
_SOFTENING = 0.05**2  # the score stays proper, and has a gradient where two fields are both all dry


class CopulaData(NamedTuple):
    obs: Array
    marginals: Distribution
    points: Array
    """(n, d), in units of their spread, as is `height`."""
    height: Array
    order: Any
    """The places, such that those close in this order are close in space."""


class Sampling(NamedTuple):
    days: int
    places: int


class Subsample(NamedTuple):
    points: Array
    """(d, places, groups)"""
    height: Array
    latent: Latent
    """(places, groups, 1, days)"""
    noise: Array


def _choose_places(key: Array, order: Array, size: int) -> Array:
    """(size, groups), all different. Half span the domain, and the rest a part of it, for short ranges."""
    count = len(order)
    span_key, begin_key, key = jax.random.split(key, 3)
    share = jnp.minimum(2 * jax.random.uniform(span_key, (_GROUPS,), jnp.float32), 1)
    span = jnp.clip(jnp.round(size * (count / size) ** share), size, count).astype(jnp.int32)
    edges = jnp.arange(size + 1, dtype=jnp.int32)[:, None] * span // size
    within = jax.random.randint(key, (size, _GROUPS), edges[:-1], edges[1:], jnp.int32)
    return order[(jax.random.randint(begin_key, (_GROUPS,), 0, count, jnp.int32) + within) % count]


def _roots(matrix: Array) -> Array:
    """The columns (n, n, groups) of Cholesky factors. Batched LAPACK calls can deadlock jaxlib."""
    floor = 100 * jnp.finfo(matrix.dtype).eps

    def eliminate(rest: Array, j: Array) -> tuple[Array, Array]:
        pivot = rest[j, j]
        # A place that the earlier ones determine adds nothing.
        column = jnp.where(pivot > floor, rest[j] * lax.rsqrt(jnp.maximum(pivot, floor)), 0)
        return rest - column[:, None] * column, column

    return lax.scan(eliminate, matrix, jnp.arange(len(matrix)))[1]


def draw_batch(sampling: Sampling, data: CopulaData, key: Array) -> Subsample:
    place_key, day_key, noise_key = jax.random.split(key, 3)
    places = _choose_places(place_key, data.order, sampling.places)
    days = jax.random.randint(day_key, (_GROUPS, 1, sampling.days), 0, len(data.obs), jnp.int32)
    cases = days, places[..., None, None]
    noise = jax.random.normal(noise_key, (2, sampling.places, _PAIRS * sampling.days), jnp.float32)
    latent = to_latent(data.obs[cases], data.marginals[cases])
    return Subsample(data.points.T[:, places], data.height[places], latent, noise)


def energy(dependence: Dependence, parameters: Array, batch: Subsample) -> Array:
    """An unbiased estimate of the groups' mean score, for (log range, logit nugget, log height scale)."""
    value, lower, upper = batch.latent
    range_, height_scale, nugget = *jnp.exp(parameters[::2]), jax.nn.sigmoid(parameters[1])
    matrix = dependence.correlation(batch.points, batch.height, range_, height_scale)
    size, dtype = len(matrix), matrix.dtype
    if dependence.kernel.nugget:
        matrix = (1 - nugget) * matrix + nugget * jnp.eye(size, dtype=dtype)[..., None]
    roots = _roots(matrix).reshape(size, -1).T
    first, second = (
        censor(dot(roots, noise.astype(dtype)).reshape(size, _GROUPS, _PAIRS, -1), lower, upper)
        for noise in batch.noise
    )

    def distance(one: Array, other: Array) -> Array:
        # Products sum over places faster than reductions do.
        gaps, ones = jnp.where(upper > lower, one - other, 0).reshape(size, -1), jnp.ones(size, dtype)
        square = dot(ones, gaps**2) - _CENTRING / size * dot(ones, gaps) ** 2
        return jnp.sqrt(jnp.sqrt(square + _SOFTENING))  # the power β = 0.5 of the norm

    # Members come in pairs, which is unbiased and linear in their number.
    scores = (distance(first, value) + distance(second, value) - distance(first, second)) / 2
    counted = (upper > lower).sum(0) > 1
    total = jnp.where(counted, scores.reshape(first.shape[1:]), 0).sum() / _PAIRS
    return ratio(total, counted.sum(dtype=dtype), 0)
