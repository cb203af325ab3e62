"""Differentiate a joint model's coefficients and smoothing by the implicit function theorem.

The Jacobian of the conditions that they meet is too large to form, so a Krylov method solves with it.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxpost._numerics.linalg import dense
from jaxpost._numerics.linalg.dense import dot
from jaxpost._numerics.solvers import krylov
from jaxpost._runtime import chunks
from jaxpost._runtime.sequential import one_at_a_time
from jaxpost.additive import _smoothing
from jaxpost.multivariate import _blocks, _likelihood
from jaxpost.multivariate._information import information
from jaxpost.multivariate._layout import JointLayout
from jaxpost.multivariate._likelihood import JointRows

Unknowns = tuple[Array, Any]
"""The coefficients, and the log smoothing parameters."""


def _blocks_at(layout: JointLayout, unknowns: Unknowns, data: JointRows) -> list[tuple[Any, ...]]:
    """For each part, the arguments of `_smoothing.slope`, stacked over its blocks."""
    x, log_smoothing = unknowns
    penalty, result = _blocks.penalty_of(layout, log_smoothing, x.dtype), []
    for part, matrix in zip(_blocks.parts_of(layout), information(layout, data, x), strict=True):
        inverse = lax.map(lambda item: dense.inverse(*item), (matrix, _blocks.take(penalty, part.numbers, 1)))
        result.append(
            (part.penalty(x.dtype), part.take_smoothing(log_smoothing), part.take(x), chunks.seal(inverse))
        )
    return result


def _conditions(layout: JointLayout, unknowns: Unknowns, data: JointRows) -> Array:
    """Zero at a solution."""
    x, log_smoothing = unknowns
    gradient = _likelihood.loss(layout, data, x)[1] + _blocks.penalty_of(layout, log_smoothing, x.dtype) * x
    if log_smoothing is None:
        return gradient
    slopes = [
        None if at[1] is None else jax.vmap(_smoothing.slope)(*at)
        for at in _blocks_at(layout, unknowns, data)
    ]
    return jnp.concatenate(
        [gradient, _blocks.merge(slopes, [part.smoothing for part in _blocks.parts_of(layout)])]
    )


def _preconditioner(layout: JointLayout, unknowns: Unknowns, data: JointRows) -> Callable[[Array], Array]:
    """The inverse Jacobian that the solver's own steps assume. It is symmetric."""
    parts, stacks = _blocks.parts_of(layout), _blocks_at(layout, unknowns, data)

    @one_at_a_time
    def invert_curvature(*at: Any) -> Array:
        return dense.positive_inverse(_smoothing.curvature(*at), _smoothing.PRIOR_PRECISION)

    responses = [None if at[1] is None else jax.vmap(invert_curvature)(*at) for at in stacks]

    def in_block(at: tuple[Any, ...], response: Any, of_x: Array, of_smoothing: Any) -> tuple[Array, Any]:
        penalty, log_smoothing, x, inverse = at
        move = dot(inverse, of_x)
        if response is None:
            return move, None
        pulls = penalty.weighted(log_smoothing) * x
        change = dot(response, of_smoothing - dot(pulls, move))
        return move - dot(inverse, dot(change, pulls)), change

    def apply(vector: Array) -> Array:
        of_x, of_smoothing = vector[: layout.size], vector[layout.size :]
        solved = [
            jax.vmap(in_block)(
                at,
                response,
                part.take(of_x),
                None if response is None else _blocks.take(of_smoothing, part.smoothing),
            )
            for part, at, response in zip(parts, stacks, responses, strict=True)
        ]
        moves, changes = zip(*solved, strict=True)
        indices = [part.numbers for part in parts], [part.smoothing for part in parts]
        return ravel_pytree((_blocks.merge(moves, indices[0]), _blocks.merge(changes, indices[1])))[0]

    return apply


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def differentiable(layout: JointLayout, unknowns: Unknowns, data: JointRows, solved: Array) -> Unknowns:
    """Return `unknowns`, with the derivative that keeps them a solution, or zero if not `solved`."""
    return unknowns


@differentiable.defjvp
def _differentiable_jvp(layout: JointLayout, primals: Any, tangents: Any) -> tuple[Unknowns, Unknowns]:
    unknowns, data, solved = primals
    unknowns = differentiable(layout, unknowns, data, solved)
    flat, unflatten = ravel_pytree(unknowns)

    def of_data(data: JointRows) -> Array:
        data = jax.tree.map(lambda leaf: jnp.where(solved, leaf, lax.stop_gradient(leaf)), data)
        return _conditions(layout, unknowns, data)

    precondition = _preconditioner(layout, *lax.stop_gradient((unknowns, data)))

    def solve(product: Callable[[Array], Array], rhs: Array) -> Array:
        return krylov.solve(lambda vector: precondition(product(vector)), precondition(rhs))

    product = jax.linearize(lambda at: _conditions(layout, unflatten(at), data), flat)[1]
    change = jnp.where(solved, jax.jvp(of_data, (data,), (tangents[1],))[1], 0)
    return unknowns, unflatten(jnp.where(solved, -lax.custom_linear_solve(product, change, solve, solve), 0))
