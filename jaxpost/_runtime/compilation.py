"""Trade a little running speed for much less compilation, where a job is small and runs once."""

import contextlib
import contextvars
import functools
from collections.abc import Iterator
from typing import Any

import jax

from jaxpost._runtime.tracing import is_staged

LEAN_OPTIONS: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False}
"""These cost no running speed where the time goes to matrix products."""
QUICK_OPTIONS = {
    **LEAN_OPTIONS,
    "xla_backend_optimization_level": 1,
    "xla_cpu_parallel_codegen_split_count": 2,
    "xla_llvm_disable_expensive_passes": True,
}
QUICKEST_OPTIONS = {**QUICK_OPTIONS, "xla_backend_optimization_level": 0}
_options: contextvars.ContextVar[dict[str, Any] | None] = contextvars.ContextVar("options", default=None)


@contextlib.contextmanager
def compiling_with(options: dict[str, Any] | None) -> Iterator[None]:
    """Use it outside JAX transformations only: a nested `jit` takes no compiler options."""
    token = _options.set(options)
    try:
        yield
    finally:
        _options.reset(token)


@functools.cache
def _accepted(name: str, value: Any) -> bool:
    if jax.default_backend() != "cpu":
        return False
    try:
        jax.jit(lambda x: x, compiler_options={name: value}).lower(0.0).compile()
    except jax.errors.JaxRuntimeError:
        return False  # XLA's options come and go with its versions
    return True


def compiler_options(default: dict[str, Any] | None = None) -> tuple[tuple[str, Any], ...]:
    """The options for `jax.jit` that hold here and now. `default` holds unless code is being staged."""
    if default and is_staged():
        default = None
    return tuple(option for option in (_options.get() or default or {}).items() if _accepted(*option))
