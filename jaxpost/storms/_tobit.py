"""Maximum likelihood for normal values that are censored at 0."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxpost._numerics.linalg import unrolled
from jaxpost._numerics.solvers import implicit, newton

_MOST_STEPS = 60

LogLikelihood = Callable[[Array, Any], Array]
"""Of one problem's parameters (p,) and its data, as a mean over its values."""


def log_density(value: Array, loc: Array, log_scale: Array) -> Array:
    """At 0, the log probability of 0."""
    z = (value - loc) * jnp.exp(-log_scale)
    above = -(z**2 + math.log(2 * math.pi)) / 2 - log_scale
    return jnp.where(value > 0, above, jax.scipy.special.log_ndtr(z))


def _expansion(log_likelihood: LogLikelihood, x: Array, data: Any) -> newton.Expansion:
    def first_order(x: Array, data: Any) -> Any:
        value, gradient = jax.value_and_grad(log_likelihood)(x, data)
        return -gradient, (-value, -gradient)

    hessian, (value, gradient) = jax.vmap(jax.jacfwd(first_order, has_aux=True), -1, -1)(x, data)
    return newton.Expansion(
        value, gradient, hessian, unrolled.identity_like(hessian) * jnp.abs(hessian).max(0)
    )


def maximise(log_likelihood: LogLikelihood, start: Array, data: Any) -> tuple[Array, Array]:
    """The best parameters (p, batch), and which converged. The data's last axis is the batch."""
    objective, count = functools.partial(_expansion, log_likelihood), start.shape[1]
    found = newton.minimise(
        objective, start, data, wanted=jnp.ones(count, bool), max_steps=_MOST_STEPS, lanes=count
    )
    return implicit.differentiable(objective, found.x, data, found.converged), found.converged
