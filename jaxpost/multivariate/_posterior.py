"""The full posterior of a joint model, smoothing included, by NumPyro's NUTS."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxpost._numerics.mcmc import Lengths
from jaxpost._runtime.records import saved_as
from jaxpost._runtime.waiting import awaited
from jaxpost.additive import _chains
from jaxpost.multivariate import _blocks, _likelihood
from jaxpost.multivariate._estimate import prepare
from jaxpost.multivariate._fit import Fit, check_fit, checked_obs, training_rows
from jaxpost.multivariate._information import information
from jaxpost.multivariate._layout import layout_of
from jaxpost.multivariate._solver import JointSettings


@saved_as("multivariate.Posterior")
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Posterior(_chains.Draws):
    """Draws for a batch (...) of joint models. They are NaN where the fit did not converge."""

    fit: Fit


def _target(fit: Fit, rows: Any) -> _chains.Target:
    layout = layout_of(fit._structure)
    problem, parts, mode = prepare(JointSettings(layout), *rows), _blocks.parts_of(layout), fit.coef
    least, gradient = _likelihood.loss(layout, problem.data, mode)
    matrices = information(layout, problem.data, mode)
    vague = layout.unpenalised.astype(mode.dtype) * _chains.UNPENALISED_SD**-2

    def evaluate(z: Array, log_smoothing: Any) -> tuple[Array, Array]:
        penalty = _blocks.penalty_of(layout, log_smoothing, mode.dtype) + vague
        pieces = [
            lax.map(
                lambda item: _chains.unwhiten(*item),
                (*map(part.take, (z, mode, gradient)), matrix, _blocks.take(penalty, part.numbers, 1)),
            )
            for part, matrix in zip(parts, matrices, strict=True)
        ]
        x = _blocks.merge([piece[0] for piece in pieces], [part.numbers for part in parts])
        value = _likelihood.quick_loss(layout, problem.data, x)[0]
        return x, value - least + sum(piece[1].sum() for piece in pieces)

    centred = jnp.all(jnp.abs(problem.frame.centre - fit._frame.centre) <= 1e-3 * fit._frame.unit)
    return _chains.Target(evaluate, jnp.where(centred, problem.loglik(least), jnp.nan))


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

    The priors are those of `additive.sample`. The draws carry no gradient.
    """
    check_fit(fit)
    layout, obs = layout_of(fit._structure), checked_obs(obs)
    if obs.shape[-1] != layout.leads:
        raise ValueError(f"obs must be those of the fit, which has {layout.leads} leads; got {obs.shape}")
    rows = training_rows(obs, data, weights, layout.names)
    return Posterior(fit=fit, **_chains.sample_batch(key, fit, rows, Lengths(chains, warmup, draws), _target))
