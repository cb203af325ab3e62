"""The log-normal distribution, whose location is linear in the log of the forecast's mean."""

import math
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxpost.distributions import Distribution, LogNormal
from jaxpost.families._base import Family, Response, Standard
from jaxpost.families._raw import RawForecast
from jaxpost.families._registry import register


@register
class LogNormalFamily(Family):
    name = "lognormal"
    support = (0.0, math.inf)

    def distribution(self, loc: Array, scale: Array) -> Distribution:
        return LogNormal(loc, scale)

    def regressor(self, mean: Array) -> Array:
        return jnp.where(mean > 0, jnp.log(jnp.where(mean > 0, mean, 1)), jnp.nan)

    def _supports(self, y: Any) -> Any:
        return y > 0

    def _linearise(self, y: Array) -> Array:
        return jnp.log(y)

    def _standardise(self, y: Array, share: Array, centre: Array, residual: Array) -> Standard:
        zero, one = jnp.zeros_like(centre), jnp.ones_like(centre)
        return Standard(
            Response(y * jnp.exp(-centre)), [centre, zero], [one, one], [zero, jnp.log(residual)], one
        )

    def _likely_range(self, values: Mapping[str, Array]) -> tuple[Array, Array]:
        return jnp.exp(values["loc"] - 2 * values["scale"]), jnp.exp(values["loc"] + 2 * values["scale"])

    def _resembling(self, raw: RawForecast) -> list[Array]:
        mean = jnp.where(raw.mean > 0, raw.mean, raw.deviation)
        variance = jnp.log1p((raw.deviation / mean) ** 2)
        return [jnp.log(mean) - variance / 2, jnp.log(variance) / 2]
