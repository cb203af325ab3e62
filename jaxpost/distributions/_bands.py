"""The algebra of a Gaussian autoregression over k leads, with the batch on the last axis.

Lead j is `Σ slopes[j, l − 1] · lead[j − l]`, plus noise of `variance[j]`. Each function is a scan
over the leads, so its compilation does not grow with k. None calls LAPACK, which can deadlock.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxpost._numerics.arrays import HIGHEST
from jaxpost._runtime.chunks import seal

Leads = Float[Array, "k n"]
Band = Float[Array, "k r n"]
Matrix = Float[Array, "k k n"]


def earlier_leads(count: int, order: int) -> np.ndarray:
    """The lead j − l that each entry [j, l − 1] of a band refers to. It is negative if there is none."""
    return np.arange(count)[:, None] - np.arange(1, order + 1)


def by_earlier_lead(band: Float[Array, "k r ..."]) -> Float[Array, "k r ..."]:
    """The band with entry [j, l − 1] moved to [j − l, l − 1]. Those that reach past the last lead are 0."""
    count, order = band.shape[:2]
    later = np.arange(count)[:, None] + np.arange(1, order + 1)
    inside = np.expand_dims(later < count, tuple(range(2, band.ndim)))
    return jnp.where(inside, band[np.minimum(later, count - 1), np.arange(order)], 0)


def recur(slopes: Float[Array, "k r ..."], noise: Float[Array, "k ..."]) -> Float[Array, "k ..."]:
    """The leads that this noise drives. The slopes broadcast against its trailing axes."""

    # Each lead adds its share to the next r. Summing over the last r instead is six times slower.
    def step(pending: Array, lead: tuple[Array, Array]) -> tuple[Array, Array]:
        value = pending[0] + lead[1]
        return jnp.pad(pending[1:], [(0, 1)] + [(0, 0)] * value.ndim) + lead[0] * value, value

    shares = jnp.expand_dims(by_earlier_lead(slopes), range(2, noise.ndim + 3 - slopes.ndim))
    return lax.scan(step, jnp.zeros((slopes.shape[1], *noise.shape[1:]), noise.dtype), (shares, noise))[1]


def near_covariances(variance: Leads, slopes: Band) -> tuple[Leads, Band]:
    """Each lead's variance, and its covariances with the r leads before it, in O(k r²)."""

    def step(window: Array, lead: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        noise, slope = lead
        shared = (window * slope[:, None]).sum(0)
        own = (slope * shared).sum(0) + noise
        rest = jnp.concatenate([shared[:-1, None], window[:-1, :-1]], 1)
        return jnp.concatenate([jnp.concatenate([own[None], shared[:-1]])[None], rest]), (own, shared)

    start = jnp.zeros((slopes.shape[1], *slopes.shape[1:]), slopes.dtype)
    return seal(lax.scan(step, start, (variance, slopes))[1])


def covariance(variance: Leads, slopes: Band, leads: tuple[int, ...]) -> Matrix:
    """The covariance of these leads, as a root times its transpose so that rounding keeps it definite."""
    noise = jnp.eye(len(variance), dtype=variance.dtype)[..., None] * jnp.sqrt(variance)
    root = recur(slopes, noise)[np.array(leads)]
    product = jnp.einsum("ikn,jkn->ijn", root, root, precision=HIGHEST)
    return (product + product.swapaxes(0, 1)) / 2


def regressions(matrix: Matrix) -> tuple[Leads, Band, Array]:
    """The autoregression that has this covariance, and whether the matrix is positive definite.

    Gauss–Jordan elimination of the leads before j leaves in column j its slopes on them, and on
    the diagonal the variance that they do not explain.
    """
    count = len(matrix)
    index, lead_by_lag = jnp.arange(count)[:, None], earlier_leads(count, max(count - 1, 1))
    floors = 8 * count * jnp.finfo(matrix.dtype).eps * jnp.abs(jnp.diagonal(matrix).T)

    def step(state: tuple[Array, Array], lead: tuple[Array, Array]) -> tuple[tuple[Array, Array], tuple]:
        (matrix, definite), (j, floor) = state, lead
        column = matrix[:, j]
        definite &= column[j] > floor
        # Elimination stops at a failed pivot, so that nothing overflows into the gradient.
        pivot = jnp.where(definite, column[j], 1)
        row = jnp.where((index > j) & definite, matrix[j] / pivot, 0)
        matrix = jnp.where((index == j)[..., None], row, matrix - column[:, None] * row)
        return (matrix, definite), (pivot, column)

    start = matrix, jnp.ones(matrix.shape[2:], bool)
    (_, definite), steps = lax.scan(step, start, (index[:, 0], floors))
    variance, columns = seal(steps)
    slopes = columns[np.arange(count)[:, None], np.maximum(lead_by_lag, 0)]
    return variance, jnp.where((lead_by_lag >= 0)[..., None], slopes, 0), definite


def condition(
    variance: Leads, slopes: Band, residual: Leads, given: tuple[int, ...]
) -> tuple[Leads, Leads, Band]:
    """The mean, variances and slopes of the other leads, given the residuals of some, in O(k r²).

    Going backwards, the state is the log-likelihood `linear · x − xᵀ precision x / 2` of what is
    given at later leads, for the last r leads x. Conditioning never widens the band.
    """
    count, order = slopes.shape[:2]
    known = np.isin(np.arange(count), given)

    def step(state: tuple[Array, Array], lead: tuple[Array, ...]) -> tuple[tuple[Array, Array], tuple]:
        (precision, linear), (noise, slope, value, fixed) = state, lead
        precision, linear = jnp.pad(precision, ((0, 1), (0, 1), (0, 0))), jnp.pad(linear, ((0, 1), (0, 0)))
        own, cross = precision[0, 0], precision[0, 1:]
        shrink = 1 / (1 + own * noise)
        tilted = shrink * (slope - noise * cross)
        # Arranged so that nothing cancels: with nothing given later, a lead stays exactly as it is.
        first = jnp.where(fixed, slope / noise, shrink * (own * slope + cross))
        precision = precision[1:, 1:] + slope[:, None] * first + cross[:, None] * jnp.where(fixed, 0, tilted)
        push = jnp.where(fixed, (slope / noise - cross) * value, tilted * linear[0])
        offset = jnp.where(fixed, value, shrink * noise * linear[0])
        return (precision, linear[1:] + push), (offset, shrink * noise, jnp.where(fixed, 0, tilted))

    start = jnp.zeros((order, *slopes.shape[1:]), slopes.dtype), jnp.zeros_like(slopes[0])
    steps = lax.scan(step, start, (variance, slopes, residual, jnp.asarray(known)), reverse=True)[1]
    offsets, variance, slopes = seal(steps)

    free = np.flatnonzero(~known)
    earlier = earlier_leads(len(free), max(min(order, len(free) - 1), 1))
    lag = free[:, None] - free[np.maximum(earlier, 0)]
    inside = (earlier >= 0) & (lag <= order)
    kept = jnp.where(inside[..., None], slopes[free[:, None], np.where(inside, lag - 1, 0)], 0)
    return recur(slopes, offsets)[free], variance[free], kept
