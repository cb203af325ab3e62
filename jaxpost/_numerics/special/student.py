"""The standard Student-t distribution, differentiable in its degrees of freedom to any order."""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy import special

from jaxpost._numerics.special.elementary import log1p, reciprocal, rsqrt
from jaxpost._numerics.special.gamma import log_half_step
from jaxpost._numerics.special.quadrature import TailIntegral, lifted, negligible_fall, newton
from jaxpost._numerics.special.series import exp_ratio, is_double, series_near_zero


@jax.custom_jvp
def _depth(r: Array) -> Array:
    """`log(1 + r²)`, also where r² overflows."""
    huge = jnp.abs(r) > 1e9
    return jnp.where(huge, 2, 1) * jnp.log1p(jnp.where(huge, jnp.abs(r), r * r) - huge)


_depth.defjvps(lambda change, _, r: 2 * r * jnp.exp(-_depth(r)) * change)


def _log_peak(df: Array) -> Array:
    return log_half_step(df / 2) - 0.5 * math.log(2 * math.pi)


def log_density(z: Array, df: Array) -> Array:
    return _log_peak(df) - (df + 1) / 2 * _depth(z * rsqrt(df))


def _path_from(start: Array, half_df: Array) -> Callable[[Array], tuple[Array, Array]]:
    """In w = √depth the integrand is a normal density times a slowly varying factor."""
    room = negligible_fall(start) / half_df
    length = room / (start + jnp.sqrt(start * start + room))

    def at(node: Array) -> tuple[Array, Array]:
        step = length * node
        w = start + step
        return half_df * step * (start + w), length * w * jax.lax.rsqrt(-jnp.expm1(-w * w))

    return at


def _path(edge: Array, half_df: Array) -> Callable[[Array], tuple[Array, Array]]:
    outwards, side = _path_from(jnp.sqrt(_depth(edge)), half_df), jnp.where(edge < 0, -1, 1)

    def at(node: Array) -> tuple[Array, Array]:
        fall, speed = outwards(node)
        return fall, side * speed

    return at


_TAIL = TailIntegral(_depth, lambda r: jnp.exp(-0.5 * _depth(r)), _path)


def _tail(z: Array, df: Array) -> tuple[Array, Array]:
    """The probability beyond z, negative on the left, as a factor and the log of another."""
    integral, lift = _TAIL(z * rsqrt(df), df / 2)
    return integral * (df * rsqrt(df)), _log_peak(df) - lift


def survival(z: Array, df: Array) -> Array:
    factor, exponent = _tail(z, df)
    return (factor < 0) + factor * jnp.exp(exponent)


def log_survival(z: Array, df: Array) -> Array:
    factor, exponent = _tail(z, df)
    log_tail = jnp.log(jnp.abs(factor)) + exponent
    return jnp.where(factor < 0, jnp.log1p(-jnp.exp(log_tail)), log_tail)


@jax.jit
def _solve(q: Array, df: Array) -> Array:
    tail, root = jnp.minimum(q, 1 - q), jnp.sqrt(df)
    furthest = math.sqrt(2 * math.log(jnp.finfo(q.dtype).max) - 2)

    def to_z(w: Array) -> Array:
        return jnp.exp(w * w / 2) * w * jnp.sqrt(exp_ratio(-w * w)) * root

    def step(w: Array) -> Array:
        factor, exponent = _tail(jnp.minimum(to_z(w), jnp.finfo(q.dtype).max / 4 * jnp.minimum(root, 1)), df)
        change = (jnp.log(factor / tail) + exponent) * factor * jnp.sqrt(exp_ratio(-w * w)) / root
        return jnp.clip(change, -w, furthest + 1 - w)

    w = newton(step, jnp.minimum(jnp.abs(special.ndtri(tail)) / root, furthest), 1 / root)
    return jnp.where(q == 0.5, 0, jnp.sign(q - 0.5) * to_z(w))


@jax.custom_jvp
def quantile(q: Array, df: Array) -> Array:
    """For 0 < q < 1."""
    return _solve(*jnp.broadcast_arrays(q, df))


@quantile.defjvp
def _quantile_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    (q, df), (d_q, d_df) = primals, tangents
    z = quantile(q, df)
    log_tail, slope = jax.jvp(lambda df: log_survival(jnp.abs(z), df), (df,), (jnp.ones_like(df),))
    spacing = jnp.exp(log_tail - log_density(z, df))
    return z, spacing / jnp.minimum(q, 1 - q) * d_q + spacing * jnp.sign(z) * slope * d_df


@functools.cache
def _pair_term(k: int) -> float:
    """The Taylor coefficients of `_pair_rate` in 2(df − 1), from those of the log-gamma function."""
    from scipy.special import zeta

    n = k + 1
    return float((-1) ** n * zeta(n) * (2**n - 2) * (1 - 2.0**-n) / (n * 2**k)) if k else -math.log(2)


def _pair_rate(df: Array) -> Array:
    """`log(B(½, df − ½) / B(½, df / 2)) / (df − 1)`."""

    def closed_form(x: Array) -> Array:
        at = 1 + 0.5 * x
        steps = log_half_step(at / 2) - log_half_step(at - 0.5)
        return (2 * steps - log1p(0.5 * x * reciprocal(at))) * reciprocal(x)

    return series_near_zero(2 * (df - 1), _pair_term, closed_form)


def crps(z: Array, df: Array) -> Array:
    """For df > ½. The usual form has two terms with opposite poles at df = 1; here they are merged."""
    rate = _pair_rate(df)
    gap = 0.5 * _depth(z * rsqrt(df)) + rate
    height = 2 * df * jnp.exp(_log_peak(df) + (df - 1) * rate)
    return z * (1 - 2 * survival(z, df)) - height * gap * exp_ratio((1 - df) * gap)


def squared_tail(z: Array, df: Array) -> Array:
    """`∫ survival² dx` beyond z ≥ 0, for df > ½."""
    r = z * rsqrt(df)

    def integral(shape: Array) -> Array:
        """`∫ ((1 + r²) / (1 + x²))^(shape / 2) / √(1 + x²) dx` beyond r."""
        return _TAIL(r, shape / 2)[0] / lifted(shape / 2 * _depth(r))

    # The formula is a difference quotient between df and 2 df − 1. Near df = 1 the two are moved apart.
    least = 1e-4 if is_double(z) else 0.02
    middle, gap = 1.5 * df - 0.5, jnp.where(jnp.abs(df - 1) < least, least, df - 1)
    first, second = integral(middle - gap / 2), integral(middle + gap / 2)
    own = first + (second - first) * (0.5 - (df - 1) / (2 * gap))
    height = jnp.exp(2 * _log_peak(df) + (0.5 - df) * _depth(r)) * df / rsqrt(df)
    return height * (2 * (first - second) / gap - r * jnp.exp(-0.5 * _depth(r)) * own**2)
