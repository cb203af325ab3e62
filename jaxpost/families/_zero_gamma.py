"""A chance of rain and a gamma distribution of wet amounts, both linear in the root of the mean."""

import math
from collections.abc import Mapping, Sequence

import jax
import jax.numpy as jnp
from jax import Array

from jaxpost._numerics.arrays import ratio
from jaxpost.distributions import Distribution, ZeroGamma
from jaxpost.families._base import Family, Response, Standard
from jaxpost.families._parameter import Parameter
from jaxpost.families._raw import RawForecast
from jaxpost.families._registry import register

_LEAST_DISPERSION = 1e-4


@register
class ZeroGammaFamily(Family):
    name = "zero_gamma"
    parameters = (
        Parameter("p_wet", "logit", follows="mean", symbol="p"),
        Parameter("wet_mean", "log", follows="mean"),
        Parameter("dispersion", "log", follows="spread"),
    )
    support = (0.0, math.inf)

    def distribution(self, p_wet: Array, wet_mean: Array, dispersion: Array) -> Distribution:
        return ZeroGamma(p_wet, wet_mean, dispersion)

    def degenerate(self, changes: Sequence[Array], used: Array) -> list[Array]:
        certainty = jnp.abs(changes[0])
        separated = (jnp.where(used, certainty, jnp.inf).min(0) > 5) | (
            jnp.where(used, certainty, 0).max(0) > 60
        )
        return [separated & used.any(0), *super().degenerate(changes, used)[1:]]

    @property
    def _usual_coefficients(self) -> Mapping[str, float]:
        return {"p0": 0.0, "p1": 1.0, "b0": 0.0, "b1": 0.5, "g0": 0.0, "g1": 0.0}

    @property
    def _has_point_masses(self) -> bool:
        return True

    def _has_units(self, name: str) -> bool:
        return name == "wet_mean"

    def _linearise(self, y: Array) -> Array:
        return (y > 0).astype(y.dtype)

    def _standardise(self, y: Array, share: Array, centre: Array, residual: Array) -> Standard:
        zero, one = jnp.zeros_like(centre), jnp.ones_like(centre)
        rows = (share > 0).sum(0).astype(y.dtype)
        p_wet = (centre * rows + 0.5) / (rows + 1)
        unit = jax.lax.stop_gradient(ratio((share * y).sum(0), centre, 1e-9))
        variance = ratio((share * jnp.where(y > 0, y / unit - 1, 0) ** 2).sum(0), centre, 0)
        intercepts = [jnp.log(p_wet / (1 - p_wet)), zero, jnp.log(jnp.where(variance > 1e-4, variance, 1))]
        gain = 1 / (p_wet * (1 - p_wet))
        return Standard(Response(y / unit), [zero, jnp.log(unit), zero], [one] * 3, intercepts, gain)

    def _likely_range(self, values: Mapping[str, Array]) -> tuple[float, Array]:
        return 0.0, values["p_wet"] ** 0.5 * values["wet_mean"] * (1 + 2 * values["dispersion"] ** 0.5)

    def _resembling(self, raw: RawForecast) -> list[Array]:
        mean = jnp.maximum(raw.mean, 0)
        chance = raw.chance(mean)
        wet_mean = jnp.where(mean > 0, mean / chance, raw.deviation)
        dispersion = jnp.maximum(raw.variation(mean), _LEAST_DISPERSION)
        return [jnp.log(chance / (1 - chance)), jnp.log(wet_mean), jnp.log(dispersion)]
