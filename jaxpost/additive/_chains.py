"""NumPyro's NUTS on penalised coefficients and their smoothing together."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxpost._numerics.linalg import dense
from jaxpost._numerics.mcmc import Lengths, diagnose, run_chain
from jaxpost._runtime import chunks
from jaxpost._runtime.tracing import is_traced

UNPENALISED_SD = 100.0  # in standardised units; it makes the posterior proper


class Target(NamedTuple):
    """One model's posterior, given the rows to sample on."""

    evaluate: Callable[[Array, Any], tuple[Array, Array]]
    """Maps whitened coefficients and log smoothing parameters to the coefficients and the energy."""
    loglik: Array
    """Of the fit's coefficients on those rows, or NaN if they standardise otherwise."""


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Draws:
    coef: Array
    """(..., chains, draws, p)."""
    divergences: Array
    """(...): how many draws ended a divergent trajectory. More than a few bias the result."""

    @property
    def _pooled(self) -> Array:
        *batch, chains, draws, size = self.coef.shape
        return self.coef.reshape(*batch, chains * draws, size)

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


def _sample_one(lengths: Lengths, key: Array, fit: Any, target: Target) -> tuple[Array, Array, Array]:
    """Draws (chains, draws, p), the count of divergences, and whether the rows are not the fit's."""
    from numpyro.infer import NUTS

    def energy(position: Any) -> Array:
        half_cauchy = 0 if position[1] is None else jnp.logaddexp(position[1] / 2, -position[1] / 2).sum()
        return target.evaluate(*position)[1] + half_cauchy

    def chain(key: Array) -> tuple[Array, Array]:
        kernel = NUTS(potential_fn=energy, target_accept_prob=0.85)
        start_key, key = jax.random.split(key)
        smoothing = None if fit._log_smoothing is None else jnp.minimum(fit._log_smoothing, 8)
        flat, unflatten = ravel_pytree((jnp.zeros_like(fit.coef), smoothing))
        start = unflatten(flat + jax.random.normal(start_key, flat.shape, flat.dtype))
        return run_chain(kernel, key, lengths, start, (), lambda position: target.evaluate(*position)[0])

    def nothing() -> tuple[Array, Array]:
        shape = lengths.chains, lengths.draws, len(fit.coef)
        return jnp.full(shape, jnp.nan, fit.coef.dtype), jnp.zeros(lengths.chains, jnp.int32)

    # Other rows would place the basis elsewhere, and the draws would describe other curves.
    rounding = 100 * jnp.finfo(fit.coef.dtype).eps * jnp.abs(fit.loglik)
    same = jnp.abs(target.loglik - fit.loglik) <= 1e-2 + rounding
    keys = jax.random.split(key, lengths.chains)
    coef, divergences = lax.cond(fit.converged & same, lambda: lax.map(chain, keys), nothing)
    return coef, divergences.sum(dtype=jnp.int32), fit.converged & ~same


def _sample_chunk(settings: tuple[Callable[[Any, Any], Target], Lengths], chunk: Any, key: Array) -> Any:
    target_of, lengths = settings

    def one(item: Any) -> tuple[Array, Array, Array]:
        number, fit, rows = item
        return _sample_one(lengths, jax.random.fold_in(key, number), fit, target_of(fit, rows))

    return lax.map(one, chunk)


def sample_batch(
    key: Array, fit: Any, rows: Any, lengths: Lengths, target_of: Callable[[Any, Any], Target]
) -> dict[str, Array]:
    """The fields of `Draws`. Rows that are not the fit's are refused, or under a trace give NaN."""
    batch, rows = fit.status.shape, jax.tree.map(lambda leaf: leaf.astype(fit.coef.dtype), rows)
    if (given := rows[-1].shape[:-1]) != batch:
        raise ValueError(f"obs and data must be those of the fit, whose batch is {batch}; got {given}")
    numbers = np.arange(np.prod(batch, dtype=int), dtype=np.int32).reshape(batch)
    items = numbers, *lax.stop_gradient((fit, rows))
    coef, divergences, other_rows = chunks.map_chunks(
        _sample_chunk, (target_of, lengths.checked()), items, shape=batch, size=1, shared=(key,)
    )
    if not is_traced(other_rows) and np.any(other_rows):
        raise ValueError("obs, data and weights must be those that the fit was given")
    return {"coef": coef, "divergences": divergences}
