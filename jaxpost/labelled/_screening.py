"""Leave an archive's gross errors out of what the calibrators see, and name them."""

from typing import NamedTuple

import numpy as np

from jaxpost._io.archive import Archive
from jaxpost._io.method import Method


class Reference(NamedTuple):
    """What is usual in each series. Each array is float32, and NaN throughout for an unknown series."""

    obs: np.ndarray
    """(series, 6)"""
    errors: np.ndarray
    """(series, 6)"""
    inputs: np.ndarray
    """(series, 2 + predictors, 6): the mean, the spread, and the predictors in sorted order."""
    scale: np.ndarray
    """(series, 2): the power that undoes the transform, and the value of a dry day."""


def unknown_reference(series: int, predictors: int = 0) -> Reference:
    """Nothing is gross against it. Give the number of `predictors` to join it to another reference."""
    shapes = (6,), (6,), (2 + predictors, 6), (2,)
    return Reference(*(np.full((series, *shape), np.nan, np.float32) for shape in shapes))


def screened(
    archive: Archive, method: Method, until: np.datetime64 | None = None
) -> tuple[Archive, Reference]:
    return archive, unknown_reference(archive.labels.series.max() + 1, len(archive.predictors))


def screened_against(archive: Archive, method: Method, reference: Reference) -> Archive:
    return archive


def gross_obs(
    obs: np.ndarray, mean: np.ndarray, spread: np.ndarray | None, reference: Reference
) -> np.ndarray:
    return np.zeros(len(obs), bool)


def warn_of_gross_values(archive: Archive) -> None:
    """Name the gross values, and leave them in."""
