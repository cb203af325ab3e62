"""Share work among the cores."""

import contextlib
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax

_SETTINGS = (
    "enable_x64",
    "default_device",
    "default_matmul_precision",
    "default_prng_impl",
    "threefry_partitionable",
)


def cores() -> int:
    available = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(available or 1, 8)


def map_threads(function: Callable[[Any], Any], items: list[Any]) -> list[Any]:
    """For work in NumPy and SciPy, which release the interpreter's lock."""
    with ThreadPoolExecutor(cores()) as pool:
        return list(pool.map(function, items))


def in_callers_settings(function: Callable[..., Any]) -> Callable[..., Any]:
    """For a function that runs in another thread, as JAX keeps these settings for each."""
    values = {name: getattr(jax.config, f"jax_{name}") for name in _SETTINGS}

    def call(*arguments: Any) -> Any:
        with contextlib.ExitStack() as stack:
            for name, value in values.items():
                stack.enter_context(getattr(jax, name)(value))
            return function(*arguments)

    return call
