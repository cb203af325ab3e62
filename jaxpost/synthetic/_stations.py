"""Daily temperature at a network of stations, forecast by a biased and overconfident ensemble."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpost._numerics.arrays import check_count
from jaxpost.distributions import Normal
from jaxpost.synthetic._common import FIRST_DAY, carried_on


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Stations:
    obs: Array
    """(stations, days), in °C."""
    members: Array
    """(stations, days, members)."""
    mean: Array
    spread: Array
    coef: Array
    """(stations, days, 4): the true b0, b1, g0 and g1."""
    truth: Normal
    """The distribution that each obs was drawn from. No forecast can do better on average."""

    @property
    def time(self) -> np.ndarray:
        """(days,), from 1 January 2015."""
        return FIRST_DAY + np.arange(self.obs.shape[-1])


def _persistent(noise: Array, memory: float) -> Array:
    return carried_on(noise[:, -1], noise.T, memory).T


@functools.partial(jax.jit, static_argnums=(1, 2, 3))
def _simulate(key: Array, count: int, days: int, members: int, change: Array) -> Stations:
    site_key, day_key = jax.random.split(key)
    warmth, offset, swing, phase, jump = jax.random.uniform(site_key, (5, count, 1), minval=-1)
    noise = jax.random.normal(day_key, (count, days, 3 + members))
    day = jnp.arange(days)
    angle = 2 * jnp.pi * day / 365.25
    winter, new_model = jnp.cos(angle + 0.5 * phase), day >= change

    mean = 9 + 3 * warmth - 9 * jnp.cos(angle - 0.3) + 3.5 * _persistent(noise[..., 0], 0.75)
    spread = 0.7 * jnp.exp(0.3 * _persistent(noise[..., 1], 0.4))
    bias = 0.6 + offset + (1.2 + 0.5 * swing) * winter - new_model * (1.2 + 0.5 * jump)
    slope = 0.95 + 0.05 * winter
    log_scale = -0.1 + 0.2 * winter - 0.2 * new_model
    coef = jnp.stack([bias + 9 * (1 - slope), slope, log_scale, jnp.full_like(slope, 0.45)], -1)
    truth = Normal(coef[..., 0] + coef[..., 1] * mean, jnp.exp(coef[..., 2] + coef[..., 3] * spread))

    scatter = noise[..., 3:] - noise[..., 3:].mean(-1, keepdims=True)
    scatter /= scatter.std(-1, ddof=1, keepdims=True)
    return Stations(
        obs=truth.loc + truth.scale * noise[..., 2],
        members=mean[..., None] + spread[..., None] * scatter,
        mean=mean,
        spread=spread,
        coef=coef,
        truth=truth,
    )


def stations(
    key: Array, count: int = 20, days: int = 2191, *, members: int = 20, change: int | None = None
) -> Stations:
    """Simulate `count` stations, each with its own seasonal bias.

    From day `change` on, if given, a new weather model runs 0.7 to 1.7 °C warmer, with errors a
    fifth smaller.
    """
    check_count("count", count)
    check_count("days", days)
    check_count("members", members, minimum=2)
    return _simulate(key, count, days, members, days if change is None else change)
