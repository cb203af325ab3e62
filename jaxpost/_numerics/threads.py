"""Share work among the cores."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax


def cores() -> int:
    available = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(available or 1, 8)


def map_threads(function: Callable[[Any], Any], items: list[Any]) -> list[Any]:
    """For work in NumPy and SciPy, which release the interpreter's lock."""
    with ThreadPoolExecutor(cores()) as pool:
        return list(pool.map(function, items))


def in_callers_settings(function: Callable[..., Any]) -> Callable[..., Any]:
    """For a function that runs in another thread, as JAX keeps these settings for each."""
    x64, device = jax.config.values["jax_enable_x64"], jax.config.values["jax_default_device"]

    def call(*arguments: Any) -> Any:
        with jax.enable_x64(x64), jax.default_device(device):
            return function(*arguments)

    return call
