"""Share work among the cores."""

import contextlib
import functools
import os
import threading
from collections.abc import Callable, Iterator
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


class _SerialLapack:
    """LAPACK's threads are a setting of the whole process, so the last to leave restores it."""

    def __init__(self) -> None:
        self._lock, self._users, self._limit = threading.Lock(), 0, contextlib.ExitStack()

    @functools.cached_property
    def _libraries(self) -> Any:
        import scipy.linalg  # noqa: F401 (jaxlib calls SciPy's LAPACK, which must be loaded to be found)
        import threadpoolctl

        return threadpoolctl.ThreadpoolController()

    @contextlib.contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            if not self._users:
                self._limit.enter_context(self._libraries.limit(limits=1, user_api="blas"))
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if not self._users:
                    self._limit.close()


serial_lapack = _SerialLapack()
"""Within it, LAPACK starts no threads. OpenBLAS does from 64 rows on, and with the cores busy on other
chunks their waiting costs ten times the work."""


def in_callers_settings(function: Callable[..., Any]) -> Callable[..., Any]:
    """For a function that runs in another thread, as JAX keeps these settings for each."""
    values = {name: getattr(jax.config, f"jax_{name}") for name in _SETTINGS}

    def call(*arguments: Any) -> Any:
        with contextlib.ExitStack() as stack:
            for name, value in values.items():
                stack.enter_context(getattr(jax, name)(value))
            return function(*arguments)

    return call
