"""Random numbers that depend on a row's labels alone, and not on the other rows that are at hand."""

from typing import Any

import numpy as np
import scipy

from jaxpost._scenarios.history import RunRows

_STEP = np.uint64(0x9E3779B97F4A7C15)


def _mixed(state: np.ndarray) -> np.ndarray:
    """The output function of SplitMix64 (Steele, Lea and Flood 2014, doi:10.1145/2660193.2660195)."""
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        state = (state ^ (state >> np.uint64(shift))) * np.uint64(factor)
    return state ^ (state >> np.uint64(31))


def _bits(values: Any) -> np.ndarray:
    return np.asarray(values).astype(np.int64).astype(np.uint64)


def uniform_noise(seed: int, issued: Any, place: np.ndarray, lead: np.ndarray, count: int) -> np.ndarray:
    """(..., count), for labels that broadcast to (...)."""
    state = place
    for label in (np.array([seed]), issued, lead):
        state = _mixed(state + _bits(label) * _STEP)
    bits = _mixed(state[..., None] + np.arange(1, count + 1, dtype=np.uint64) * _STEP)
    return ((bits >> np.uint64(12)) + 0.5) / 2.0**52


def row_noise(seed: int, rows: RunRows, count: int) -> np.ndarray:
    """(rows, count), standard normal."""
    return scipy.special.ndtri(uniform_noise(seed, rows.issued, rows.place, rows.lead, count))


def run_generator(seed: int, issued: np.datetime64) -> np.random.Generator:
    """For what all the rows of a run share."""
    return np.random.default_rng([seed, int(_bits(issued))])
