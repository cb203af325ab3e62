"""Smooth functions as polynomials. A derivative is one more polynomial, so graphs stay small."""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import Chebyshev, Polynomial

from jaxpost._numerics.special.elementary import log1p, reciprocal

Coefficients = tuple[float, ...]


def is_double(x: Array) -> bool:
    return jnp.result_type(x) == np.float64


@functools.partial(jax.jit, static_argnums=0)
def _horner(coefficients: Coefficients, x: Array) -> Array:
    total = jnp.full_like(x, coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def polynomial(coefficients: Coefficients, x: Array) -> Array:
    """The constant term comes first."""
    return _horner(coefficients, x)


@polynomial.defjvp
def _polynomial_jvp(coefficients: Coefficients, x: tuple[Array], dx: tuple[Array]) -> tuple[Array, Array]:
    slope = tuple(k * c for k, c in enumerate(coefficients))[1:] or (0.0,)
    return polynomial(coefficients, *x), polynomial(slope, *x) * dx[0]


def series_near_zero(x: Array, term: Callable[[int], float], closed_form: Callable[[Array], Array]) -> Array:
    """A function whose closed form cancels at 0, given its Taylor coefficients, of order 1 or less."""
    near = jnp.abs(x) < (0.04 if is_double(x) else 0.25)
    series = polynomial(tuple(term(k) for k in range(12)), jnp.where(near, x, 0))
    return jnp.where(near, series, closed_form(jnp.where(near, 0.25, x)))


def log_remainder(x: Array) -> Array:
    """`(−log(1 − x) − x) / x²`."""
    return series_near_zero(x, lambda k: 1 / (k + 2), lambda x: -(log1p(-x) + x) * reciprocal(x) ** 2)


def exp_ratio(x: Array) -> Array:
    """`(exp(x) − 1) / x`."""
    return series_near_zero(x, lambda k: 1 / math.factorial(k + 1), lambda x: jnp.expm1(x) * reciprocal(x))


def exp_excess(x: Array) -> Array:
    """`exp(x) − 1 − x`."""
    return series_near_zero(x, lambda k: (k > 1) / math.factorial(k), lambda x: jnp.expm1(x) - x)


_KNEE = 5.0


@functools.cache
def _fit(function: Callable[[float], float], degree: int, order: int) -> Coefficients:
    """P such that the derivative of this order is `v^(order + 1) P(2v − 1)`, v = knee / (x + knee)."""
    if order:
        lower = Polynomial(_fit(function, degree, order - 1))
        return tuple(map(float, (-(order * lower + Polynomial([1, 1]) * lower.deriv()) / _KNEE).coef))
    values = np.vectorize(lambda t: function(_KNEE * (1 - t) / (1 + t)) * 2 / (1 + t))
    return tuple(map(float, Chebyshev.interpolate(values, degree).convert(kind=Polynomial).coef))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def decaying(function: Callable[[float], float], order: int, x: Array) -> Array:
    """A derivative of a Python function that is smooth for x ≥ 0 and falls off as 1 / x.

    The function is interpolated once, on the host. The error is relative, out to infinity.
    """
    v = _KNEE / (x + _KNEE)
    # Ending on a division stops XLA from copying the polynomial into each of its users.
    return (
        v**order
        * _horner(_fit(function, 26 if is_double(x) else 14, order), 2 * v - 1)
        / (1 + x * (1 / _KNEE))
    )


@decaying.defjvp
def _decaying_jvp(
    function: Callable[[float], float], order: int, x: tuple[Array], dx: tuple[Array]
) -> tuple[Array, Array]:
    return decaying(function, order, *x), decaying(function, order + 1, *x) * dx[0]
