"""One pure step of training."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxpost._training.step import State, Weights, descend
from jaxpost.distributions import ZeroGamma
from jaxpost.downscaling._archive import Normalisation
from jaxpost.downscaling._model import standardise
from jaxpost.downscaling._network import Output, Shapes, Terrain
from jaxpost.downscaling._settings import Architecture, Training
from jaxpost.downscaling._weights import assemble, initial_weights


class Batch(NamedTuple):
    coarse: Any
    """(batch, days, steps, coarse rows, coarse columns, variables)"""
    obs: Any
    """(batch, days, patch rows, patch columns), or (batch, days, cells)"""
    corner: Any
    cells: Any = None
    """(batch, cells, 2), for a network that upsamples last. `coarse` and `corner` are then of its patches."""


class Setup(NamedTuple):
    architecture: Architecture
    shapes: Shapes
    training: Training
    total_steps: int
    own_optimizer: Any = None

    @property
    def optimizer(self) -> Any:
        if self.own_optimizer is not None:
            return self.own_optimizer
        warmup = min(100, self.total_steps // 10)
        rate = optax.warmup_cosine_decay_schedule(
            0.0 if warmup else self.training.learning_rate,
            self.training.learning_rate,
            warmup,
            self.total_steps,
        )
        return optax.chain(
            optax.clip_by_global_norm(1.0), optax.adamw(rate, weight_decay=self.training.weight_decay)
        )


def log_scores(output: Output, obs: Array) -> Array:
    """Of the zero-gamma distribution, from its logit. A missing obs counts as dry."""
    wet = obs > 0
    amount, shape = jnp.where(wet, obs, 1), 1 / output.dispersion
    reduced = shape * amount / output.wet_mean
    gamma = jax.lax.lgamma(shape) - shape * jnp.log(reduced) + reduced + jnp.log(amount)
    return jax.nn.softplus(jnp.where(wet, -output.logit, output.logit)) + jnp.where(wet, gamma, 0)


def losses(output: Output, obs: Array, crps_weight: float, terrain: Terrain) -> tuple[Array, Array]:
    """The sum of the losses of the obs that are not missing, and their number."""
    seen, wet, scores = ~jnp.isnan(obs), obs > 0, log_scores(output, obs)
    if crps_weight:
        forecast = ZeroGamma(jax.nn.sigmoid(output.logit), output.wet_mean, output.dispersion)
        scores += crps_weight / terrain.wet_mean.mean() * forecast._crps(jnp.where(wet, obs, 0))
    return jnp.where(seen, scores, 0).sum(), seen.sum(dtype=scores.dtype)


@functools.partial(jax.jit, static_argnums=0)
def first_state(setup: Setup, key: Array) -> State:
    return State.at(initial_weights(setup.architecture, setup.shapes, key), setup.optimizer)


@functools.partial(jax.jit, static_argnums=0)
def train_step(
    setup: Setup, state: State, batch: Batch, normalisation: Normalisation, terrain: Terrain, key: Array
) -> State:
    if batch.cells is not None:
        size = batch.coarse.shape[-3:]
        centres = jax.vmap(lambda at: jax.lax.dynamic_slice(normalisation.centre, jnp.append(at, 0), size))
        normalisation = normalisation._replace(centre=centres(batch.corner)[:, None, None])
    coarse, valid = standardise(batch.coarse, normalisation)
    obs, key = jnp.where(valid.T, batch.obs.T, jnp.nan).T, jax.random.fold_in(key, state.step)
    if setup.training.offsets:
        key, own = jax.random.split(key)
        shape = len(coarse), 1, 1, 1, 1, coarse.shape[-1]
        coarse += setup.training.offsets * jax.random.normal(own, shape, coarse.dtype)
    where = obs.shape[-2:] if batch.cells is None else batch.cells

    def of_batch(weights: Weights) -> tuple[Array, Array]:
        network = assemble(setup.architecture, setup.shapes, weights)
        output = network(coarse, valid, terrain, batch.corner, where, key)
        return losses(output, obs, setup.training.crps_weight, terrain)

    return descend(state, setup.optimizer, of_batch, setup.training.averaging)
