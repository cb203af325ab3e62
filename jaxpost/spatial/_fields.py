"""A field with its plan, padded so that fields of different sizes share a compilation."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpost._numerics.arrays import as_array, check_choice, check_count
from jaxpost._runtime.chunks import round_up
from jaxpost._runtime.tracing import host_or_traced, is_traced
from jaxpost.spatial import _exact, _vecchia
from jaxpost.spatial._geometry import host_points
from jaxpost.spatial._kernels import Matern, checked_kernel
from jaxpost.spatial._plan import Plan, has_coincident_points, make_plan, padded
from jaxpost.spatial._scattered import NONE

MEMORY_LIMIT = 4e9  # bytes


class FieldMethod(NamedTuple):
    kernel: Matern
    exact: bool
    optimizer: Any = None
    max_steps: int | None = None

    @property
    def terms(self) -> Callable[[Matern, Array, Array, Plan], Array]:
        return _exact.terms if self.exact else _vecchia.terms


def checked_method(method: str, kernel: Matern | None, neighbours: int) -> FieldMethod:
    check_choice("method", method, ("vecchia", "exact"))
    check_count("neighbours", neighbours)
    return FieldMethod(checked_kernel(kernel), method == "exact")


class Field(NamedTuple):
    values: Any
    """In the plan's order."""
    plan: Plan
    coincident: Any


def checked_field(
    values: Any, coords: Any, distance: str, name: str, coords_name: str
) -> tuple[Any, np.ndarray]:
    values, points = as_array(values), host_points(coords, distance, coords_name)
    if np.shape(values) != (len(points),):
        raise ValueError(
            f"{name} must be ({len(points)},), one for each row of {coords_name}; got {np.shape(values)}"
        )
    return values if isinstance(values, jax.core.Tracer) else np.asarray(values), points


def present(values: Any, points: np.ndarray) -> np.ndarray:
    """The positions that are not known to be missing."""
    known = ~np.isnan(points).any(1)
    return np.flatnonzero(known if isinstance(values, jax.core.Tracer) else known & ~np.isnan(values))


def check_memory(size: int, matrices: float, dtype: Any, limit: float, name: str) -> None:
    needed = matrices * float(size) ** 2 * np.dtype(dtype).itemsize
    if needed > limit:
        raise ValueError(
            f"{name} has {size:,} points. The exact method needs {needed / 1e9:,.1f} GB of memory, and "
            f'memory_limit is {limit / 1e9:g} GB. Use Vecchia\'s approximation, method="vecchia".'
        )


def padded_size(size: int) -> int:
    """Whole chunks and tiles, and few different sizes."""
    if size <= 4096:
        return max(1 << (size - 1).bit_length(), _vecchia.CHUNK)
    return round_up(size)


def plan_field(values: Any, points: np.ndarray, neighbours: int, distance: str) -> Plan:
    return make_plan(points, present(values, points), neighbours, distance)


def pattern_room(plans: list[Plan], rows: int, values: Any = None) -> int:
    """A large grid has few patterns, and saves the memory of the rest. Traced `values` may break them."""
    few = -(-rows // (8 * _vecchia.CHUNK)) * _vecchia.CHUNK
    shared = rows > 32_768 and not is_traced(values) and all(len(plan.owners) <= few for plan in plans)
    return few if shared else rows


def pack(values: Any, plan: Plan, method: FieldMethod, rows: int, patterns: int, dtype: Any) -> Field:
    xp = host_or_traced(values)
    ordered = xp.pad(values[plan.source].astype(dtype), (0, rows - len(plan.source)), constant_values=np.nan)
    coincident = has_coincident_points(plan) and not method.kernel.nugget
    return Field(ordered, padded(plan, rows, patterns, dtype), np.asarray(coincident))


def observed(field: Field) -> tuple[Array, Plan]:
    """The values with 0 for NaN, and the plan without those points.

    Traced values may be missing where the plan expects one. No pattern can be shared then.
    """
    plan = jax.tree.map(jnp.asarray, field.plan)
    seen, planned = ~jnp.isnan(field.values), plan.source != NONE
    if len(plan.owners) == len(seen):
        own, surprised = jnp.arange(len(seen), dtype=jnp.int32), (planned & ~seen).any()
        plan = plan._replace(
            pattern=jnp.where(surprised, own, plan.pattern),
            owners=jnp.where(surprised, jnp.where(planned & seen.any(), own, NONE), plan.owners),
        )
    neighbours = jnp.where(seen[plan.neighbours], plan.neighbours, NONE)
    return jnp.where(seen, field.values, 0), plan._replace(
        source=jnp.where(seen, plan.source, NONE), neighbours=neighbours
    )
