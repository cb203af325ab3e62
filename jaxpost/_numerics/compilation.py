"""Trade a little running speed for much less compilation, where a job is small and runs once."""

import contextlib
import contextvars
import functools
from collections.abc import Iterator
from typing import Any

import jax

QUICK_OPTIONS = {
    "xla_backend_optimization_level": 1,
    "xla_cpu_parallel_codegen_split_count": 2,
    "xla_cpu_use_fusion_emitters": False,
    "xla_llvm_disable_expensive_passes": True,
}
_quick = contextvars.ContextVar("quick", default=False)


@contextlib.contextmanager
def quick_compilation(wanted: bool = True) -> Iterator[None]:
    """Use it outside JAX transformations only: a nested `jit` takes no compiler options."""
    token = _quick.set(wanted)
    try:
        yield
    finally:
        _quick.reset(token)


@functools.cache
def _accepted_options() -> dict[str, Any] | None:
    if jax.default_backend() != "cpu":
        return None
    try:
        jax.jit(lambda x: x, compiler_options=QUICK_OPTIONS).lower(0.0).compile()
    except jax.errors.JaxRuntimeError:
        return None  # XLA's options come and go with its versions
    return QUICK_OPTIONS


def compiler_options() -> tuple[tuple[str, Any], ...]:
    """The options for `jax.jit` that hold here and now."""
    return tuple((_accepted_options() or {}).items()) if _quick.get() else ()
