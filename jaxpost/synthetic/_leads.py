"""Temperature at one station over a run of lead times, whose forecast errors are correlated."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpost._numerics.arrays import check_count
from jaxpost.distributions import ModifiedCholesky
from jaxpost.synthetic._common import FIRST_DAY, carried_on


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Leads:
    obs: Array
    """(days, leads), in °C."""
    members: Array
    """(days, members, leads)."""
    mean: Array
    """(days, leads), as is `spread`: the members' standard deviation."""
    spread: Array
    yday: Array
    """(days,): the day of the year on which the forecast starts, from 1."""
    truth: ModifiedCholesky
    """The distribution that each day's obs were drawn from. No forecast can do better on average."""

    @property
    def time(self) -> np.ndarray:
        """(days,): when each forecast starts, from 1 January 2015."""
        return FIRST_DAY + np.arange(self.obs.shape[-2])


def _persistent(noise: Array, memory: Array | float) -> Array:
    return jnp.concatenate([noise[:1], carried_on(noise[0], noise[1:], memory)])


def _dependence(angle: Array, afternoon: Array, per_day: int) -> tuple[Array, Array]:
    """The band, and the share of each lead's variance that is new.

    An error carries over from the lead before, and from the same hour of the day before. The
    band is the product of these two filters, so it is stable over any number of leads.
    """
    lead, winter = jnp.arange(len(afternoon)), jnp.cos(angle - 0.3)
    # Summer sunshine mixes the night's error away. A winter inversion keeps it all day.
    six_hours = 0.68 + 0.12 * winter - 0.07 * (1 - winter) * afternoon
    carry = jnp.where(lead >= 1, six_hours ** (4 / per_day), 0)
    echo = jnp.where(lead >= per_day, 0.3 - 0.13 * jnp.cos(angle - 0.9) - 0.04 * afternoon, 0)
    band = jnp.zeros((*carry.shape, per_day + 1)).at[..., 0].add(carry).at[..., per_day - 1].add(echo)
    band = band.at[..., per_day].add(-carry * jnp.roll(echo, 1, -1))
    return band, (1 - carry**2) * (1 - echo**2)


@functools.partial(jax.jit, static_argnums=(2, 3, 4))
def _simulate(key: Array, yday: Array, count: int, members: int, per_day: int) -> Leads:
    weather_key, run_key, obs_key = jax.random.split(key, 3)
    days, ahead = len(yday), jnp.arange(1, count + 1) / per_day
    angle = 2 * jnp.pi * (yday[:, None] + ahead) / 365.25
    winter, afternoon = jnp.cos(angle - 0.3), jnp.cos(2 * jnp.pi * (ahead - 14 / 24))

    # Runs that are valid at the same time see the same weather, less and less well with lead.
    weather = _persistent(jax.random.normal(weather_key, (days * per_day + count,)), 0.75 ** (1 / per_day))
    weather = weather[per_day * jnp.arange(days)[:, None] + jnp.arange(count)]
    noise = jax.random.normal(run_key, (count, days, 2 + members))
    # The members' errors are too smooth, follow the season too little, and know no daily echo.
    noise = _persistent(noise, (0.82 + 0.04 * winter[:, :1]) ** (4 / per_day)).transpose(1, 2, 0)
    skill = jnp.exp(-ahead / 12)
    anomaly = 3.5 * skill * weather + (1 - skill) * noise[:, 0]

    climate = 9 - 9 * winter + (3.5 - 1.3 * winter) * afternoon
    model_climate = climate - (1.2 + 0.9 * winter + 0.7 * afternoon)
    slope = 0.55 + 0.4 * skill + 0.1 * winter
    typical = 3.4 - 2.2 * jnp.exp(-ahead / 5)
    flow = 0.25 * noise[:, 1]
    mean, spread = model_climate + anomaly, 0.6 * typical * jnp.exp(flow)

    band, new = _dependence(angle, afternoon, per_day)
    log_scale = jnp.log(typical) + (0.16 - 0.08 * afternoon) * winter + 0.05 * afternoon + 0.5 * flow
    truth = ModifiedCholesky(climate + slope * anomaly, new * jnp.exp(2 * log_scale), band)

    scatter = noise[:, 2:] - noise[:, 2:].mean(1, keepdims=True)
    scatter /= scatter.std(1, ddof=1, keepdims=True)
    return Leads(
        obs=truth.sample(obs_key),
        members=mean[:, None] + spread[:, None] * scatter,
        mean=mean,
        spread=spread,
        yday=yday,
        truth=truth,
    )


def leads(key: Array, count: int = 10, days: int = 1798, *, members: int = 20, per_day: int = 4) -> Leads:
    """Simulate a forecast from each midnight for `count` leads, `24 / per_day` hours apart.

    The true mean is linear in the ensemble mean, and the log innovation variance in the log
    spread. Their coefficients and the dependence, at lags 1, `per_day` and `per_day + 1`, vary
    with the season and the lead. Only the weather depends on `key`, so a second key gives held-out
    days. Each day's errors are drawn afresh, even where its leads overlap the next day's.
    """
    check_count("count", count)
    check_count("days", days)
    check_count("members", members, minimum=2)
    check_count("per_day", per_day)
    time = FIRST_DAY + np.arange(days)
    yday = (time - time.astype("datetime64[Y]")).astype(float) + 1
    return _simulate(key, yday, count, members, per_day)
