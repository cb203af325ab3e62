"""Work on the host where the values are known, and in JAX where they are traced."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_staged(*values: Any) -> bool:
    """Whether any value is traced, or a `jit` is being traced, where even constants give tracers."""
    return is_traced((values, jax.device_put(0)))


def host_or_traced(*values: Any) -> Any:
    """NumPy, which needs no compilation, or `jax.numpy` if any of the values is traced."""
    return jnp if is_traced(values) else np


def broadcast(value: Any, shape: tuple[int, ...], dtype: Any) -> Any:
    """Broadcast on the host where that is possible, which neither compiles nor copies."""
    xp = host_or_traced(value)
    return xp.broadcast_to(xp.asarray(value, dtype), shape)
