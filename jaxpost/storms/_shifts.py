"""Each storm's own shifts and range under the censored model, and how precisely its rain tells them.

The estimates come from composite likelihoods, whose curvature overstates their precision. A wet patch also
passes for a shift of the whole storm. So the same estimator is run on rain simulated from its estimate,
which gives its covariance and its bias.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.spatial import KDTree

from jaxpost._numerics.arrays import masked_mean
from jaxpost._numerics.linalg import dense, unrolled
from jaxpost._runtime.chunks import Advance, map_chunks, raw_keys
from jaxpost._runtime.compilation import LEAN_OPTIONS
from jaxpost._runtime.tracing import host_or_traced
from jaxpost._status import Status
from jaxpost.spatial._fields import present
from jaxpost.spatial._geometry import separation
from jaxpost.spatial._kernels import jitter
from jaxpost.storms._regression import Regression
from jaxpost.storms._tobit import log_density, maximise

MOST_PIXELS = 1024
"""Of one storm, in the whole fit. Pixels are so alike that further ones add little, and so a large storm
counts no more than a small one."""
FEWEST_WET = 10
_REPLICATES = 48
_PRIOR_SD = 3.0  # it keeps finite the estimate from a simulated storm with no rain


class Sample(NamedTuple):
    """Some pixels of one storm. Padding has NaN as its root."""

    roots: Any
    """(m,): `√obs`."""
    columns: Any
    """(m, k): the regression's predictors."""
    places: Any
    """(m, 2), centred, in km."""
    partners: Any
    """(lags, m): for each pixel, others that lie about each lag away."""


def sample_of(roots: Any, columns: Any, places: np.ndarray, lags: tuple[float, ...], size: int) -> Sample:
    """Up to `size` of the complete pixels, chosen by their places and not by how they are listed."""
    xp, rows = host_or_traced(roots, columns), present(roots + columns[:, 0], places)
    rng = np.random.default_rng(0)
    rows = rng.permutation(rows[np.lexsort(places[rows].T)])[:size]
    kept, partners = places[rows], np.tile(np.arange(size, dtype=np.int32), (len(lags), 1))
    if len(rows):
        kept = kept - kept.mean(0)
        angle = rng.uniform(0, 2 * np.pi, (len(lags), len(rows)))
        steps = np.array(lags)[:, None, None] * np.stack([np.cos(angle), np.sin(angle)], -1)
        nearest, second = np.moveaxis(KDTree(kept).query(kept + steps, 2)[1] % len(rows), -1, 0)
        partners[:, : len(rows)] = np.where(nearest == np.arange(len(rows)), second, nearest)
    spare = size - len(rows)
    return Sample(
        xp.pad(roots[rows], (0, spare), constant_values=np.nan),
        xp.pad(columns[rows], ((0, spare), (0, 0))),
        np.pad(kept, ((0, spare), (0, 0))).astype(roots.dtype),
        partners,
    )


def _of_shifts(shifts: Array, data: tuple[Array, Array, Array]) -> Array:
    """Of the pixels, as if independent. Values and locations are in units of the regression's scale."""
    values, loc, used = data
    densities = log_density(values, loc + jnp.exp(shifts[1]) * shifts[0], shifts[1])
    return ((used * densities).sum() - (shifts**2).sum() / (2 * _PRIOR_SD**2)) / jnp.maximum(used.sum(), 1)


def _of_range(log_range: Array, data: tuple[Array, ...]) -> Array:
    """Of each wet pixel's partners, given its latent value, which is known as it is not censored."""
    values, loc, given, gap, used = data
    decay = gap * jnp.exp(-log_range[0])
    densities = log_density(values, loc + jnp.exp(-decay) * given, jnp.log(-jnp.expm1(-2 * decay)) / 2)
    return ((used * densities).sum() - log_range[0] ** 2 / (2 * _PRIOR_SD**2)) / jnp.maximum(used.sum(), 1)


def _estimates(
    values: Array, loc: Array, used: Array, partners: Array, gap: Array, start: Array
) -> tuple[Array, Array]:
    """θ (3, batch) from fields of values (m, batch), with the range in the unit of `gap`."""

    def each(array: Array) -> Array:
        return jnp.broadcast_to(array[..., None], (*array.shape, values.shape[1])).astype(values.dtype)

    shifts, found = maximise(_of_shifts, each(start[:2]), (values, each(loc), each(used)))
    values, loc = values * jnp.exp(-shifts[1]), loc[:, None] * jnp.exp(-shifts[1]) + shifts[0]
    paired = used & used[partners] & (gap > 0)
    data = values[partners], loc[partners], values - loc, each(jnp.where(paired, gap, 1))
    log_range, also_found = maximise(_of_range, each(start[2:]), (*data, each(paired) * (values > 0)))
    return jnp.concatenate([shifts, log_range]), found & also_found


def _one_storm(key: Array, sample: Sample, loc: Array, scale: Array, unit: float) -> tuple[Array, ...]:
    """`unit` is a usual range, in km: the search starts there."""
    used = jnp.isfinite(sample.roots) & jnp.isfinite(loc)
    scale = jnp.where(used, scale, 1)
    values, loc = jnp.where(used, sample.roots, 0) / scale, jnp.where(used, loc, 0) / scale
    distance = separation(sample.places.T[:, :, None], sample.places.T[:, None]) / unit
    pairs = sample.partners, distance[jnp.arange(len(loc)), sample.partners]

    theta, found = _estimates(values[:, None], loc, used, *pairs, jnp.zeros(3, loc.dtype))
    shift, log_factor, log_range = theta = theta[:, 0]
    correlation = jnp.where(used[:, None] & used, jnp.exp(-distance * jnp.exp(-log_range)), 0)
    factor = dense.cholesky(correlation, jnp.where(used, 8 * jitter(loc.dtype), 1).astype(loc.dtype))
    latent = dense.dot(factor, jax.random.normal(key, (len(loc), _REPLICATES), loc.dtype))
    simulated = jnp.maximum(loc[:, None] + jnp.exp(log_factor) * (shift + latent), 0)
    again, counts = _estimates(simulated, loc, used, *pairs, theta)

    counts &= (used[:, None] & (simulated > 0)).sum(0) >= FEWEST_WET
    enough = counts.sum() >= _REPLICATES // 4
    counts = jnp.broadcast_to(counts | ~enough, again.shape)
    mean = masked_mean(again, counts, 1)
    centred = jnp.where(counts, again - mean[:, None], 0)
    # Dividing by n − 5 makes the inverse of the covariance unbiased.
    covariance = dense.dot(centred, centred.T) / (counts[0].sum(dtype=loc.dtype) - 5)
    information = unrolled.inverse(covariance + 1e-6 * jnp.eye(3, dtype=loc.dtype))
    is_dry = ~enough | ((values > 0).sum() < FEWEST_WET)
    status = jnp.select([is_dry, ~found[0]], [Status.TOO_FEW_ROWS, Status.NOT_CONVERGED])
    return (2 * theta - mean).at[2].add(math.log(unit)), information, status


def _one_of_a_chunk(unit: float, chunk: tuple[Array, Sample, Array, Array]) -> tuple[Array, ...]:
    key, sample, loc, scale = jax.tree.map(lambda leaf: leaf[0], chunk)
    return tuple(each[None] for each in _one_storm(jax.random.wrap_key_data(key), sample, loc, scale, unit))


def estimate_storms(
    key: Array, samples: Sample, regression: Regression, progress: Advance
) -> tuple[Array, ...]:
    """θ̂ (s, 3), its information (s, 3, 3), and a status, which is `TOO_FEW_ROWS` for too little rain."""
    count, unit = len(samples.roots), regression.scales[len(regression.scales) // 2]
    batch = raw_keys(key, count), samples, *regression.at(samples.columns)
    return map_chunks(
        _one_of_a_chunk,
        unit,
        batch,
        shape=(count,),
        size=1,
        factorises=True,
        options=LEAN_OPTIONS,
        progress=progress,
    )
