"""Gauss–Legendre sums, and tail integrals that can be differentiated to any order."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxpost._numerics.special.elementary import reciprocal
from jaxpost._numerics.special.series import is_double


@functools.cache
def gauss_legendre(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights on [0, 1]."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


def integrate(integrand: Callable[[Array], Array], count: int, dtype: Any) -> Array:
    """Integrate over [0, 1] one node at a time, so that memory does not grow with their number."""
    nodes, weights = (jnp.asarray(values, dtype) for values in gauss_legendre(count))
    integrand = jax.checkpoint(integrand, prevent_cse=False)
    zero = jnp.zeros(jax.eval_shape(integrand, nodes[0]).shape, dtype)
    return lax.scan(lambda total, at: (total + at[1] * integrand(at[0]), None), zero, (nodes, weights))[0]


def weighted_sum(term: Callable[[Array, Array], Array], rule: tuple[Any, Any], dtype: Any) -> Array:
    """The sum of `term(node, weight)` over a rule's nodes and weights, one at a time, as in `integrate`."""
    nodes, weights = (jnp.asarray(values, dtype) for values in rule)
    term = jax.checkpoint(term, prevent_cse=False)
    zero = jnp.zeros(jax.eval_shape(term, nodes[0], weights[0]).shape, dtype)
    return lax.scan(lambda total, at: (total + term(*at), None), zero, (nodes, weights))[0]


def negligible_fall(x: Array) -> float:
    """How far the log of an integrand must fall before the rest cannot be seen."""
    return 34.0 if is_double(x) else 19.0


@dataclasses.dataclass(frozen=True)
class TailIntegral:
    """`∫ exp(−shape · depth(x)) weight(x) dx` from an edge outwards, away from 0; negative on the left.

    `path(edge, shape)` maps a point of [0, 1] to the fall of the exponent since the edge, and to
    the weight times the speed. A derivative in the shape is a moment of the exponent over the same
    nodes, and one in the edge is the integrand, so autodiff never enters the loop.
    """

    depth: Callable[[Array], Array]
    weight: Callable[[Array], Array | float]
    path: Callable[[Array, Array], Callable[[Array], tuple[Array, Array]]]

    def __call__(self, edge: Array, shape: Array) -> tuple[Array, Array]:
        """The integral times `exp(lift)`, so that it cannot underflow, and the constant `lift`."""
        edge, shape = jnp.broadcast_arrays(edge, shape)
        return _moments(self, 1, edge, shape)[0], lax.stop_gradient(shape * self.depth(edge))


@functools.partial(jax.jit, static_argnums=(0, 1))
def _sum_moments(tail: TailIntegral, count: int, edge: Array, shape: Array) -> tuple[Array, ...]:
    nodes, weights = (jnp.asarray(x, edge.dtype) for x in gauss_legendre(32 if is_double(edge) else 18))
    path, start = tail.path(edge, shape), shape * tail.depth(edge)

    def add(totals: tuple[Array, ...], at: tuple[Array, Array]) -> tuple[tuple[Array, ...], None]:
        fall, speed = path(at[0])
        term = at[1] * speed * jnp.exp(-fall)
        return tuple(total + term * (start + fall) ** n for n, total in enumerate(totals)), None

    return lax.scan(add, (jnp.zeros_like(edge),) * count, (nodes, weights))[0]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _moments(tail: TailIntegral, count: int, edge: Array, shape: Array) -> tuple[Array, ...]:
    return _sum_moments(tail, count, edge, shape)


def _moments_jvp(tail: TailIntegral, count: int, primals: Any, tangents: Any) -> Any:
    (edge, shape), (d_edge, d_shape) = primals, tangents
    shape_moves = not isinstance(d_shape, SymbolicZero)
    moments = _moments(tail, count + shape_moves, edge, shape)
    changes = [jnp.zeros_like(edge)] * count
    if shape_moves:
        changes = [(n * moments[n] - moments[n + 1]) * (reciprocal(shape) * d_shape) for n in range(count)]
    if not isinstance(d_edge, SymbolicZero):
        exponent = shape * tail.depth(edge)
        height = lifted(exponent) * tail.weight(edge)
        changes = [change - height * exponent**n * d_edge for n, change in enumerate(changes)]
    return moments[:count], tuple(changes)


_moments.defjvp(_moments_jvp, symbolic_zeros=True)


@jax.custom_jvp
def lifted(exponent: Array) -> Array:
    """`exp(lift − exponent)` where the constant lift equals the exponent."""
    return jnp.ones_like(exponent)


lifted.defjvps(lambda change, value, _: -value * change)


def newton(step: Callable[[Array], Array], start: Array, unit: Array | float, order: int = 2) -> Array:
    """Follow the steps until each is so small beside `unit` that the next would be lost in rounding."""
    tolerance = 0.1 * float(jnp.finfo(start.dtype).eps) ** (1 / order)

    def advance(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        x, _, count = state
        change = step(x)
        return x + change, (jnp.abs(change) > tolerance * (unit + jnp.abs(x))).any(), count + 1

    first = start, jnp.array(True), jnp.array(0)
    return lax.while_loop(lambda state: state[1] & (state[2] < 40), advance, first)[0]
