"""The full posterior of a joint model, smoothing included, by NumPyro's NUTS."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxpost._numerics import chunks
from jaxpost._numerics.mcmc import Lengths
from jaxpost._numerics.tracing import host_or_traced
from jaxpost.additive import _chains
from jaxpost.multivariate import _blocks, _likelihood
from jaxpost.multivariate._estimate import prepare
from jaxpost.multivariate._fit import Fit, check_fit, checked_obs, training_rows
from jaxpost.multivariate._information import information
from jaxpost.multivariate._layout import Layout, layout_of
from jaxpost.multivariate._solver import Settings


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Posterior(_chains.Draws):
    """Draws for a batch (...) of joint models. They are NaN where the fit did not converge."""

    fit: Fit
    coef: Array
    """(..., chains, draws, p)."""
    divergences: Array
    """(...): how many draws ended a divergent trajectory. More than a few bias the result."""


def _sample_one(layout: Layout, lengths: Lengths, key: Array, fit: Fit, rows: Any) -> Any:
    problem, parts, mode = prepare(Settings(layout), *rows), _blocks.parts_of(layout), fit.coef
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

    # Other rows would standardise the problem otherwise, and the draws would describe other curves.
    same = jnp.abs(problem.loglik(least) - fit.loglik) <= 1e-2 + 100 * jnp.finfo(mode.dtype).eps * jnp.abs(
        fit.loglik
    )
    same &= jnp.all(jnp.abs(problem.frame.centre - fit._frame.centre) <= 1e-3 * fit._frame.unit)
    draws = _chains.run(key, lengths, evaluate, mode, fit._log_smoothing, fit.converged & same)
    return *draws, fit.converged & ~same


def _sample_chunk(settings: tuple[Layout, Lengths], chunk: Any, key: Array) -> Any:
    return lax.map(lambda item: _sample_one(*settings, jax.random.fold_in(key, item[0]), *item[1:]), chunk)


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
    lengths = Lengths(chains, warmup, draws).checked()
    layout, batch = layout_of(fit._structure), fit.status.shape
    rows = training_rows(checked_obs(obs), data, weights, layout.names)
    if rows[0].shape[:-2] != batch or rows[0].shape[-1] != layout.leads:
        raise ValueError(
            f"obs and data must be those of the fit, which has the batch {batch} and {layout.leads} leads; "
            f"got {rows[0].shape}"
        )
    rows = jax.tree.map(lambda leaf: leaf.astype(fit.coef.dtype), rows)
    numbers = np.arange(np.prod(batch, dtype=int), dtype=np.int32).reshape(batch)
    items = numbers, *lax.stop_gradient((fit, rows))
    coef, divergences, other_rows = chunks.map_chunks(
        _sample_chunk, (layout, lengths), items, shape=batch, size=1, shared=(key,)
    )
    if host_or_traced(other_rows) is np and np.any(other_rows):
        raise ValueError("obs, data and weights must be those that the fit was given")
    return Posterior(fit=fit, coef=coef, divergences=divergences)
