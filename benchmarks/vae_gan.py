"""A VAE-GAN after Harris et al. (2022), the paper's generative rival, at a size that two cores can train.

Residual blocks encode the coarse fields as a normal distribution of latent variables at each coarse point.
A decoder upsamples a draw, and turns it and the static fields into a map of log(1 + rain). It is trained
against a conditional Wasserstein critic with a gradient penalty, plus a KL term and a content loss.

So that the comparison is fair, it gets what helps the JGNM: the days either side, position and climate, a
learned embedding of each cell, random offsets of the fields, dropout, and a running mean of its weights.
It can also give exact zeros. The weights with the best energy score on days left out are kept.
"""

import time
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import nnx

import jaxpost as jp
from benchmarks.convcnp import three_days
from jaxpost.downscaling._grid import upsampling
from jaxpost.downscaling._layers import Convolution

WIDTH, FINE_WIDTH, LATENT, EMBEDDING = 48, 16, 8, 8
BATCH, DRAWS, CHECKS = 8, 3, 12
PENALTY, KL_WEIGHT, OFFSETS, DROPOUT, DRY = 10.0, 1e-5, 0.3, 0.25, 0.05


class Settings(NamedTuple):
    """On five winters before the test, the defaults had the best CRPS of those tried."""

    content: str = "crps"
    """Of the draws in mm, or `"mse"` of their mean in the logs."""
    content_weight: float = 100.0
    critic_steps: int = 1
    learning_rate: float = 2e-3


class Land(NamedTuple):
    rows: Any
    columns: Any
    static: Any
    is_land: Any

    def upsample(self, fields: jax.Array) -> jax.Array:
        return jnp.einsum("yi,bixc->byxc", self.rows, jnp.einsum("xj,bijc->bixc", self.columns, fields))

    def pool(self, fields: jax.Array) -> jax.Array:
        rows, columns = (each / (each.sum(0) + 1e-6) for each in (self.rows, self.columns))
        return jnp.einsum("xj,bixc->bijc", columns, jnp.einsum("yi,byxc->bixc", rows, fields))


def _active(hidden: jax.Array) -> jax.Array:
    return nnx.leaky_relu(hidden, 0.2)


class Residual(nnx.Module):
    def __init__(self, width: int, rngs: nnx.Rngs, second: int = 3) -> None:
        self.first, self.second = (Convolution(width, width, size, rngs) for size in (3, second))

    def __call__(self, hidden: jax.Array) -> jax.Array:
        return hidden + self.second(_active(self.first(_active(hidden))))


class Generator(nnx.Module):
    def __init__(self, variables: int, land: Land, rngs: nnx.Rngs) -> None:
        self.place = nnx.Param(jnp.zeros((land.rows.shape[1], land.columns.shape[1], WIDTH)))
        self.embedding = nnx.Param(jnp.zeros((*land.is_land.shape, EMBEDDING)))
        self.entry, self.encoder = Convolution(variables, WIDTH, 5, rngs, "edge"), Residual(WIDTH, rngs)
        self.latent = Convolution(WIDTH, 2 * (WIDTH - LATENT), 1, rngs)
        self.decoder, self.narrow = Residual(WIDTH, rngs), Convolution(WIDTH, FINE_WIDTH, 1, rngs)
        self.static = Convolution(land.static.shape[-1] + EMBEDDING, 3 * FINE_WIDTH, 1, rngs)
        self.fine, self.exit = Residual(FINE_WIDTH, rngs, 1), Convolution(FINE_WIDTH, 1, 1, rngs)

    def __call__(
        self, fields: jax.Array, land: Land, key: jax.Array, draws: int, dropout: float = 0.0
    ) -> tuple[jax.Array, jax.Array]:
        """log(1 + rain), as (days, draws, rows, columns), and the KL divergence of the latent variables."""
        keys, hidden = jax.random.split(key, 4), self.entry(fields) + self.place[...]
        hidden *= jax.random.bernoulli(keys[0], 1 - dropout, (len(hidden), 1, 1, WIDTH)) / (1 - dropout)
        mean, log_variance = jnp.split(self.latent(_active(self.encoder(hidden))), 2, -1)
        log_variance = jnp.minimum(log_variance - 3, 4)  # noise must not drown the weather, or overflow
        divergence = (mean**2 + jnp.exp(log_variance) - 1 - log_variance).sum((1, 2, 3)).mean() / 2
        mean, deviation = (jnp.repeat(each, draws, 0) for each in (mean, jnp.exp(log_variance / 2)))
        # Some variables are the same at every point, or draws would seldom be wet or dry all over.
        shared = jax.random.normal(keys[1], (len(mean), 1, 1, LATENT)) * jnp.ones_like(mean[..., :1])
        latent = jnp.concatenate([mean + deviation * jax.random.normal(keys[2], mean.shape), shared], -1)
        hidden = land.upsample(self.narrow(_active(self.decoder(latent))))
        static = self.static(jnp.concatenate([land.static, self.embedding[...]], -1))
        shift, scale, grain = jnp.split(static / 2, 3, -1)
        hidden = (
            hidden * (1 + scale) + shift + 0.3 * grain * jax.random.normal(keys[3], (*hidden.shape[:3], 1))
        )
        rain = nnx.softplus(3 * self.exit(_active(self.fine(hidden)))[..., 0]) / 3
        rain = jnp.minimum(rain, 6) * land.is_land  # 400 mm: one wild draw must not spoil a score
        return rain.reshape(len(fields), draws, *rain.shape[1:]), divergence


class Critic(nnx.Module):
    def __init__(self, variables: int, land: Land, rngs: nnx.Rngs) -> None:
        self.entry = Convolution(1 + land.static.shape[-1], FINE_WIDTH, 3, rngs)
        self.fine = Convolution(FINE_WIDTH, FINE_WIDTH, 1, rngs)
        self.join, self.coarse = Convolution(FINE_WIDTH + variables, 32, 3, rngs), Residual(32, rngs, 1)
        self.dense, self.exit = Convolution(32, 32, 1, rngs), Convolution(32, 1, 1, rngs)

    def __call__(self, rain: jax.Array, fields: jax.Array, land: Land) -> jax.Array:
        static = jnp.broadcast_to(land.static, (len(rain), *land.static.shape))
        hidden = self.entry(jnp.concatenate([(rain * land.is_land)[..., None], static], -1))
        hidden = land.pool(_active(self.fine(_active(hidden))))
        hidden = self.coarse(self.join(jnp.concatenate([hidden, fields], -1)))
        return self.exit(_active(self.dense(_active(hidden).mean((1, 2), keepdims=True)))).ravel()


def _content(kind: str, maps: jax.Array, truth: jax.Array, land: Land) -> jax.Array:
    if kind == "mse":
        return ((maps.mean(1) - truth) ** 2).sum() / (len(maps) * land.is_land.sum())
    rain, obs = jnp.expm1(maps), jnp.expm1(truth)
    spread = sum(jnp.abs(rain[:, i] - rain[:, j]) for i in range(DRAWS) for j in range(i)) / (
        DRAWS * (DRAWS - 1)
    )
    return (jnp.abs(rain - obs[:, None]).mean(1) - spread).sum() / (len(maps) * land.is_land.sum())


def members(
    obs: np.ndarray,
    coarse: np.ndarray,
    dates: np.ndarray,
    grid: jp.downscaling.Grid,
    cells: np.ndarray,
    seconds: float,
    count: int = 50,
    settings: Settings = Settings(),  # noqa: B008 (a tuple)
) -> np.ndarray:
    """(days, count, cells), for the days after those of `obs` (days, rows, columns).

    It trains for this many `seconds` of processor time, after its programs are compiled.
    """
    rng, days = np.random.default_rng(0), np.arange(len(obs))
    left_out, trained = (days[(days // 16 % 10 == 0) == is_out] for is_out in (True, False))
    fields, truth = three_days(coarse, dates, len(obs)), np.log1p(np.where(cells, obs, 0))
    wet = (obs > 0).sum(0)
    static = np.dstack([*np.indices(cells.shape), wet, np.log((np.nansum(obs, 0) + 1) / (wet + 1))])
    static = np.where(cells[..., None], (static - static[cells].mean(0)) / static[cells].std(0), 0)
    land = Land(*(jnp.asarray(each, "f4") for each in (*upsampling(grid), static, cells)))
    (generator, ours), (critic, theirs) = (
        nnx.split(kind(fields.shape[-1], land, nnx.Rngs(0))) for kind in (Generator, Critic)
    )
    adam = optax.chain(optax.clip_by_global_norm(1), optax.scale_by_adam(0.5, 0.99))

    def descend(weights: Any, memory: Any, gradient: Any, rate: float, decay: float) -> tuple[Any, Any]:
        moves, memory = adam.update(gradient, memory)
        return jax.tree.map(lambda own, move: own - rate * (move + decay * own), weights, moves), memory

    def critic_loss(
        weights: Any, real: jax.Array, fake: jax.Array, given: jax.Array, key: jax.Array
    ) -> jax.Array:
        def judge(rain: jax.Array) -> jax.Array:
            return nnx.merge(critic, weights)(rain, given, land).sum()

        slope = jax.grad(judge)(real + jax.random.uniform(key, (BATCH, 1, 1)) * (fake - real))
        penalty = ((jnp.sqrt((slope**2).sum((1, 2)) + 1e-12) - 1) ** 2).mean()
        return (judge(fake) - judge(real)) / BATCH + PENALTY * penalty

    def generator_loss(weights: Any, judge: Any, real: jax.Array, given: jax.Array, key: jax.Array) -> Any:
        maps, divergence = nnx.merge(generator, weights)(given, land, key, DRAWS, DROPOUT)
        adversarial = -nnx.merge(critic, judge)(maps[:, 0], given, land).mean()
        content = settings.content_weight * _content(settings.content, maps, real, land)
        return adversarial + KL_WEIGHT * divergence + content, maps

    @jax.jit
    def step(state: Any, real: jax.Array, given: jax.Array, number: int, rate: float) -> Any:
        (ours, our_memory), (theirs, their_memory), averaged = state
        keys = jax.random.split(jax.random.key(number), 2 + settings.critic_steps)
        given += OFFSETS * jnp.tile(jax.random.normal(keys[0], (BATCH, 1, 1, coarse.shape[-1])), 3)
        gradient, maps = jax.grad(generator_loss, has_aux=True)(ours, theirs, real, given, keys[1])
        for turn, key in enumerate(keys[2:]):  # the critic reuses the draws, which saves a pass
            slopes = jax.grad(critic_loss)(theirs, real, maps[:, turn % DRAWS], given, key)
            theirs, their_memory = descend(theirs, their_memory, slopes, rate, 0)
        ours, our_memory = descend(ours, our_memory, gradient, rate, 0.1)
        averaged = optax.incremental_update(ours, averaged, jnp.maximum(0.005, 9 / (10 + number)))
        return (ours, our_memory), (theirs, their_memory), averaged

    @jax.jit(static_argnums=2)
    def draw(weights: Any, given: jax.Array, count: int) -> jax.Array:
        def one_day(day: tuple[jax.Array, jax.Array]) -> jax.Array:
            rain = jnp.expm1(nnx.merge(generator, weights)(day[0][None], land, day[1], count)[0][0][:, cells])
            return jnp.where(rain < DRY, 0, rain)

        return jax.lax.map(one_day, (given, jax.random.split(jax.random.key(1), len(given))))

    def validate(weights: Any) -> float:
        return float(
            jp.scores.energy(obs[left_out][:, cells], draw(weights, fields[left_out], 8), fair=True).mean()
        )

    state, number, candidates = ((ours, adam.init(ours)), (theirs, adam.init(theirs)), ours), 0, []
    jax.block_until_ready((step(state, truth[:BATCH], fields[:BATCH], 0, 0.0), validate(ours)))
    began = time.process_time()
    while len(candidates) < CHECKS:
        done, rows = (
            min((time.process_time() - began) / seconds, 1),
            rng.choice(trained, BATCH, replace=False),
        )
        rate = settings.learning_rate * min(number / 100, 1) * float(1 + np.cos(np.pi * done)) / 2
        state, number = (
            jax.block_until_ready(step(state, truth[rows], fields[rows], number, rate)),
            number + 1,
        )
        if done * CHECKS >= len(candidates) + 1:
            candidates.append((validate(state[2]), state[2]))
    best = int(np.nanargmin([score for score, _ in candidates]))
    print(f"  VAE-GAN: {number * BATCH / len(trained):.0f} epochs; check {best + 1} of {CHECKS} is the best")
    return np.asarray(draw(candidates[best][1], fields[len(obs) :], count))
