"""The gamma function and the gamma distribution of mean 1, differentiable in the shape to any order.

The distribution's functions take and give u, the log of the variable, which neither underflows
for a small shape nor rounds to 1 for a large one.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.scipy import special

from jaxpost._numerics.special.elementary import log, log1p, reciprocal
from jaxpost._numerics.special.quadrature import TailIntegral, negligible_fall, newton
from jaxpost._numerics.special.series import decaying, exp_excess


def _stirling_past_two(x: float) -> float:
    steps = sum((2 * (x + j) + 1) ** (-2 * k) / (2 * k + 1) for j in range(2, 50) for k in range(1, 13))
    v = 1 / (x + 50)
    return steps + v / 12 - v**3 / 360 + v**5 / 1260 - v**7 / 1680


def _half_step_past_two(x: float) -> float:
    steps = sum(math.log1p(0.25 / ((x + j) * (x + j + 1))) for j in range(2, 50))
    v = 1 / (x + 50)
    return -steps / 2 - v / 8 + v**3 / 192 - v**5 / 640 + 17 * v**7 / 14336


def stirling_error(a: Array) -> Array:
    """`log Γ(a) − (a − ½) log a + a − ½ log 2π`."""
    small = a < 2
    b = jnp.where(small, a, 1)
    steps = (b + 1.5) * log(b + 2) - (b + 0.5) * log(b) - log1p(b) - 2
    return decaying(_stirling_past_two, 0, jnp.where(small, a, a - 2)) + jnp.where(small, steps, 0)


def log_half_step(a: Array) -> Array:
    """`log(Γ(a + ½) / (Γ(a) √a))`, which a difference of two log-gammas loses for a large a."""
    # The two steps down from a + 2 are log1p of 1 / 4a(a + 1) and of 1 / 4(a + 1)(a + 2), merged.
    steps = log1p((0.5 + 0.0625 * reciprocal(a + 1) ** 2) * reciprocal(a) * reciprocal(a + 2))
    return decaying(_half_step_past_two, 0, a) - 0.5 * steps


def _log_peak(a: Array) -> Array:
    return 0.5 * (log(a) - math.log(2 * math.pi)) - stirling_error(a)


def log_density(u: Array, a: Array) -> Array:
    """The log density of u."""
    return _log_peak(a) - a * exp_excess(u)


def reach(u: Array, a: Array, fall: Array | float) -> tuple[Array, Array]:
    """Distances to the left of u ≤ 0, and to the right of u ≥ 0, where the log density is `fall` lower."""
    m, slope = fall / a, jnp.abs(jnp.expm1(u))
    # Each solves a quadratic that bounds the fall from below.
    b = slope - m / 2
    root = jnp.hypot(b, jnp.sqrt(2 * m))
    left = jnp.where(b > 0, 2 * m / (root + b), root - b)
    right = 2 * m / (slope + jnp.hypot(slope, jnp.sqrt(2 * m * (1 + slope))))
    for _ in range(2):
        right = jnp.log1p((m + right) / (1 + slope))
    return left, right


def _path(edge: Array, a: Array) -> Callable[[Array], tuple[Array, Array]]:
    left, right = reach(edge, a, negligible_fall(edge))
    # A small shape has a very long left tail, so the nodes spread out geometrically there.
    on_left, slope = edge < 0, jnp.expm1(edge)
    length, ratio = jnp.where(on_left, jnp.log1p(left), right), jnp.exp(edge)

    def at(node: Array) -> tuple[Array, Array]:
        grown = jnp.expm1(length * node)
        v = jnp.where(on_left, -grown, length * node)
        return a * (slope * v + ratio * exp_excess(v)), length * jnp.where(on_left, -1 - grown, 1)

    return at


_TAIL = TailIntegral(exp_excess, lambda _: 1.0, _path)


def probabilities(u: Array, a: Array) -> tuple[Array, Array]:
    """The probabilities below and above u."""
    u = jnp.minimum(u, 0.4 * math.log(jnp.finfo(u.dtype).max))
    integral, lift = _TAIL(u, a)
    tail = integral * jnp.exp(_log_peak(a) - lift)
    return jnp.where(u < 0, -tail, 1 - tail), jnp.where(u < 0, 1 + tail, tail)


def log_cdf(u: Array, a: Array) -> Array:
    """The log of the probability below u, also where that underflows."""
    u = jnp.minimum(u, 0.4 * math.log(jnp.finfo(u.dtype).max))
    integral, lift = _TAIL(u, a)
    left, exponent = u < 0, _log_peak(a) - lift
    above = jnp.where(left, 0, integral * jnp.exp(exponent))
    return jnp.where(left, log(jnp.where(left, -integral, 1)) + exponent, log1p(-above))


def _distance(u: Array, a: Array) -> Array:
    return jnp.expm1(u) * (2 * probabilities(u, a)[0] - 1) + 2 * jnp.exp(log_density(u, a)) * reciprocal(a)


@jax.custom_jvp
def mean_distance(u: Array, a: Array) -> Array:
    """`E|X − exp(u)|`. Its slope in u is given, as autodiff would cancel near 0."""
    return _distance(u, a)


@functools.partial(mean_distance.defjvp, symbolic_zeros=True)
def _mean_distance_jvp(primals: tuple[Array, Array], tangents: tuple[Any, Any]) -> tuple[Array, Array]:
    (u, a), (d_u, d_a) = primals, tangents
    value = mean_distance(u, a)
    change = jnp.zeros_like(value)
    if not isinstance(d_u, SymbolicZero):
        change += jnp.exp(u) * (2 * probabilities(u, a)[0] - 1) * d_u
    if not isinstance(d_a, SymbolicZero):
        change += jax.jvp(lambda a: _distance(u, a), (a,), (jnp.ones_like(a),))[1] * d_a
    return value, change


@jax.jit
def _solve(below: Array, above: Array, a: Array) -> Array:
    low = below < above
    target, peak = jnp.log(jnp.minimum(below, above)), _log_peak(a)
    # Wilson and Hilferty's guess, between the leading term of the series and Chernoff's bound.
    z = jnp.where(low, 1, -1) * special.ndtri(jnp.minimum(below, above))
    guess = 3 * jnp.log(jnp.maximum(1 - 1 / (9 * a) + z / (3 * jnp.sqrt(a)), 0))
    least = (jnp.log(below * a) - peak) / a - 1
    most = reach(jnp.zeros_like(a), a, 1 - jnp.log(above))[1]

    def step(u: Array) -> Array:
        # The log of either tail is concave in u, so Newton's method converges from anywhere.
        integral, lift = _TAIL(u, a)
        log_tail = jnp.log(jnp.abs(integral)) + peak - lift
        log_tail = jnp.where(low == (u < 0), log_tail, jnp.log1p(-jnp.exp(log_tail)))
        run = jnp.where(low, 1, -1) * jnp.exp(log_tail - peak + lift)
        change = (target - log_tail) * run
        # Halley's correction costs no further integral.
        bend = change * (-a * jnp.expm1(u) - 1 / run) / 2
        return jnp.minimum(change / jnp.where(jnp.abs(bend) < 0.5, 1 + bend, 1), most - u)

    return newton(step, jnp.minimum(jnp.maximum(guess, least), most), jnp.minimum(1, a**-0.5), order=3)


@jax.custom_jvp
def quantile(below: Array, above: Array, a: Array) -> Array:
    """The u with these probabilities, both positive, on its two sides. The smaller one is matched."""
    return _solve(*jnp.broadcast_arrays(below, above, a))


@quantile.defjvp
def _quantile_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    (below, above, a), (d_below, d_above, d_a) = primals, tangents
    u = quantile(below, above, a)
    slope = jax.jvp(lambda a: probabilities(u, a)[0], (a,), (jnp.ones_like(a),))[1]
    return u, (jnp.where(below < above, d_below, -d_above) - slope * d_a) * jnp.exp(-log_density(u, a))
