"""Scores of ensembles of vectors: obs (..., k) and members (..., m, k).

A member with any NaN is left out. A case scores NaN if its obs has any NaN.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxpost._numerics.arrays import HIGHEST, as_array, float_dtype, power, ratio
from jaxpost._runtime import chunks
from jaxpost._runtime.tracing import broadcast
from jaxpost._runtime.waiting import awaited
from jaxpost.distributions._base import Joint
from jaxpost.distributions._ensemble import centre, check_members
from jaxpost.scores._univariate import check_fair

_VALUES_PER_CHUNK = 1 << 16


def _check(obs: Any, members: Any) -> tuple[int, ...]:
    if isinstance(members, Joint):
        raise TypeError("members must be an array: draw them as jnp.moveaxis(forecast.sample(key, m), 0, -2)")
    return check_members(as_array(obs), as_array(members), event_axes=1)


def _score(kernel: chunks.Kernel, settings: Any, obs: Any, members: Any, *shared: Any) -> Array:
    """Score the cases in chunks. `shared` arrays, if any, are the same for every case."""
    shape = _check(obs, members)
    obs, members = as_array(obs), as_array(members)
    size, length = np.shape(members)[-2:]
    dtype = float_dtype(obs, members)
    batch = (
        broadcast(obs, (*shape, length), dtype),
        broadcast(members, (*shape, size, length), dtype),
    )
    per_chunk = _VALUES_PER_CHUNK // (size * length)
    return chunks.map_chunks(kernel, settings, batch, shape=shape, size=per_chunk, shared=shared)


def _clean(obs: Array, members: Array) -> tuple[Array, Array, Array]:
    """Obs and members with 0 for what is missing, and a weight of 1 for each usable member."""
    usable = ~jnp.isnan(members).any(-1) & ~jnp.isnan(obs).any(-1, keepdims=True)
    return (
        jnp.where(jnp.isnan(obs), 0, obs),
        jnp.where(usable[..., None], members, 0),
        usable.astype(obs.dtype),
    )


def _sum_over(term: Any, items: Any, like: Array) -> Array:
    """Add up terms one at a time, in both passes, so that no array of all pairs exists."""
    step = jax.checkpoint(term, prevent_cse=False)
    return lax.scan(lambda total, item: (total + step(*item), None), jnp.zeros_like(like), items)[0]


def _energy_chunk(settings: tuple[float, bool], chunk: tuple[Array, Array]) -> Array:
    beta, fair = settings
    obs, members, usable = _clean(*chunk)
    count = usable.sum(-1)

    def distances_to(point: Array) -> Array:
        return (usable * power(((members - point[:, None]) ** 2).sum(-1), beta / 2)).sum(-1)

    items = members.swapaxes(0, 1), usable.T
    between = _sum_over(lambda member, weight: weight * distances_to(member), items, count)
    return ratio(distances_to(obs), count) - ratio(between, 2 * count * (count - fair))


@awaited
def energy(obs: ArrayLike, members: ArrayLike, beta: float = 1.0, fair: bool = False) -> Array:
    """The energy score `Σ‖x_i − obs‖^β / m − Σ‖x_i − x_j‖^β / 2m²`, for 0 < β < 2.

    With `fair`, m² becomes m(m − 1). See Gneiting and Raftery (2007), doi:10.1198/016214506000001437.
    """
    if not 0 < beta < 2:
        raise ValueError(f"beta must lie between 0 and 2, where the score is strictly proper; got {beta}")
    _check(obs, members)
    check_fair(fair, np.shape(members)[-2])
    return _score(_energy_chunk, (float(beta), bool(fair)), obs, members)


def _variogram_chunk(p: float, chunk: tuple[Array, Array], weights: Array | None) -> Array:
    obs, members, usable = _clean(*chunk)
    count = usable.sum(-1)
    share = ratio(usable, count[:, None], 0)[..., None]

    def pairs_with(obs_i: Array, members_i: Array, weights_i: Array | None) -> Array:
        expected = (share * power(jnp.abs(members - members_i[..., None]), p)).sum(1)
        squares = (power(jnp.abs(obs - obs_i[:, None]), p) - expected) ** 2
        return (squares if weights_i is None else weights_i.astype(obs.dtype) * squares).sum(-1)

    total = _sum_over(pairs_with, (obs.T, jnp.moveaxis(members, -1, 0), weights), count)
    return jnp.where(count > 0, total, jnp.nan)


@awaited
def variogram(obs: ArrayLike, members: ArrayLike, p: float = 0.5, weights: ArrayLike | None = None) -> Array:
    """The variogram score `Σ_ij w_ij (|obs_i − obs_j|^p − mean |x_i − x_j|^p)²`, over all ordered pairs.

    `weights` is (k, k), and 1 by default. See Scheuerer and Hamill (2015), doi:10.1175/MWR-D-14-00269.1.
    """
    if not p > 0:
        raise ValueError(f"p must be positive; got {p}")
    if weights is not None:
        weights = as_array(weights)
        if np.shape(weights) != np.shape(obs)[-1:] * 2:
            raise ValueError(
                f"weights must be (k, k) for obs (..., k); got {np.shape(weights)} for {np.shape(obs)}"
            )
        if not isinstance(weights, jax.core.Tracer) and not np.all(np.asarray(weights) >= 0):
            raise ValueError("weights must not be negative or NaN; give 0 to leave a pair out")
    return _score(_variogram_chunk, float(p), obs, members, weights)


def _dawid_sebastiani_chunk(_: None, chunk: tuple[Array, Array]) -> Array:
    def one(case: tuple[Array, Array]) -> Array:
        obs, members, usable = _clean(*case)
        count, length = usable.sum(), len(obs)
        mean, deviations = centre(members, usable[:, None] > 0, 0)
        covariance = ratio(jnp.matmul(deviations.T, deviations, precision=HIGHEST), count - 1, 0)
        pivots = jnp.diagonal(jnp.linalg.cholesky(lax.stop_gradient(covariance))) ** 2
        regular = (count > length) & (
            pivots > 8 * length * jnp.finfo(obs.dtype).eps * covariance.diagonal()
        ).all()
        root = jnp.linalg.cholesky(jnp.where(regular, covariance, jnp.eye(length, dtype=obs.dtype)))
        z = jax.scipy.linalg.solve_triangular(root, obs - mean[0], lower=True)
        return jnp.where(regular, 2 * jnp.log(root.diagonal()).sum() + (z * z).sum(), jnp.nan)

    return lax.map(one, chunk)


@awaited
def dawid_sebastiani_ensemble(obs: ArrayLike, members: ArrayLike) -> Array:
    """The score `log det Σ + (obs − μ)ᵀ Σ⁻¹ (obs − μ)`, from the members' mean and covariance (m − 1).

    It needs more members than dimensions. A case whose covariance is singular scores NaN.
    """
    _check(obs, members)
    size, length = np.shape(members)[-2:]
    if size <= length:
        raise ValueError(
            f"members has {size} members of {length} dimensions, so their covariance is singular"
        )
    return _score(_dawid_sebastiani_chunk, None, obs, members)
