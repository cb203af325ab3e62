"""The full posterior of an additive model, smoothing included, by NumPyro's NUTS."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike

from jaxpost._numerics import chunks
from jaxpost._numerics.arrays import check_count
from jaxpost.additive import _objective
from jaxpost.additive._estimate import prepare
from jaxpost.additive._fit import Fit, check_fit, family_of, predict, training_rows
from jaxpost.additive._layout import Layout
from jaxpost.additive._objective import Data, Settings, dot

_UNPENALISED_SD = 100.0  # in standardised units; it makes the posterior proper


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Posterior:
    """Draws for a batch (...) of models. They are NaN where the fit did not converge."""

    fit: Fit
    coef: Array
    """(..., chains, draws, p)."""
    divergences: Array
    """(...): how many draws ended a divergent trajectory. More than a few bias the result."""

    def _diagnose(self, name: str) -> np.ndarray:
        from numpyro import diagnostics

        with np.errstate(invalid="ignore", divide="ignore"):
            return getattr(diagnostics, name)(np.moveaxis(np.asarray(self.coef, float), (-3, -2), (0, 1)))

    @property
    def r_hat(self) -> np.ndarray:
        """(..., p): the split R-hat of each coefficient. Above 1.01, take more draws."""
        return self._diagnose("split_gelman_rubin")

    @property
    def ess(self) -> np.ndarray:
        """(..., p): each coefficient's effective sample size."""
        return self._diagnose("effective_sample_size")


class _Run(NamedTuple):
    model: Settings
    layout: Layout
    chains: int
    warmup: int
    draws: int


def _whitened(model: Settings, data: Data, mode: Array) -> Callable[[Any], tuple[Array, Array]]:
    """Map (z, log smoothing) to the coefficients and the potential energy.

    z is standard normal under the Laplace approximation *at that smoothing*. That removes the
    funnel between a curve and its smoothing, and the Jacobian keeps the posterior exact.
    """
    local = _objective.rows(model, mode, data)
    values, vectors = jnp.linalg.eigh(_objective.hessian(local, data))
    hessian = dot(vectors * jnp.maximum(values, 0), vectors.T)
    gradient = _objective.gradient(local, data)

    def evaluate(position: Any) -> tuple[Array, Array]:
        z, log_smoothing = position
        penalty = data.penalty(log_smoothing)
        root = _objective.cholesky(hessian, penalty)
        pull = jax.scipy.linalg.solve_triangular(root, gradient + penalty * mode, lower=True)
        x = mode + jax.scipy.linalg.solve_triangular(root, z - pull, lower=True, trans="T")
        losses = _objective.rows(model, x, data).value
        prior = (dot(penalty, x**2) - jnp.log(penalty).sum()) / 2
        if log_smoothing is not None:
            prior += jnp.logaddexp(log_smoothing / 2, -log_smoothing / 2).sum()  # half-Cauchy
        energy = dot(data.weight, losses - local.value) + prior + jnp.log(root.diagonal()).sum()
        return x, energy

    return evaluate


def _sample_one(run: _Run, key: Array, fit: Fit, rows: Any) -> tuple[Array, Array]:
    from numpyro.infer import NUTS

    model, layout, chains, warmup, draws = run
    problem = prepare(model, layout, *rows)
    free = (layout.penalties.sum(0) == 0).astype(problem.start.dtype)
    data = problem.data._replace(ridge=problem.data.ridge + free * _UNPENALISED_SD**-2)
    mode = problem.standardised(fit.coef)

    def chain(key: Array) -> tuple[Array, Array]:
        evaluate = _whitened(model, data, mode)
        kernel = NUTS(potential_fn=lambda position: evaluate(position)[1], target_accept_prob=0.85)
        start_key, key = jax.random.split(key)
        smoothing = None if fit._log_smoothing is None else jnp.minimum(fit._log_smoothing, 8)
        flat, unflatten = ravel_pytree((jnp.zeros_like(mode), smoothing))
        start = unflatten(flat + jax.random.normal(start_key, flat.shape, flat.dtype))

        def step(state: Any, _: None) -> tuple[Any, tuple[Array, Array]]:
            state = kernel.sample(state, (), {})
            return state, (problem.in_data_units(evaluate(state.z)[0]), state.diverging)

        coef, diverging = lax.scan(step, kernel.init(key, warmup, start, (), {}), length=warmup + draws)[1]
        return coef[warmup:], diverging[warmup:].sum(dtype=jnp.int32)

    def nothing() -> tuple[Array, Array]:
        return jnp.full((chains, draws, len(mode)), jnp.nan, mode.dtype), jnp.zeros(chains, jnp.int32)

    coef, divergences = lax.cond(
        fit.converged, lambda: lax.map(chain, jax.random.split(key, chains)), nothing
    )
    return coef, divergences.sum(dtype=jnp.int32)


def _sample_chunk(run: _Run, chunk: Any, key: Array) -> tuple[Array, Array]:
    return lax.map(lambda item: _sample_one(run, jax.random.fold_in(key, item[0]), *item[1:]), chunk)


def sample(
    key: Array,
    fit: Fit,
    obs: ArrayLike,
    data: Mapping[str, ArrayLike],
    *,
    weights: ArrayLike | None = None,
    chains: int = 4,
    warmup: int = 500,
    draws: int = 500,
) -> Posterior:
    """Sample the posterior, starting from `fit`, for the same obs, data and weights that it was given.

    The standard deviation of each penalised part has a half-Cauchy prior, whose scale is 1 on a
    log or logit link, and the residual scale for a location. The draws carry no gradient.
    """
    check_fit(fit)
    if fit.loss != "log":
        raise ValueError('a posterior needs a likelihood: fit with loss="log"')
    check_count("chains", chains)
    check_count("warmup", warmup)
    check_count("draws", draws, minimum=4)
    layout, batch = Layout(fit._terms), fit.status.shape
    rows = training_rows(obs, data, weights, layout.names)
    if rows[0].shape[:-1] != batch:
        raise ValueError(
            f"obs and data must be those of the fit, whose batch is {batch}; got {rows[0].shape}"
        )
    rows = jax.tree.map(lambda leaf: leaf.astype(fit.coef.dtype), rows)
    _check_same_rows(fit, rows)
    run = _Run(Settings(family_of(fit)), layout, chains, warmup, draws)
    numbers = np.arange(np.prod(batch, dtype=int), dtype=np.int32).reshape(batch)
    items = numbers, *lax.stop_gradient((fit, rows))
    coef, divergences = chunks.map_chunks(_sample_chunk, run, items, shape=batch, size=1, shared=(key,))
    return Posterior(fit=fit, coef=coef, divergences=divergences)


def _check_same_rows(fit: Fit, rows: Any) -> None:
    """Other rows would place the basis elsewhere, and the draws would describe other curves."""
    if chunks.host_or_traced(fit, rows) is np:
        with jax.ensure_compile_time_eval():
            losses = np.asarray(predict(fit, rows[1]).log_prob(rows[0]), float)
        loglik = np.nansum(np.where(rows[2] > 0, losses, 0) * rows[2], -1)
        if not np.allclose(loglik[fit.converged], np.asarray(fit.loglik)[fit.converged], 1e-4, 1e-2):
            raise ValueError("obs, data and weights must be those that the fit was given")
