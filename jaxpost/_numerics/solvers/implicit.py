"""Gradients of a minimiser with respect to its data, by the implicit function theorem."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpost._numerics.linalg import unrolled
from jaxpost._numerics.solvers.newton import Expansion, Objective


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def differentiable(objective: Objective, x: Array, data: Any, at_optimum: Array) -> Array:
    """Return `x`, with the derivative that keeps the objective's gradient at zero as `data` moves.

    Problems that are not `at_optimum` get a zero derivative.
    """
    return x


@differentiable.defjvp
def _differentiable_jvp(objective: Objective, primals: Any, tangents: Any) -> tuple[Array, Array]:
    x, data, at_optimum = primals
    # Going through the rule again makes higher derivatives right too.
    x = differentiable(objective, x, data, at_optimum)

    def expand(data: Any) -> Expansion:
        # Masking the result alone would leave 0 · NaN in a failed problem's reverse pass.
        data = jax.tree.map(lambda leaf: jnp.where(at_optimum, leaf, lax.stop_gradient(leaf)), data)
        return objective(x, data)

    local, change = jax.jvp(expand, (data,), (tangents[1],))
    hessian = jnp.where(at_optimum, local.hessian, unrolled.identity_like(local.hessian))
    return x, jnp.where(at_optimum, -unrolled.solve(unrolled.factorise(hessian), change.gradient), 0)
