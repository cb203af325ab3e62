"""The logistic distribution."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxpost._numerics.special.elementary import log1p
from jaxpost._numerics.special.series import is_double, log_remainder, polynomial
from jaxpost.distributions._light_tailed import LightTailed, Tail, fold

# −Li₂(1 − exp(x)) / x, whose coefficients are the Bernoulli numbers B(k) over (k + 1)!.
_BERNOULLI = (1, 1 / 2, 1 / 6, 0, -1 / 30, 0, 1 / 42, 0, -1 / 30, 0, 5 / 66, 0, -691 / 2730, 0, 7 / 6)
_DILOGARITHM = tuple(number / math.factorial(k + 1) for k, number in enumerate(_BERNOULLI))
# `_pair_moment` as a series in the tail's probability, which is at most a half.
_PAIR_MOMENT = tuple(sum(1 / k for k in range(2, n + 1)) / n for n in range(2, 50))


def _log1p_exp(x: Array) -> Array:
    """`log(1 + exp(−x))` for x ≥ 0."""
    return log1p(jnp.exp(-x))


class Logistic(LightTailed):
    """The logistic distribution, with cdf `F(z) = 1 / (1 + exp(−z))` for `z = (y − loc) / scale`.

    Its standard deviation is `scale · π / √3`, and its CRPS is `scale · (z − 2 log F(z) − 1)`.
    """

    loc: Array
    scale: Array

    def to_numpyro(self) -> Any:
        import numpyro.distributions

        return numpyro.distributions.Logistic(self.loc, self.scale, validate_args=False)

    def _standard_log_prob(self, z: Array) -> Array:
        x = fold(z)
        return -x - 2 * _log1p_exp(x)

    def _standard_cdf(self, z: Array) -> Array:
        # The slope of a plain sigmoid, F(1 − F), rounds to 0 in the right tail.
        tail = jax.nn.sigmoid(-fold(z))
        return jnp.where(z < 0, tail, 1 - tail)

    def _standard_log_cdf(self, z: Array) -> Array:
        return jnp.where(z < 0, z, 0) - _log1p_exp(fold(z))

    def _standard_quantile(self, q: Array) -> Array:
        return jnp.log(q) - jnp.log1p(-q)

    def _standard_variance(self) -> float:
        return math.pi**2 / 3

    def _standard_crps(self, z: Array) -> Array:
        return -self._standard_log_prob(z) - 1

    _half_mean_difference = 1.0

    @staticmethod
    def _tail(x: Array) -> Tail:
        mass = jax.nn.sigmoid(-x)
        pair = log_remainder(mass)
        return Tail(1 - mass, 1 + mass * pair, pair)

    def _tail_mass(self, x: Array) -> tuple[Array, Tail]:
        return jax.nn.sigmoid(-x), self._tail(x)

    @staticmethod
    def _mean_square_excess(x: Array) -> Array:
        return 2 * Logistic._tail(x).excess * polynomial(_DILOGARITHM, _log1p_exp(x))

    @staticmethod
    def _pair_moment(x: Array) -> Array:
        return polynomial(_PAIR_MOMENT[: None if is_double(x) else 22], jax.nn.sigmoid(-x))

    @staticmethod
    def _fall(x: Array, step: Array) -> Array:
        return step + 2 * (_log1p_exp(x + step) - _log1p_exp(x))

    @staticmethod
    def _step_beyond(x: Array, fall: Array | float) -> Array:
        return fall + jnp.log1p(-jnp.exp(-x) * jnp.expm1(-fall))
