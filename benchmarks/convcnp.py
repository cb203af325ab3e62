"""A small convolutional conditional neural process (Vaughan et al. 2021), as a rival to the JGNM.

Convolutions on the coarse grid feed a learned Gaussian interpolation to the cells, and then a small
network that sees each cell's static fields. It gets three days of fields, and the JGNM's static ones.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import nnx

import jaxpost as jp
from jaxpost.distributions import ZeroGamma

WIDTH, EPOCHS, BATCH = 48, 40, 16


class ConvCNP(nnx.Module):
    def __init__(self, variables: int, rngs: nnx.Rngs) -> None:
        self.first = nnx.Conv(variables, WIDTH, (3, 3), rngs=rngs)
        self.blocks = nnx.List([nnx.Conv(WIDTH, WIDTH, (3, 3), rngs=rngs) for _ in range(3)])
        self.log_length = nnx.Param(jnp.log(jnp.float32(0.6)))
        self.layers = nnx.List(
            [nnx.Linear(*sizes, rngs=rngs) for sizes in ((WIDTH + 4, 64), (64, 64), (64, 3))]
        )

    def __call__(self, coarse: jax.Array, squared_gaps: jax.Array, static: jax.Array) -> ZeroGamma:
        hidden = self.first(coarse)
        for block in self.blocks:
            hidden += block(nnx.gelu(hidden))
        weights = nnx.softmax(-squared_gaps * jnp.exp(-2 * self.log_length[...]) / 2)
        hidden = weights @ hidden.reshape(len(hidden), -1, WIDTH)
        hidden = jnp.concatenate([hidden, jnp.broadcast_to(static, (len(hidden), *static.shape))], -1)
        for layer in self.layers[:-1]:
            hidden = nnx.gelu(layer(hidden))
        logit, mean, dispersion = jnp.moveaxis(self.layers[-1](hidden), -1, 0)
        return ZeroGamma(
            nnx.sigmoid(logit.clip(-15, 15)), 5 * nnx.softplus(mean) + 1e-3, nnx.softplus(dispersion) + 1e-2
        )


def three_days(coarse: np.ndarray, time: np.ndarray, trained: int) -> np.ndarray:
    """The anomalies of each day and of its neighbours, side by side, scaled by the first days."""
    days, joined = np.arange(len(time)), np.diff(time) == np.timedelta64(1, "D")
    fields = (coarse - coarse[:trained].mean(0)) / coarse[:trained].std(0).mean((0, 1))
    return np.concatenate([fields[days - np.r_[0, joined]], fields, fields[days + np.r_[joined, 0]]], -1)


def forecast(
    obs: np.ndarray, coarse: np.ndarray, time: np.ndarray, grid: jp.downscaling.Grid, cells: np.ndarray
) -> ZeroGamma:
    """For the days after those of `obs` (days, cells). It has the JGNM's loss, and stops on the same days."""
    training = jp.downscaling.Training()
    split = int(len(obs) * (1 - training.validation))
    fields = three_days(coarse, time, split)
    coords, wet = grid.coords[cells.ravel()], np.where(obs[:split] > 0, obs[:split], np.nan)
    static = np.column_stack([coords, np.isfinite(wet).mean(0), np.log(np.nanmean(wet, 0))])
    nodes = np.stack(np.meshgrid(grid.coarse_x, grid.coarse_y), -1).reshape(-1, 2)
    gaps = ((coords[:, None] - nodes) ** 2).sum(-1) / np.diff(grid.coarse_x).mean() ** 2
    constants = gaps.astype("f4"), ((static - static.mean(0)) / static.std(0)).astype("f4")

    definition, weights = nnx.split(ConvCNP(fields.shape[-1], nnx.Rngs(0)))
    rate = optax.warmup_cosine_decay_schedule(0, 3e-3, 100, EPOCHS * (split // BATCH))
    optimizer = optax.chain(
        optax.clip_by_global_norm(1), optax.adamw(rate, weight_decay=training.weight_decay)
    )

    @jax.jit
    def loss(weights: nnx.State, fields: jax.Array, obs: jax.Array) -> jax.Array:
        rain = nnx.merge(definition, weights)(fields, *constants)
        crps = (
            training.crps_weight / float(np.nanmean(wet)) * jp.scores.crps(obs, rain)
            if training.crps_weight
            else 0
        )
        return jnp.nanmean(jp.scores.log_score(obs, rain) + crps)

    @jax.jit
    def step(weights: nnx.State, averaged: nnx.State, memory: optax.OptState, *batch: jax.Array) -> tuple:
        updates, memory = optimizer.update(jax.grad(loss)(weights, *batch), memory, weights)
        weights = optax.apply_updates(weights, updates)
        return weights, optax.incremental_update(weights, averaged, 0.02), memory

    state, rng, candidates = (weights, weights, optimizer.init(weights)), np.random.default_rng(0), []
    for _ in range(EPOCHS):
        for rows in rng.permutation(split)[: split // BATCH * BATCH].reshape(-1, BATCH):
            state = step(*state, fields[rows], obs[rows])
        candidates.append((float(loss(state[1], fields[split : len(obs)], obs[split:])), state[1]))
        if len(candidates) - 1 - np.argmin([score for score, _ in candidates]) >= training.patience:
            break
    return nnx.merge(definition, min(candidates, key=lambda pair: pair[0])[1])(fields[len(obs) :], *constants)
