"""Choose smoothing parameters by the Laplace approximation to the marginal likelihood.

The equation solved is that of Wood and Fasiolo (2017), doi:10.1111/biom.12666, which holds the
loss's Hessian fixed. Newton's method solves it in fewer steps than their update.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpost._numerics.linalg.dense import dot, positive_inverse

START = 3.0
"""A log smoothing parameter at which a curve varies by about a fifth of the residual scale."""
RIDGE = 1e-8  # keeps a column of zeros, or two equal ones, from making the Hessian singular
MOST_STEPS = 60
PRIOR_PRECISION = 1e-3  # just enough that a useless term's smoothing stops at a finite value
_LONGEST_STEP = 2.0


class Penalty(NamedTuple):
    """A diagonal penalty on the coefficients. Call it with the log smoothing parameters."""

    ridge: Array
    """(coefficients,): the part that is fixed."""
    parts: Any = None
    """(smoothing parameters, coefficients): the parts whose weights are to be chosen.

    With none to choose, this and the log smoothing are None. Empty arrays beside a Cholesky
    factorisation can make jaxlib 0.10 fail to compile it.
    """
    of_scale: Any = None
    """(smoothing parameters,): 1 for those that smooth a log scale, and otherwise 0."""

    def __call__(self, log_smoothing: Array | None) -> Array:
        if self.parts is None or log_smoothing is None:
            return self.ridge
        return self.ridge + dot(jnp.exp(log_smoothing), self.parts)

    def weighted(self, log_smoothing: Array) -> Array:
        return jnp.exp(log_smoothing)[:, None] * self.parts


class SmoothingSearch(NamedTuple):
    """Where the search for the log smoothing parameters stands. With none, each field is None."""

    position: Any
    last_change: Any
    reach: Any
    """The longest step allowed to each. It halves whenever one turns back."""

    @classmethod
    def begin(cls, count: int, dtype: Any) -> "SmoothingSearch":
        return cls(*(jnp.full(count, value, dtype) if count else None for value in (START, 0, _LONGEST_STEP)))

    def advance(self, step: Array, settled: Array) -> "SmoothingSearch":
        turned = step * self.last_change < -0.3 * self.last_change**2  # a small correction is no turn
        reach = jnp.where(turned, self.reach / 2, jnp.minimum(1.7 * self.reach, _LONGEST_STEP))
        change = jnp.where(settled, 0, jnp.clip(step, -reach, reach))
        return SmoothingSearch(self.position + change, change, reach)


def is_settled(gain: Array) -> Array:
    return ~(gain > (1e-9 if gain.dtype == jnp.float64 else 1e-4))


def _prior(penalty: Penalty, log_smoothing: Array) -> tuple[Array, Array]:
    """The slope and curvature of the negative log prior.

    A log scale's curves also meet a wall where their deviation passes 1. Without it, one row with
    an outlying covariate can draw the scale down to 0 there, as the likelihood has no bound.
    """
    wall = penalty.of_scale * jnp.exp(-2 * log_smoothing)
    return PRIOR_PRECISION * (log_smoothing - START) - 2 * wall, PRIOR_PRECISION + 4 * wall


def slope(penalty: Penalty, log_smoothing: Array, x: Array, inverse: Array, information: Any = 1.0) -> Array:
    """The gradient of the negative log marginal posterior. `inverse` is that of the penalised Hessian."""
    excess = information * x**2 + inverse.diagonal() - 1 / penalty(log_smoothing)
    return dot(penalty.weighted(log_smoothing), excess) / 2 + _prior(penalty, log_smoothing)[0]


def curvature(
    penalty: Penalty, log_smoothing: Array, x: Array, inverse: Array, information: Any = 1.0
) -> Array:
    """The derivative of `slope`, as the coefficients follow their optimum."""
    parts = penalty.weighted(log_smoothing)
    pulls, shares = parts * x * information**0.5, parts / penalty(log_smoothing)
    prior_slope, prior_curvature = _prior(penalty, log_smoothing)
    own = slope(penalty, log_smoothing, x, inverse, information) - prior_slope + prior_curvature
    traces = dot(shares, shares.T) - dot(dot(parts, inverse**2), parts.T)
    return jnp.diag(own) - dot(dot(pulls, inverse), pulls.T) + traces / 2


def newton_step(
    penalty: Penalty, log_smoothing: Array, x: Array, gradient: Array, inverse: Array, information: Any = 1.0
) -> tuple[Array, Array]:
    """The step, and twice the gain in log marginal likelihood that it promises.

    x need only be near its optimum. `gradient` is that of the penalised loss there.
    """
    arguments = penalty, log_smoothing, x - dot(inverse, gradient), inverse, information
    uphill = slope(*arguments)
    step = -dot(positive_inverse(curvature(*arguments), PRIOR_PRECISION), uphill)
    return step, -dot(step, uphill)
