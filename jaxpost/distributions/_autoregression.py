"""What both Cholesky forms compute with: a batch of autoregressions, with its bad cases made harmless."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpost._numerics.gaps import observed_log_density
from jaxpost._runtime.chunks import scan_chunks
from jaxpost.distributions import _bands

_VALUES_PER_CHUNK = 1 << 17
_FEWEST_CASES_PER_CHUNK = 8


def _by_chunks(kernel: Callable[..., Any], work: int, *parts: tuple[Array, int]) -> Any:
    """Run a batch-last kernel that holds `work` values a case. A part is an array and its own axes' count."""
    shape = np.broadcast_shapes(*(part.shape[: part.ndim - axes] for part, axes in parts))

    def flat(part: Array, axes: int) -> Array:
        own = part.shape[part.ndim - axes :]
        return jnp.broadcast_to(part, shape + own).reshape(math.prod(shape), *own)

    def run(chunk: list[Array]) -> Any:
        results = kernel(*(jnp.moveaxis(part, 0, -1) for part in chunk))
        return jax.tree.map(lambda result: jnp.moveaxis(result, -1, 0), results)

    results = scan_chunks(
        run, [flat(*part) for part in parts], max(_VALUES_PER_CHUNK // work, _FEWEST_CASES_PER_CHUNK)
    )
    return jax.tree.map(lambda result: result.reshape(shape + result.shape[1:]), results)


def _finite(values: Array) -> Array:
    return jnp.where(jnp.isfinite(values), values, 0)


class Autoregression(NamedTuple):
    """The parameters of the modified form, all finite. Where a case is not `valid`, they are stand-ins.

    Only `valid` has the whole batch's shape, so a covariance that many cases share is worked on once.
    """

    loc: Array
    variance: Array
    slopes: Array
    valid: Array

    @classmethod
    def cleaned(cls, loc: Array, positive: Array, band: Array) -> Self:
        used = _bands.earlier_leads(*band.shape[-2:]) >= 0
        allowed = jnp.isfinite(positive) & (positive > 0)
        valid = jnp.isfinite(loc).all(-1) & allowed.all(-1) & (jnp.isfinite(band) | ~used).all((-2, -1))
        band = jnp.where(jnp.isfinite(band) & used, band, 0)
        return cls(_finite(loc), jnp.where(allowed, positive, 1), band, valid)

    @classmethod
    def from_covariance(cls, covariance: Array) -> Self:
        """With a mean of 0."""

        def kernel(matrix: Array) -> tuple[Array, Array, Array]:
            clean, eps = _finite(matrix), jnp.finfo(matrix.dtype).eps
            scale, mirrored = jnp.sqrt(jnp.abs(jnp.diagonal(clean).T)), clean.swapaxes(0, 1)
            # Wide enough for any rounding, and narrow enough to catch a Cholesky factor given by mistake.
            symmetric = jnp.abs(clean - mirrored) <= eps**0.25 * scale[:, None] * scale
            variance, slopes, definite = _bands.regressions((clean + mirrored) / 2)
            return variance, slopes, definite & (symmetric & jnp.isfinite(matrix)).all((0, 1))

        variance, slopes, valid = _by_chunks(kernel, covariance.shape[-1] ** 2, (covariance, 2))
        return cls(jnp.zeros_like(variance), variance, slopes, valid)

    def masked(self, values: Array, axes: int) -> Array:
        """NaN for the cases that are not valid, in values with this many axes after the batch."""
        return jnp.where(self.valid[(..., *[None] * axes)], values, jnp.nan)

    def innovations(self, residual: Array) -> Array:
        """What the earlier leads leave unexplained. It goes lag by lag, so as to hold no k × r array."""
        count, order = self.slopes.shape[-2:]
        padded = jnp.pad(residual, [(0, 0)] * (residual.ndim - 1) + [(order, 0)])

        def step(rest: Array, lag: tuple[Array, Array]) -> tuple[Array, None]:
            return rest - lag[0] * lax.dynamic_slice_in_dim(padded, lag[1], count, -1), None

        start = jnp.broadcast_to(residual, np.broadcast_shapes(residual.shape, self.slopes.shape[:-1]))
        return lax.scan(step, start, (jnp.moveaxis(self.slopes, -1, 0), jnp.arange(order)[::-1]))[0]

    def dawid_sebastiani(self, y: Array) -> Array:
        score = (jnp.log(self.variance) + self.innovations(_finite(y) - self.loc) ** 2 / self.variance).sum(
            -1
        )
        score = jnp.where(jnp.isinf(y).any(-1), jnp.inf, score)
        return jnp.where(self.valid & ~jnp.isnan(y).any(-1), score, jnp.nan)

    def log_prob(self, y: Array) -> Array:
        return -(self.dawid_sebastiani(y) + y.shape[-1] * math.log(2 * math.pi)) / 2

    def log_prob_observed(self, y: Array) -> Array:
        count, order = self.slopes.shape[-2:]
        parts = (_finite(y) - self.loc, 1), (~jnp.isnan(y), 1), (self.slopes, 2), (self.variance, 1)
        density = _by_chunks(observed_log_density, count * order, *parts)
        density = jnp.where(jnp.isinf(y).any(-1), -jnp.inf, density)
        return jnp.where(self.valid & ~jnp.isnan(y).all(-1), density, jnp.nan)

    def sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        noise = jax.random.normal(key, (*shape, *self.valid.shape, self.loc.shape[-1]), self.loc.dtype)
        slopes, noise = jnp.moveaxis(self.slopes, (-2, -1), (0, 1)), noise * jnp.sqrt(self.variance)
        return self.masked(
            self.loc + jnp.moveaxis(_bands.recur(slopes, jnp.moveaxis(noise, -1, 0)), 0, -1), 1
        )

    def mean(self) -> Array:
        return self.masked(self.loc, 1)

    def _with_covariance(self, kernel: Callable[[Array, Array], Any], work: int) -> Any:
        return _by_chunks(kernel, work, (self.variance, 1), (self.slopes, 2))

    def _variances(self) -> Array:
        work = math.prod(self.slopes.shape[-2:])
        return self._with_covariance(lambda *parts: _bands.near_covariances(*parts)[0], work)

    def variances(self) -> Array:
        return self.masked(self._variances(), 1)

    def margins(self) -> tuple[Array, Array]:
        return self.mean(), self.masked(jnp.sqrt(self._variances()), 1)

    def covariance(self, normalised: bool) -> Array:
        count = self.loc.shape[-1]

        def kernel(variance: Array, slopes: Array) -> Array:
            matrix = _bands.covariance(variance, slopes, tuple(range(count)))
            if not normalised:
                return matrix
            scale = jnp.sqrt(jnp.diagonal(matrix).T)
            return jnp.where(np.eye(count, dtype=bool)[..., None], 1, matrix / (scale[:, None] * scale))

        return self.masked(self._with_covariance(kernel, count**2), 2)

    def correlations(self, pairs: tuple[tuple[int, ...], ...]) -> Array:
        """(..., pairs), for pairs of different leads. No k × k array is built if each pair is close."""
        first, second = np.sort(pairs).T
        count, order = self.slopes.shape[-2:]
        width = max(order, (second - first).max())

        def kernel(variance: Array, slopes: Array) -> Array:
            own, shared = _bands.near_covariances(
                variance, jnp.pad(slopes, ((0, 0), (0, width - order), (0, 0)))
            )
            return shared[second, second - first - 1] / jnp.sqrt(own[first] * own[second])

        return self.masked(self._with_covariance(kernel, count * width), 1)

    def select(self, leads: tuple[int, ...]) -> "Autoregression":
        loc, size = self.loc[..., np.array(leads)], len(leads)
        if leads == tuple(range(size)):
            slopes = self.slopes[..., :size, : max(size - 1, 1)]
            return Autoregression(loc, self.variance[..., :size], slopes, self.valid)
        variance, slopes, definite = self._with_covariance(
            lambda variance, slopes: _bands.regressions(_bands.covariance(variance, slopes, leads)),
            self.loc.shape[-1] ** 2,
        )
        return Autoregression(loc, variance, slopes, self.valid & definite)

    def conditional(self, values: Array, leads: tuple[int, ...]) -> "Autoregression":
        count, order = self.slopes.shape[-2:]
        given = (
            jnp.zeros((*values.shape[:-1], count), values.dtype).at[..., np.array(leads)].set(_finite(values))
        )
        parts = (self.variance, 1), (self.slopes, 2), (given - self.loc, 1)
        shift, variance, slopes = _by_chunks(
            functools.partial(_bands.condition, given=leads), count * order, *parts
        )
        loc = self.loc[..., np.setdiff1d(np.arange(count), leads)] + shift
        return Autoregression(loc, variance, slopes, self.valid & jnp.isfinite(values).all(-1))
