"""The full posterior of an additive model, smoothing included, by NumPyro's NUTS."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxpost._numerics import chunks
from jaxpost._numerics.dense import dot
from jaxpost._numerics.mcmc import Lengths
from jaxpost._numerics.tracing import host_or_traced
from jaxpost.additive import _chains, _objective
from jaxpost.additive._estimate import prepare
from jaxpost.additive._fit import Fit, check_fit, family_of, predict, training_rows
from jaxpost.additive._layout import Layout
from jaxpost.additive._objective import Settings


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Posterior(_chains.Draws):
    """Draws for a batch (...) of models. They are NaN where the fit did not converge."""

    fit: Fit
    coef: Array
    """(..., chains, draws, p)."""
    divergences: Array
    """(...): how many draws ended a divergent trajectory. More than a few bias the result."""


class _Run(NamedTuple):
    model: Settings
    layout: Layout
    lengths: Lengths


def _sample_one(run: _Run, key: Array, fit: Fit, rows: Any) -> tuple[Array, Array]:
    model, layout, lengths = run
    problem = prepare(model, layout, *rows)
    data, mode = problem.data, problem.standardised(fit.coef)
    vague = (layout.penalties.sum(0) == 0).astype(mode.dtype) * _chains.UNPENALISED_SD**-2
    local = _objective.rows(model, mode, data)
    values, vectors = jnp.linalg.eigh(_objective.hessian(local, data))
    hessian, gradient = dot(vectors * jnp.maximum(values, 0), vectors.T), _objective.gradient(local, data)

    def evaluate(z: Array, log_smoothing: Any) -> tuple[Array, Array]:
        x, energy = _chains.unwhiten(z, mode, gradient, hessian, data.penalty(log_smoothing) + vague)
        losses = _objective.rows(model, x, data).value
        return problem.in_data_units(x), dot(data.weight, losses - local.value) + energy

    return _chains.run(key, lengths, evaluate, mode, fit._log_smoothing, fit.converged)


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
    lengths = Lengths(chains, warmup, draws).checked()
    layout, batch = Layout(fit._terms), fit.status.shape
    rows = training_rows(obs, data, weights, layout.names)
    if rows[0].shape[:-1] != batch:
        raise ValueError(
            f"obs and data must be those of the fit, whose batch is {batch}; got {rows[0].shape}"
        )
    rows = jax.tree.map(lambda leaf: leaf.astype(fit.coef.dtype), rows)
    _check_same_rows(fit, rows)
    run = _Run(Settings(family_of(fit)), layout, lengths)
    numbers = np.arange(np.prod(batch, dtype=int), dtype=np.int32).reshape(batch)
    items = numbers, *lax.stop_gradient((fit, rows))
    coef, divergences = chunks.map_chunks(_sample_chunk, run, items, shape=batch, size=1, shared=(key,))
    return Posterior(fit=fit, coef=coef, divergences=divergences)


def _check_same_rows(fit: Fit, rows: Any) -> None:
    """Other rows would place the basis elsewhere, and the draws would describe other curves."""
    if host_or_traced(fit, rows) is np:
        with jax.ensure_compile_time_eval():
            losses = np.asarray(predict(fit, rows[1]).log_prob(rows[0]), float)
        loglik = np.nansum(np.where(rows[2] > 0, losses, 0) * rows[2], -1)
        if not np.allclose(loglik[fit.converged], np.asarray(fit.loglik)[fit.converged], 1e-4, 1e-2):
            raise ValueError("obs, data and weights must be those that the fit was given")
