"""The full posterior of an additive model, smoothing included, by NumPyro's NUTS."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxpost._numerics.linalg.dense import dot
from jaxpost._numerics.mcmc import Lengths
from jaxpost._runtime.records import saved_as
from jaxpost._runtime.waiting import awaited
from jaxpost.additive import _chains, _objective
from jaxpost.additive._estimate import prepare
from jaxpost.additive._fit import Fit, check_fit, family_of, training_rows
from jaxpost.additive._layout import TermLayout
from jaxpost.additive._objective import Settings


@saved_as("additive.Posterior")
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Posterior(_chains.Draws):
    """Draws for a batch (...) of models. They are NaN where the fit did not converge."""

    fit: Fit


def _target(fit: Fit, rows: Any) -> _chains.Target:
    model, layout = Settings(family_of(fit)), TermLayout(fit._terms)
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

    return _chains.Target(evaluate, problem.loglik(model.family, fit.coef))


@awaited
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
    rows = training_rows(obs, data, weights, TermLayout(fit._terms).names)
    return Posterior(fit=fit, **_chains.sample_batch(key, fit, rows, Lengths(chains, warmup, draws), _target))
