"""Spread a fit over the devices of `jax.set_mesh`, or over those that its arguments are sharded on."""

import contextvars
import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxpost._runtime.tracing import is_staged

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")
_mesh: contextvars.ContextVar[Any] = contextvars.ContextVar("mesh", default=None)


def batch_mesh() -> Any:
    """The mesh of the `sharded` function that is running, or None on one device."""
    return _mesh.get()


def along_batch(mesh: Any) -> PartitionSpec:
    return PartitionSpec(mesh.axis_names)


def _on_mesh(mesh: Any, function: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
    token = _mesh.set(mesh)
    try:
        return function(*arguments, **options)
    finally:
        _mesh.reset(token)


def _is_spread(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and jax.typeof(leaf).sharding.mesh.size > 1


def _laid_out_as(model: Any, leaf: Any) -> Any:
    """A result with the batch axis of an argument is sharded as that is."""
    if not isinstance(leaf, jax.Array) or not leaf.ndim or leaf.shape[:1] != model.shape[:1]:
        return leaf
    return jax.device_put(leaf, NamedSharding(model.sharding.mesh, PartitionSpec(*model.sharding.spec[:1])))


def _call_traced(function: Callable[..., Any], arguments: Any, options: Any) -> Any:
    mesh, (leaves, structure) = jax.sharding.get_abstract_mesh(), jax.tree.flatten((arguments, options))
    mesh = (
        next((jax.typeof(leaf).sharding.mesh for leaf in leaves if _is_spread(leaf)), mesh)
        if mesh.empty
        else mesh
    )
    if mesh.size < 2 or mesh.manual_axes:
        return function(*arguments, **options)

    def call(traced: dict[int, Any]) -> Any:
        own, named = jax.tree.unflatten(structure, [traced.get(k, leaf) for k, leaf in enumerate(leaves)])
        return _on_mesh(jax.sharding.get_abstract_mesh(), function, *own, **named)

    traced = {k: leaf for k, leaf in enumerate(leaves) if isinstance(leaf, jax.core.Tracer)}
    with jax.sharding.use_abstract_mesh(mesh):
        # Explicit axes would need a layout to be named for every gather and reshape.
        return (jax.sharding.auto_axes(call, out_sharding=PartitionSpec()) if mesh.explicit_axes else call)(
            traced
        )


def sharded(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Within the function, `batch_mesh` names the devices. All else in it runs as on one."""

    @functools.wraps(function)
    def call(*arguments: Any, **options: Any) -> Any:
        leaves = (
            jax.tree.leaves((arguments, options)) if jax.device_count() > 1 and batch_mesh() is None else []
        )
        if not leaves:
            return function(*arguments, **options)
        if is_staged(leaves):
            return _call_traced(function, arguments, options)
        spread = [leaf for leaf in leaves if _is_spread(leaf)]
        mesh = spread[0].sharding.mesh if spread else jax.sharding.get_mesh()
        if mesh.size < 2:
            return function(*arguments, **options)
        with jax.set_mesh(None):
            arguments, options = (
                jax.tree.map(_gathered, (arguments, options)) if spread else (arguments, options)
            )
            result = _on_mesh(Mesh(np.ravel(mesh.devices), "batch"), function, *arguments, **options)
            return jax.tree.map(functools.partial(_laid_out_as, spread[0]), result) if spread else result

    return call


def _gathered(leaf: Any) -> Any:
    if not _is_spread(leaf):
        return leaf
    if not jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):
        return np.asarray(leaf)
    return jax.random.wrap_key_data(jax.device_get(jax.random.key_data(leaf)), impl=jax.random.key_impl(leaf))
