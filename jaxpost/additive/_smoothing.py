"""Choose smoothing parameters by the Laplace approximation to the marginal likelihood.

The equation solved is that of Wood and Fasiolo (2017), doi:10.1111/biom.12666, which holds the
loss's Hessian fixed. Newton's method solves it in fewer steps than their update.
"""

import jax.numpy as jnp
from jax import Array

from jaxpost.additive._objective import Data, dot

START = 3.0
"""A log smoothing parameter at which a curve varies by about a fifth of the residual scale."""
_PRIOR_PRECISION = 1e-3  # just enough that a useless term's smoothing stops at a finite value


def _prior(data: Data, log_smoothing: Array) -> tuple[Array, Array]:
    """The slope and curvature of the negative log prior.

    A log scale's curves also meet a wall where their deviation passes 1. Without it, one row with
    an outlying covariate can draw the scale down to 0 there, as the likelihood has no bound.
    """
    wall = data.of_scale * jnp.exp(-2 * log_smoothing)
    return _PRIOR_PRECISION * (log_smoothing - START) - 2 * wall, _PRIOR_PRECISION + 4 * wall


def slope(data: Data, log_smoothing: Array, x: Array, inverse: Array, information: Array | float) -> Array:
    """The gradient of the negative log marginal posterior. `inverse` is that of the penalised Hessian."""
    parts = jnp.exp(log_smoothing)[:, None] * data.penalties
    excess = information * x**2 + inverse.diagonal() - 1 / data.penalty(log_smoothing)
    return dot(parts, excess) / 2 + _prior(data, log_smoothing)[0]


def curvature(
    data: Data, log_smoothing: Array, x: Array, inverse: Array, information: Array | float
) -> Array:
    """The derivative of `slope`, as the coefficients follow their optimum."""
    parts = jnp.exp(log_smoothing)[:, None] * data.penalties
    pulls, shares = parts * x * information**0.5, parts / data.penalty(log_smoothing)
    prior_slope, prior_curvature = _prior(data, log_smoothing)
    own = slope(data, log_smoothing, x, inverse, information) - prior_slope + prior_curvature
    traces = dot(shares, shares.T) - dot(dot(parts, inverse**2), parts.T)
    return jnp.diag(own) - dot(dot(pulls, inverse), pulls.T) + traces / 2


def positive_inverse(matrix: Array, floor: float) -> Array:
    """The inverse, with each eigenvalue replaced by its size and kept above `floor`."""
    values, vectors = jnp.linalg.eigh(matrix)
    return dot(vectors / jnp.maximum(jnp.abs(values), floor), vectors.T)


def newton_step(
    data: Data, log_smoothing: Array, x: Array, inverse: Array, information: Array | float
) -> tuple[Array, Array]:
    """The step, and twice the gain in log marginal likelihood that it promises."""
    arguments = data, log_smoothing, x, inverse, information
    gradient = slope(*arguments)
    step = -dot(positive_inverse(curvature(*arguments), _PRIOR_PRECISION), gradient)
    return step, -dot(step, gradient)
