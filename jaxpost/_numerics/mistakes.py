"""Catch the plain mistakes in array input that would otherwise give numbers."""

import inspect
import os
import warnings
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxpost._numerics.arrays import as_array

_PACKAGE = f"{Path(__file__).parents[1]}{os.sep}"
_ROUNDING = 1e-5  # of a probability that was worked out in float32


def warn(message: str) -> None:
    """Warn at the line of the user's that called into jaxpost."""
    frame, level = inspect.currentframe(), 1
    # The constructor of a dataclass has no file.
    while frame is not None and frame.f_code.co_filename.startswith((_PACKAGE, "<string>")) and frame.f_back:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, UserWarning, stacklevel=level)


def report(problem: str | None, refuse: bool) -> None:
    if problem and refuse:
        raise ValueError(problem)
    if problem:
        warn(problem)


def _column_beside_row(shapes: dict[str, tuple[int, ...]]) -> str | None:
    for name, column in shapes.items():
        if len(column) < 2 or column[-1] != 1 or column[-2] < 2:
            continue
        for other, row in shapes.items():
            crossed = (*column[:-1], column[-2])
            if row == column[:-1] and not any(shape[-len(crossed) :] == crossed for shape in shapes.values()):
                return (
                    f"{name} {column} is a column beside {other} {row}, which pairs every case with every "
                    f"other. Drop the last axis of {name}. If all pairs are meant, give {other} a first "
                    "axis of length 1."
                )
    return None


def check_paired(refuse: bool = True, /, **shapes: tuple[int, ...]) -> None:
    """Refuse (n, 1) beside (n,), or warn of it. A DataFrame of one column is the usual cause."""
    report(_column_beside_row(shapes), refuse)


def _check_unit_interval(argument: str, values: Any, wanted: str, cure: str, refuse: bool) -> None:
    if isinstance(values, jax.core.Tracer):
        return
    values = np.asarray(as_array(values))
    if values.dtype.kind not in "iuf" or not values.size:
        return
    least, greatest = np.fmin.reduce(values, None), np.fmax.reduce(values, None)
    if greatest > 1 + _ROUNDING or least < -_ROUNDING:
        report(f"{argument} must be {wanted}; got values from {least:g} to {greatest:g}. {cure}", refuse)


def check_probabilities(argument: str, values: Any, refuse: bool = True) -> None:
    """A traced value cannot be checked."""
    _check_unit_interval(argument, values, "a probability from 0 to 1", "Divide percentages by 100.", refuse)


def check_events(argument: str, values: Any, cure: str, refuse: bool = True) -> None:
    _check_unit_interval(argument, values, "1 where the event happened and 0 where not", cure, refuse)
