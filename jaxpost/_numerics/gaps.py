"""The exact likelihood of a Gaussian autoregression with missing values, by a Kalman filter."""

import math

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float


def observed_log_density(
    residual: Float[Array, "k *batch"],
    observed: Bool[Array, "k *batch"],
    slopes: Float[Array, "k r *batch"],
    variance: Float[Array, "k *batch"],
) -> Float[Array, "*batch"]:
    """The log density of the observed residuals, in O(k r²). Those not observed must be finite too.

    Residual j is `Σ slopes[j, l − 1] · residual[j − l]`, plus noise of `variance[j]`. The state
    is the mean and covariance of the last r residuals, latest first, given those seen so far.
    """

    def step(state: tuple[Array, Array], lead: tuple[Array, ...]) -> tuple[tuple[Array, Array], Array]:
        (mean, covariance), (value, seen, slope, noise) = state, lead
        shared = (covariance * slope).sum(1)
        expected, spread = (slope * mean).sum(0), (slope * shared).sum(0) + noise
        error, gain = jnp.where(seen, value - expected, 0), jnp.where(seen, shared / spread, 0)[:-1]
        # What is seen has no variance left, so its row and column are exactly 0.
        edge = jnp.where(seen, 0, jnp.concatenate([spread[None], shared[:-1]]))
        rest = covariance[:-1, :-1] - gain[:, None] * shared[:-1]
        covariance = jnp.concatenate([edge[None], jnp.concatenate([edge[1:, None], rest], 1)])
        mean = jnp.concatenate([(expected + error)[None], mean[:-1] + gain * error])
        return (mean, covariance), jnp.where(seen, jnp.log(2 * math.pi * spread) + error**2 / spread, 0)

    window = slopes.shape[1:]
    start = jnp.zeros(window, slopes.dtype), jnp.zeros((window[0], *window), slopes.dtype)
    return -lax.scan(step, start, (residual, observed, slopes, variance))[1].sum(0) / 2
