"""NumPyro's NUTS on penalised coefficients and their smoothing together."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxpost._numerics import dense
from jaxpost._numerics.mcmc import Lengths, diagnose

UNPENALISED_SD = 100.0  # in standardised units; it makes the posterior proper

Evaluate = Callable[[Array, Any], tuple[Array, Array]]
"""Maps whitened coefficients and log smoothing parameters to the coefficients and the potential energy."""


class Draws:
    """The diagnostics of draws `coef` (..., chains, draws, p)."""

    coef: Array

    @property
    def r_hat(self) -> np.ndarray:
        """(..., p): the split R-hat of each coefficient. Above 1.01, take more draws."""
        return diagnose("split_gelman_rubin", self.coef, chain_axis=-3)

    @property
    def ess(self) -> np.ndarray:
        """(..., p): each coefficient's effective sample size."""
        return diagnose("effective_sample_size", self.coef, chain_axis=-3)


def unwhiten(z: Array, mode: Array, gradient: Array, hessian: Array, penalty: Array) -> tuple[Array, Array]:
    """The coefficients, and the energy of their prior and of this change of variables.

    z is standard normal under the Laplace approximation *at this penalty*. That removes the
    funnel between a curve and its smoothing, and the Jacobian keeps the posterior exact.
    """
    root = dense.cholesky(hessian, penalty)
    pull = jax.scipy.linalg.solve_triangular(root, gradient + penalty * mode, lower=True)
    x = mode + jax.scipy.linalg.solve_triangular(root, z - pull, lower=True, trans="T")
    return x, (dense.dot(penalty, x**2) - jnp.log(penalty).sum()) / 2 + jnp.log(root.diagonal()).sum()


def run(
    key: Array, lengths: Lengths, evaluate: Evaluate, mode: Array, log_smoothing: Any, wanted: Array
) -> tuple[Array, Array]:
    """Draws (chains, draws, p) and the count of divergences, or NaN if they are not `wanted`."""
    from numpyro.infer import NUTS

    chains, warmup, draws = lengths

    def energy(position: Any) -> Array:
        half_cauchy = 0 if position[1] is None else jnp.logaddexp(position[1] / 2, -position[1] / 2).sum()
        return evaluate(*position)[1] + half_cauchy

    def chain(key: Array) -> tuple[Array, Array]:
        kernel = NUTS(potential_fn=energy, target_accept_prob=0.85)
        start_key, key = jax.random.split(key)
        smoothing = None if log_smoothing is None else jnp.minimum(log_smoothing, 8)
        flat, unflatten = ravel_pytree((jnp.zeros_like(mode), smoothing))
        start = unflatten(flat + jax.random.normal(start_key, flat.shape, flat.dtype))

        def step(state: Any, _: None) -> tuple[Any, tuple[Array, Array]]:
            state = kernel.sample(state, (), {})
            return state, (evaluate(*state.z)[0], state.diverging)

        coef, diverging = lax.scan(step, kernel.init(key, warmup, start, (), {}), length=warmup + draws)[1]
        return coef[warmup:], diverging[warmup:].sum(dtype=jnp.int32)

    def nothing() -> tuple[Array, Array]:
        return jnp.full((chains, draws, len(mode)), jnp.nan, mode.dtype), jnp.zeros(chains, jnp.int32)

    coef, divergences = lax.cond(wanted, lambda: lax.map(chain, jax.random.split(key, chains)), nothing)
    return coef, divergences.sum(dtype=jnp.int32)
