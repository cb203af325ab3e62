"""The standard generalised extreme value distribution, smooth in its shape ξ through 0.

Its cdf is `exp(−exp(w))`, where `w = −log(1 + ξ z) / ξ` falls as z rises. The two are 0 together.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.scipy import special

from jaxpost._numerics.special.elementary import log1p, reciprocal
from jaxpost._numerics.special.quadrature import gauss_legendre, negligible_fall
from jaxpost._numerics.special.series import exp_ratio, is_double, series_near_zero


def reduce(z: Array, xi: Array) -> tuple[Array, Array]:
    """w, and whether z is inside the support. Outside, w is 0."""
    inside = xi * z > -1
    z = jnp.where(inside, z, 0)
    ratio = series_near_zero(xi * z, lambda k: (-1) ** k / (k + 1), lambda x: log1p(x) * reciprocal(x))
    return -z * ratio, inside


def restore(w: Array, xi: Array) -> Array:
    """z."""
    return -w * exp_ratio(-xi * w)


@functools.cache
def _log_gamma_term(k: int) -> float:
    from scipy.special import zeta

    return float(zeta(k + 2)) / (k + 2)


def _log_gamma_bend(x: Array) -> Array:
    """`(log Γ(1 − x) − γ x) / x²`, with Euler's γ."""
    return series_near_zero(
        x, _log_gamma_term, lambda x: (special.gammaln(1 - x) - np.euler_gamma * x) / x**2
    )


def mean(xi: Array) -> Array:
    """`(Γ(1 − ξ) − 1) / ξ`, for ξ < 1."""
    rate = np.euler_gamma + xi * _log_gamma_bend(xi)
    return rate * exp_ratio(xi * rate)


def variance(xi: Array) -> Array:
    """`(Γ(1 − 2ξ) − Γ(1 − ξ)²) / ξ²`, for ξ < ½."""
    bend = _log_gamma_bend(xi)
    gap = 4 * _log_gamma_bend(2 * xi) - 2 * bend
    return jnp.exp(2 * xi * (np.euler_gamma + xi * bend)) * gap * exp_ratio(xi * xi * gap)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _sum_areas(power: int, count: int, w: Array, xi: Array) -> tuple[Array, ...]:
    steps = 16 if is_double(w) else 11
    n = np.arange(2, steps + 2)
    rule = (n, -((-float(power)) ** n) / np.cumprod(n), *gauss_legendre(steps))
    tail, bulk = jnp.minimum(w, 0), jnp.clip(w, 0, math.log(negligible_fall(w) / power))

    def add(totals: tuple[Array, ...], at: tuple[Array, ...]) -> tuple[tuple[Array, ...], None]:
        n, coefficient, node, weight = at
        # Each term of the series is `∫ (−v)^k exp((n − ξ) v) dv` up to `tail`, by parts.
        inverse, v = 1 / (n - xi), bulk * node
        height, slab = (
            coefficient * jnp.exp((n - xi) * tail),
            weight * bulk * jnp.exp(-power * jnp.exp(v) - xi * v),
        )
        term, sums = jnp.zeros_like(w), []
        for k, total in enumerate(totals):
            term = (height * (-tail) ** k + k * term) * inverse
            sums.append(total + term - slab * (-v) ** k)
        return tuple(sums), None

    return lax.scan(add, (jnp.zeros_like(w),) * count, tuple(jnp.asarray(x, w.dtype) for x in rule))[0]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _areas(power: int, count: int, w: Array, xi: Array) -> tuple[Array, ...]:
    """`∫ (1 − F^power) dz` above w, and its first derivatives in ξ: `count` values in all.

    It is an incomplete gamma function, less the parts that are elementary: the integral of
    `power · exp(w)` over z > 0, whose pole at ξ = 1 cancels in the CRPS, and that of 1 over z < 0.
    """
    return _sum_areas(power, count, w, xi)


def _areas_jvp(power: int, count: int, primals: Any, tangents: Any) -> Any:
    (w, xi), (d_w, d_xi) = primals, tangents
    shape_moves = not isinstance(d_xi, SymbolicZero)
    areas = _areas(power, count + shape_moves, w, xi)
    changes = [areas[k + 1] * d_xi if shape_moves else jnp.zeros_like(w) for k in range(count)]
    if not isinstance(d_w, SymbolicZero):
        rate = power * jnp.exp(w)
        height = jnp.where(w > 0, -jnp.exp(-rate), -jnp.expm1(-rate) - rate) * jnp.exp(-xi * w) * d_w
        changes = [change + height * (-w) ** k for k, change in enumerate(changes)]
    return areas[:count], tuple(changes)


_areas.defjvp(_areas_jvp, symbolic_zeros=True)


def _reduce_for_areas(z: Array, xi: Array) -> Array:
    """w, held where the cdf no longer differs from 0 or 1."""
    w, inside = reduce(z, xi)
    w = jnp.where(inside, w, jnp.where(z < 0, 4, -60))
    return jnp.where(w > 4, 4, w)


def crps(z: Array, xi: Array, lower: Array | None = None, upper: Array | None = None) -> Array:
    """For ξ < 2, censored at bounds between which z lies. The lower one may be −∞, and the upper ∞."""
    z, xi = jnp.broadcast_arrays(z, xi)

    def area(power: int, w: Array) -> Array:
        return _areas(power, 1, *jnp.broadcast_arrays(w, xi))[0]

    w, start, offset = _reduce_for_areas(z, xi), jnp.full_like(z, 4), jnp.zeros_like(z)
    if lower is not None:
        finite = jnp.isfinite(lower)
        start = jnp.where(finite, _reduce_for_areas(jnp.where(finite, lower, 0), xi), start)
        offset = jnp.where(start > 0, 0, jnp.where(finite, lower, 0))
    first, last = jnp.where(start > 0, 0, start), jnp.where(w > 0, 0, w)
    elementary = jnp.exp((1 - xi) * first) * (first - last) * exp_ratio((xi - 1) * (first - last))
    score = jnp.where(w > 0, -z, z) - offset - 2 * elementary + (2 * area(1, w) - area(2, start))
    if upper is not None:
        finite = jnp.isfinite(upper)
        upper = jnp.where(finite, upper, 0)
        end = _reduce_for_areas(upper, xi)
        score -= jnp.where(finite, 2 * area(1, end) - area(2, end) - jnp.where(end > 0, upper, 0), 0)
    return score
