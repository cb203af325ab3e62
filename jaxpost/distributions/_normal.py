"""The normal distribution, and closed-form derivatives of its two losses."""

import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy import special

from jaxpost._numerics.derivatives import Pointwise
from jaxpost._numerics.special.elementary import reciprocal
from jaxpost._numerics.special.normal import mean_excess
from jaxpost.distributions._light_tailed import LightTailed, Tail

_LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)
_INVERSE_ROOT_PI = 1 / math.sqrt(math.pi)


def density(z: Array) -> Array:
    return jnp.exp(-0.5 * z * z - _LOG_ROOT_TWO_PI)


class Normal(LightTailed):
    """The normal distribution with mean `loc` and standard deviation `scale`.

    Its CRPS is `scale · (z (2Φ(z) − 1) + 2φ(z) − 1/√π)`, with `z = (y − loc) / scale`.
    """

    loc: Array
    scale: Array

    def to_numpyro(self) -> Any:
        import numpyro.distributions

        return numpyro.distributions.Normal(self.loc, self.scale, validate_args=False)

    def _standard_log_prob(self, z: Array) -> Array:
        return -0.5 * z * z - _LOG_ROOT_TWO_PI

    def _standard_cdf(self, z: Array) -> Array:
        return 0.5 * lax.erfc(-z * math.sqrt(0.5))

    def _standard_quantile(self, q: Array) -> Array:
        return special.ndtri(q)

    def _standard_variance(self) -> float:
        return 1.0

    def _standard_crps(self, z: Array) -> Array:
        return z * lax.erf(z * math.sqrt(0.5)) + 2 * density(z) - _INVERSE_ROOT_PI

    _half_mean_difference = _INVERSE_ROOT_PI

    @staticmethod
    def _tail(x: Array) -> Tail:
        excess = mean_excess(x)
        pair = mean_excess(x * math.sqrt(2)) * math.sqrt(0.5)
        return Tail(x + excess, excess, pair - (excess - pair) ** 2 * reciprocal(x + pair))

    @staticmethod
    def _mean_square_excess(x: Array) -> Array:
        return mean_excess(x) ** 2 - mean_excess(x, order=1)

    @staticmethod
    def _pair_moment(x: Array) -> Array:
        tail = Normal._tail(x)
        return (1 - tail.excess**2) / 2 - x * tail.pair_excess

    @staticmethod
    def _fall(x: Array, step: Array) -> Array:
        return step * (x + 0.5 * step)

    @staticmethod
    def _step_beyond(x: Array, fall: Array | float) -> Array:
        hazard = x + mean_excess(x)
        # The hazard's slope lies between 0.64 and 1, so this start is within a tenth.
        step = 2 * fall / (hazard + jnp.sqrt(hazard * hazard + 1.7 * fall))

        def improve(_: int, step: Array) -> Array:
            there = x + step + mean_excess(x + step)
            return step + (fall - Normal._fall(x, step) - jnp.log(there / hazard)) / there

        return lax.fori_loop(0, 4, improve, step)


def expand_log_loss(y: Array, predictors: Sequence[Array]) -> Pointwise:
    """The log score, and its derivatives in loc and log scale."""
    loc, log_scale = predictors
    precision = jnp.exp(-log_scale)
    z = (y - loc) * precision
    return Pointwise(
        log_scale + 0.5 * z * z + _LOG_ROOT_TWO_PI,
        [-z * precision, 1 - z * z],
        [[precision * precision], [2 * z * precision, 2 * z * z]],
    )


def expand_crps(y: Array, predictors: Sequence[Array]) -> Pointwise:
    """The CRPS, and its derivatives in loc and log scale."""
    loc, log_scale = predictors
    scale = jnp.exp(log_scale)
    z = (y - loc) / scale
    side, height = lax.erf(z * math.sqrt(0.5)), 2 * density(z)
    widening = scale * (height - _INVERSE_ROOT_PI)
    return Pointwise(
        (y - loc) * side + widening,
        [-side, widening],
        [[height / scale], [height * z, widening + scale * height * z * z]],
    )
