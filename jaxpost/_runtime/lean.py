"""`jax.jit` for a function that runs a few times, so that compiling it is most of its cost."""

import functools
from collections.abc import Callable
from typing import Any

import jax

from jaxpost._runtime.compilation import LEAN_OPTIONS, compiler_options
from jaxpost._runtime.tracing import is_staged


def lean_jit(*static: int) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Compile with the options in force, or else the lean ones. The arguments at `static` are static."""

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        @functools.cache
        def jitted(options: tuple[tuple[str, Any], ...]) -> Callable[..., Any]:
            return jax.jit(function, static_argnums=static, compiler_options=dict(options))

        @functools.wraps(function)
        def call(*arguments: Any) -> Any:
            # A nested jit takes no options.
            return jitted(() if is_staged(arguments) else compiler_options(LEAN_OPTIONS))(*arguments)

        return call

    return decorate
