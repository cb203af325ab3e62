"""The log-likelihood of one field at given parameters."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpost._runtime.chunks import seal
from jaxpost._runtime.waiting import awaited
from jaxpost.spatial import _fields
from jaxpost.spatial._estimate import log_density
from jaxpost.spatial._kernels import Matern, checked_parameters, jitter
from jaxpost.spatial._plan import NEIGHBOURS
from jaxpost.spatial._scattered import NONE


def one_field(
    values: Any, points: Any, method: _fields.FieldMethod, neighbours: int, dtype: Any, distance: str
) -> _fields.Field:
    plan = _fields.plan_field(values, points, neighbours, distance)
    rows = max(len(plan.source), 1) if method.exact else _fields.padded_size(len(points))
    field = _fields.pack(values, plan, method, rows, _fields.pattern_room([plan], rows, values), dtype)
    if field.coincident:
        raise ValueError("two points lie at one place, which needs a nugget. Drop one, or average them.")
    return field


@functools.partial(jax.jit, static_argnums=0)
def _evaluate(method: _fields.FieldMethod, field: _fields.Field, *parameters: Array) -> Array:
    values, plan = _fields.observed(field)
    count = (plan.source != NONE).sum().astype(values.dtype)

    def one(parameters: Any) -> Array:
        variance, range_, *nugget = parameters
        valid = (variance > 0) & (range_ > 0) & (sum(nugget) >= 0)
        variance, range_, *nugget = (jnp.where(valid, each, 1) for each in parameters)
        # A trace of a nugget keeps the gradient at 0 finite.
        ratios = (each / variance + jitter(values.dtype) / 100 for each in nugget)
        shape = jnp.log(jnp.stack([range_ / plan.extent, *ratios]))
        terms = method.terms(method.kernel, shape, values, plan)
        return jnp.where(valid & (count > 0), log_density(terms, jnp.log(variance), count), jnp.nan)

    batch = jnp.broadcast_arrays(*parameters)
    if not batch[0].ndim:  # a scan would drop the rules for second derivatives
        return one(batch)
    return seal(lax.map(one, [each.ravel() for each in batch])).reshape(batch[0].shape)


@awaited
def log_likelihood(
    field: Any,
    coords: Any,
    variance: Any,
    range: Any,
    nugget: Any = None,
    *,
    method: str = "vecchia",
    kernel: Matern | None = None,
    distance: str = "plane",
    neighbours: int = NEIGHBOURS,
    memory_limit: float = _fields.MEMORY_LIMIT,
) -> Array:
    """What `fit` maximises, for one field (n,). The parameters broadcast to the result's shape."""
    settings = _fields.checked_method(method, kernel, neighbours)
    settings = settings._replace(kernel=Matern(settings.kernel.nu, nugget is not None))
    values, points = _fields.checked_field(field, coords, distance, "field", "coords")
    parameters, _ = checked_parameters(variance, range, nugget, values)
    dtype = parameters[0].dtype
    if settings.exact:
        _fields.check_memory(len(_fields.present(values, points)), 3, dtype, memory_limit, "field")
    return _evaluate(settings, one_field(values, points, settings, neighbours, dtype, distance), *parameters)
