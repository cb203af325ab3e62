"""Keep `vmap` from batching a function: two batched LAPACK calls at once can deadlock jaxlib."""

from collections.abc import Callable
from typing import Any

import jax
from jax.custom_batching import custom_vmap


def one_at_a_time(function: Callable[..., Any]) -> Callable[..., Any]:
    """As JAX's `sequential_vmap`, which fails where a derivative leaves it no batched argument."""
    wrapped = custom_vmap(function)

    @wrapped.def_vmap
    def _(_size: int, batched: list[Any], *arguments: Any) -> Any:
        (leaves, structure), flags = jax.tree.flatten(list(arguments)), jax.tree.leaves(batched)

        def call(mapped: dict[int, Any]) -> Any:
            return wrapped(
                *jax.tree.unflatten(structure, [mapped.get(i, leaf) for i, leaf in enumerate(leaves)])
            )

        mapped = {i: leaf for i, leaf in enumerate(leaves) if flags[i]}
        result = jax.lax.map(call, mapped) if mapped else function(*arguments)
        return result, jax.tree.map(lambda _: bool(mapped), result)

    return wrapped
