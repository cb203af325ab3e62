"""Gaussian fields drawn point by point, each point given its neighbours."""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpost._numerics.arrays import check_count, power
from jaxpost._numerics.interpolation import nodes_and_weights
from jaxpost._numerics.linalg import dense
from jaxpost._runtime.lean import lean_jit
from jaxpost._runtime.waiting import awaited
from jaxpost.spatial import _fields, _vecchia
from jaxpost.spatial._geometry import host_points
from jaxpost.spatial._kernels import Matern, checked_kernel, checked_parameters
from jaxpost.spatial._plan import NEIGHBOURS, Plan, has_coincident_points, make_plan, padded
from jaxpost.spatial._scattered import NONE

_NODES = 24


class Places(NamedTuple):
    plan: Plan
    """Of the distinct points."""
    rows: Any
    """(n,): each point's row of the plan, or `NONE` if it has no coordinates."""


def plan_places(points: np.ndarray, neighbours: int, dtype: Any, distance: str = "plane") -> Places:
    known = np.flatnonzero(~np.isnan(points).any(1))
    plan, twins = make_plan(points, known, neighbours, distance), known
    if has_coincident_points(plan):
        _, firsts, copies = np.unique(points[known], axis=0, return_index=True, return_inverse=True)
        plan, twins = make_plan(points, known[firsts], neighbours, distance), known[firsts][copies.ravel()]
    rows = np.full(len(points), NONE, np.int32)
    rows[plan.source] = np.arange(len(plan.source))
    rows[known] = rows[twins]
    size = _fields.padded_size(len(plan.source))
    return Places(padded(plan, size, _fields.pattern_room([plan], size), dtype), rows)


def bounded_log_range(log_range: Array, plan: Plan) -> Array:
    """In units of the extent. Beyond these bounds a field is white noise, or constant."""
    return jnp.clip(log_range - jnp.log(plan.extent), jnp.log(plan.spacing / 200), math.log(1e6))


@functools.partial(jax.jit, static_argnums=0)
def correlate(kernel: Matern, plan: Plan, range_: Array, noise: Array) -> Array:
    """Turn white noise (rows, draws) into fields of unit variance. `range_` is (draws,), or (1,).

    The weights of neighbours are smooth in the range, so a few solves serve all the draws.
    """
    log_range = bounded_log_range(jnp.log(range_), plan)
    one = len(log_range) == 1
    nodes, mixing = (
        (log_range, jnp.ones((1, 1), noise.dtype)) if one else nodes_and_weights(log_range, _NODES)
    )
    # Without this nugget, a smooth kernel's weights are rounding error.
    log_nugget = 2 / 3 * math.log(jnp.finfo(noise.dtype).eps)

    def tabulate(node: Array) -> Array:
        weights, variance = _vecchia.conditionals(kernel, jnp.stack([node, log_nugget]), plan)
        return jnp.column_stack([weights, jnp.log(variance) / 2])

    table = lax.map(tabulate, nodes)

    def draw(state: tuple[Array, Array], point: Any) -> tuple[tuple[Array, Array], None]:
        (field, weights), (pattern, is_new, neighbours, row, white) = state, point

        def mixed() -> Array:
            found = dense.dot(table[:, pattern].T, mixing)
            return found.at[-1].set(jnp.exp(found[-1]))

        # On a grid, long runs of pixels share one pattern.
        weights = mixed() if one else lax.cond(is_new, mixed, lambda: weights)
        value = (weights[:-1] * field[neighbours]).sum(0) + weights[-1] * white
        return (field.at[row].set(value), weights), None

    is_new = jnp.diff(plan.pattern, prepend=-1) != 0
    start = jnp.zeros_like(noise), jnp.zeros((table.shape[2], mixing.shape[1]), noise.dtype)
    return lax.scan(draw, start, (plan.pattern, is_new, plan.neighbours, jnp.arange(len(noise)), noise))[0][0]


@lean_jit(0, 1)
def _unit_fields(kernel: Matern, count: int, key: Array, plan: Plan, range_: Array) -> Array:
    valid = jnp.isfinite(range_) & (range_ > 0)
    stand_in = lax.stop_gradient(jnp.where(valid.any(), range_[jnp.argmax(valid)], 1))
    noise = jax.random.normal(key, (len(plan.source), count), range_.dtype)
    return correlate(kernel, plan, jnp.where(valid, range_, stand_in), noise)


@lean_jit(0)
def _scaled(shape: tuple[int, ...], key: Array, unit: Array, rows: Array, *parameters: Array) -> Array:
    variance, range_, *nugget = (jnp.broadcast_to(each, shape)[..., None] for each in parameters)
    fields = unit[rows].T.reshape(*shape, len(rows))
    valid = (rows != NONE) & jnp.isfinite(range_) & (range_ > 0)
    total = jnp.zeros_like(fields)
    for size, part in zip(
        (variance, *nugget), (fields, jax.random.normal(key, fields.shape, fields.dtype)), strict=False
    ):
        usable = jnp.isfinite(size) & (size >= 0)
        valid, total = valid & usable, total + power(jnp.where(usable, size, 0), 0.5) * part
    return jnp.where(valid, total, jnp.nan)


def draw_fields(
    key: Array, places: Places, kernel: Matern, shape: tuple[int, ...], parameters: Sequence[Array]
) -> Array:
    """(*shape, n). The variance, the range and any nugget broadcast to `shape`."""
    ranges = parameters[1] if parameters[1].size == 1 else jnp.broadcast_to(parameters[1], shape)
    if not math.prod(shape):
        return jnp.zeros((*shape, len(places.rows)), ranges.dtype)
    field_key, nugget_key = jax.random.split(key)
    unit = _unit_fields(kernel, math.prod(shape), field_key, places.plan, ranges.ravel())
    return _scaled(shape, nugget_key, unit, places.rows, *parameters)


@awaited
def simulate(
    key: Array,
    coords: Any,
    variance: Any,
    range: Any,
    nugget: Any = None,
    *,
    shape: tuple[int, ...] = (),
    kernel: Matern | None = None,
    distance: str = "plane",
    neighbours: int = NEIGHBOURS,
) -> Array:
    """Fields (*shape, *batch, n) of mean 0 at `coords` (n, 2), where the parameters broadcast to `batch`.

    They follow Vecchia's approximation, so time and memory are linear in n, and they are
    differentiable in the parameters. A field whose parameters are missing or negative is NaN.
    """
    check_count("neighbours", neighbours)
    parameters, batch = checked_parameters(variance, range, nugget)
    whole = *np.atleast_1d(shape).astype(int).tolist(), *batch
    places = plan_places(host_points(coords, distance), neighbours, parameters[0].dtype, distance)
    return draw_fields(key, places, checked_kernel(kernel), whole, parameters)
