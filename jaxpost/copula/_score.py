"""The energy score of simulated fields, on a few small groups of places and days."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpost._numerics.arrays import HIGHEST, ratio
from jaxpost.copula._latent import censor, to_latent
from jaxpost.copula._places import Dependence
from jaxpost.distributions import Distribution

BETA = 0.5
_GROUPS, _MEMBERS = 8, 8
_SOFTENING = 0.05**2  # the score stays proper, and has a gradient where two fields are both all dry


class Data(NamedTuple):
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


def energy(dependence: Dependence, sampling: Sampling, parameters: Array, data: Data, key: Array) -> Array:
    """An unbiased estimate of the groups' mean score, for (log range, logit nugget, log height scale)."""
    place_key, day_key, noise_key = jax.random.split(key, 3)
    places = _choose_places(place_key, data.order, sampling.places)
    days = jax.random.randint(day_key, (_GROUPS, 1, sampling.days), 0, len(data.obs), jnp.int32)
    cases = days, places.T[..., None]
    value, lower, upper = (each[:, :, None] for each in to_latent(data.obs[cases], data.marginals[cases]))

    range_, nugget, height_scale = (
        jnp.exp(parameters[0]),
        jax.nn.sigmoid(parameters[1]),
        jnp.exp(parameters[2]),
    )
    matrix = dependence.correlation(data.points.T[:, places], data.height[places], range_, height_scale)
    if dependence.kernel.nugget:
        matrix = (1 - nugget) * matrix + nugget * jnp.eye(len(matrix), dtype=matrix.dtype)[..., None]
    noise = jax.random.normal(noise_key, (len(matrix), _MEMBERS, sampling.days), matrix.dtype)
    fields = censor(jnp.einsum("jig,jmd->gimd", _roots(matrix), noise, precision=HIGHEST), lower, upper)

    def mean_distance(other: Array) -> Array:
        gaps = jnp.where(upper > lower, fields - other, 0)
        return (((gaps**2).sum(1) + _SOFTENING) ** (BETA / 2)).mean(1)

    # Each member is paired with the next alone, which is unbiased and linear in the members.
    scores = mean_distance(value) - mean_distance(jnp.roll(fields, 1, 2)) / 2
    counted = (upper > lower).sum((1, 2)) > 1
    return ratio(jnp.where(counted, scores, 0).sum(), counted.sum(dtype=scores.dtype), 0)
