"""The settings under which the commands compute."""

import contextlib
from collections.abc import Iterator

import jax

from jaxpost._runtime.compilation import QUICK_OPTIONS, QUICKEST_OPTIONS, compiling_with


@contextlib.contextmanager
def computing(rows: int, predictors: int = 0) -> Iterator[None]:
    """In float64, and optimised only as far as this many rows repay."""
    work = rows * (1 + predictors)
    options = QUICKEST_OPTIONS if work < 2000 else QUICK_OPTIONS if work < 500_000 else None
    with jax.enable_x64(True), compiling_with(options):
        yield
