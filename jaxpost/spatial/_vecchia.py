"""Vecchia's likelihood: the product of each point's density given its neighbours.

Here and in `_exact`, the correlation matrix R has the parameters `shape`: the log of the range in
units of the extent, and, with a nugget, the log of its ratio to the variance. The likelihood needs
two `terms` of R: `log det R` and `log yᵀ R⁻¹ y`, both of which are nearly linear in the shape.
A third, the sum of the conditional precisions, says how much rounding matters.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpost._numerics.linalg import stacked
from jaxpost._runtime.chunks import seal
from jaxpost.spatial._geometry import separation
from jaxpost.spatial._kernels import Matern, jitter
from jaxpost.spatial._plan import Plan
from jaxpost.spatial._scattered import NONE

CHUNK = 32  # patterns whose matrices fit the cache together


def diagonal_excess(shape: Array) -> Array:
    return jitter(shape.dtype) + jnp.exp(shape[1:]).sum()


def as_terms(log_determinant: Array, form: Array, precision: Array) -> Array:
    zero = form == 0
    return jnp.stack(
        [
            log_determinant,
            jnp.where(zero, -1e4, jnp.log(jnp.where(zero, 1, form))),
            lax.stop_gradient(precision),
        ]
    )


def conditionals(kernel: Matern, shape: Array, plan: Plan) -> tuple[Array, Array]:
    """For each pattern, the weights of its neighbours (patterns, m), and the variance that they leave."""
    count = plan.neighbours.shape[1]
    points, neighbours = jnp.asarray(plan.points).T, jnp.asarray(plan.neighbours)
    range_, excess, floor = jnp.exp(shape[0]), diagonal_excess(shape), jitter(shape.dtype)

    def solve(owners: Array) -> tuple[Array, Array]:
        rows = neighbours[owners].T
        used = rows != NONE
        offsets = points[:, rows] - points[:, None, owners]
        between = kernel.correlation(separation(offsets[:, :, None], offsets[:, None]), range_)
        between = jnp.where(used[:, None] & used, between, 0)
        matrix = jnp.where(jnp.eye(count, dtype=bool)[..., None], 1 + excess, between)
        towards = jnp.where(used, kernel.correlation(separation(offsets, 0 * offsets), range_), 0)
        weights = stacked.solve(matrix, towards, floor)
        return weights.T, jnp.maximum(1 + excess - (weights * towards).sum(0), floor)

    def skip(_: Array) -> tuple[Array, Array]:
        return jnp.zeros((CHUNK, count), shape.dtype), jnp.ones(CHUNK, shape.dtype)

    def chunk(owners: Array) -> Any:
        return lax.cond(owners[0] != NONE, solve, skip, owners)

    weights, variance = seal(
        lax.map(jax.checkpoint(chunk, prevent_cse=False), plan.owners.reshape(-1, CHUNK))
    )
    return weights.reshape(-1, count), variance.reshape(-1)


def terms(kernel: Matern, shape: Array, values: Array, plan: Plan) -> Array:
    """`values` are in the plan's order, and 0 where it has no source."""
    weights, variance = conditionals(kernel, shape, plan)
    used = plan.source != NONE
    variance = jnp.where(used, variance[plan.pattern], 1)
    residual = jnp.where(used, values - (weights[plan.pattern] * values[plan.neighbours]).sum(1), 0)
    return as_terms(jnp.log(variance).sum(), (residual**2 / variance).sum(), (used / variance).sum())
