"""Maximum likelihood for a batch of fields of different sizes."""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpost._numerics.arrays import as_array, float_dtype
from jaxpost._numerics.solvers.first_order import check_solver
from jaxpost._runtime.chunks import map_chunks
from jaxpost._runtime.compilation import LEAN_OPTIONS
from jaxpost._runtime.devices import sharded
from jaxpost._runtime.records import saved_as
from jaxpost._runtime.threads import map_threads
from jaxpost._runtime.tracing import host_or_traced
from jaxpost._runtime.waiting import awaited
from jaxpost._status import is_converged
from jaxpost.spatial import _fields
from jaxpost.spatial._estimate import estimate
from jaxpost.spatial._kernels import Matern
from jaxpost.spatial._plan import NEIGHBOURS


@saved_as("spatial.Fit")
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Fit:
    """An entry for each of s fields. `fits[rows]` selects some."""

    theta: Array
    """(s, 2): the logs of `variance / range` and of `variance`."""
    information: Array
    """(s, 2, 2): the negative Hessian of the log-likelihood in `theta`, with any nugget profiled out."""
    nugget: Array
    """(s,): a variance, on top of `variance`."""
    loglik: Array
    mean_square: Array
    """(s,): the variance that a model with no spatial dependence would fit."""
    n: Array
    """(s,): the points that are not missing."""
    status: Array
    kernel: Matern = dataclasses.field(metadata={"static": True})
    distance: str = dataclasses.field(metadata={"static": True})

    @property
    def variance(self) -> Array:
        return jnp.exp(self.theta[..., 1])

    @property
    def range(self) -> Array:
        """In the units of the coordinates, or in km for longitudes and latitudes."""
        return jnp.exp(self.theta[..., 1] - self.theta[..., 0])

    @property
    def converged(self) -> Array:
        return is_converged(self.status)

    def __len__(self) -> int:
        return len(self.status)

    def __getitem__(self, rows: Any) -> "Fit":
        rows = rows if isinstance(rows, slice | tuple) else as_array(rows)
        return jax.tree.map(lambda leaf: leaf[rows], self)

    def __iter__(self) -> Iterator["Fit"]:
        return (self[row] for row in np.arange(len(self)))


def _estimate_one(method: _fields.FieldMethod, chunk: _fields.Field) -> dict[str, Array]:
    return jax.tree.map(lambda leaf: leaf[None], estimate(method, jax.tree.map(lambda leaf: leaf[0], chunk)))


def _like_sized(sizes: list[int], alone_above: float) -> Iterator[list[int]]:
    """Groups, largest first, in which padding to the first wastes little memory."""
    group: list[int] = []
    for row in sorted(range(len(sizes)), key=lambda row: -sizes[row]):
        if group and (
            sizes[group[0]] > min(4 * max(sizes[row], 256), alone_above) or len(group) * sizes[group[0]] > 1e6
        ):
            yield group
            group = []
        group.append(row)
    yield group


def checked_fields(
    fields: Any, coords: Any, distance: str, name: str = "fields"
) -> list[tuple[Any, np.ndarray]]:
    """Pairs of values and points. One array of coordinates serves every field."""
    if isinstance(fields, Mapping) or isinstance(coords, Mapping):
        raise TypeError(f"{name} and coords must be lists in one order. Of a dict, pass its values().")
    fields = list(fields)
    if not len(fields) or np.isscalar(fields[0]) or getattr(fields[0], "ndim", 1) == 0:
        raise ValueError(
            f"{name} must be a list of one or more arrays (n,). For one field, pass [field] and [coords]."
        )
    coords = (
        np.asarray(coords)
        if isinstance(coords, Array) and not isinstance(coords, jax.core.Tracer)
        else coords
    )
    shared = getattr(coords, "ndim", 0) == 2 or (
        len(coords) and np.ndim(next(iter(coords))) == 1 and len(coords) != len(fields)
    )
    coords = [coords] * len(fields) if shared else list(coords)
    if len(fields) != len(coords):
        raise ValueError(f"{name} and coords must be equally long; got {len(fields)} and {len(coords)}")
    pairs = [
        _fields.checked_field(values, places, distance, f"{name}[{row}]", f"coords[{row}]")
        for row, (values, places) in enumerate(zip(fields, coords, strict=True))
    ]
    if len({points.shape[1] for _, points in pairs}) > 1:
        raise ValueError("all coords must have the same number of columns")
    return pairs


@awaited
@sharded
def fit(
    fields: Sequence[Any],
    coords: Sequence[Any],
    method: str = "vecchia",
    *,
    kernel: Matern | None = None,
    distance: str = "plane",
    neighbours: int = NEIGHBOURS,
    memory_limit: float = _fields.MEMORY_LIMIT,
    optimizer: Any = None,
    max_steps: int | None = None,
) -> Fit:
    """Fit `y ~ N(0, variance · correlation(distance / range) + nugget · I)` to each field.

    `fields` are arrays (n,), with NaN for a missing point, and `coords` are arrays (n, 2), or one
    that all share. `"vecchia"` conditions each point on its `neighbours` nearest earlier ones
    (doi:10.1111/j.2517-6161.1988.tb01729.x), in time linear in n. `"exact"` takes time n³, and refuses a
    field that needs more than `memory_limit` bytes. The result is differentiable in the fields.
    `optimizer` and `max_steps` are as in `emos.fit`.
    """
    check_solver(optimizer, max_steps)
    settings = _fields.checked_method(method, kernel, neighbours)
    settings = settings._replace(optimizer=optimizer, max_steps=max_steps)
    pairs = checked_fields(fields, coords, distance)
    dtype = float_dtype(*(values for values, _ in pairs))
    sizes, alone_above = [len(points) for _, points in pairs], np.inf
    if settings.exact:
        # A triangle each for the factor and its two derivatives, or the whole matrices of a gradient.
        matrices = 1.5 if optimizer is None else 5
        sizes = [
            size if size <= 4096 else len(_fields.present(*pair))
            for size, pair in zip(sizes, pairs, strict=True)
        ]
        _fields.check_memory(max(sizes), matrices, dtype, memory_limit, f"fields[{np.argmax(sizes)}]")
        alone_above = (memory_limit / 8 / matrices / dtype.itemsize) ** 0.5

    order, parts = [], []
    for group in _like_sized(sizes, alone_above):
        plans = map_threads(
            lambda row: _fields.plan_field(pairs[row][0], pairs[row][1], neighbours, distance), group
        )
        rows = _fields.padded_size(sizes[group[0]])
        patterns = _fields.pattern_room(plans, rows, [pairs[row][0] for row in group])
        packed = [
            _fields.pack(pairs[row][0], plan, settings, rows, patterns, dtype)
            for row, plan in zip(group, plans, strict=True)
        ]
        batch = jax.tree.map(lambda *leaves: host_or_traced(leaves).stack(leaves), *packed)
        parts.append(
            map_chunks(_estimate_one, settings, batch, shape=(len(group),), size=1, options=LEAN_OPTIONS)
        )
        order += group
    results = jax.tree.map(
        lambda *leaves: jax.device_put(host_or_traced(leaves).concatenate(leaves)[np.argsort(order)]), *parts
    )
    return Fit(**results, kernel=settings.kernel, distance=distance)
