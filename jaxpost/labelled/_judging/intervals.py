"""How sure a skill is, where errors are shared among places and last for days.

Whole days of runs are resampled in circular blocks. The variance of endlessly many such draws is a
sum over the blocks, so nothing is drawn, and the result has no seed.
"""

from typing import NamedTuple

import numpy as np
import scipy

FEWEST_RUNS = 8
FALSE_DISCOVERY_RATE = 0.05


class Skills(NamedTuple):
    """With an entry for each group. The bounds are at 95%."""

    skill: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    p_value: np.ndarray


def _variance(group: np.ndarray, terms: np.ndarray, block: np.ndarray) -> np.ndarray:
    """Of each group's sum of `terms`, which is 0, when it is resampled in blocks of these lengths."""
    runs = np.bincount(group)
    first, before = (np.cumsum(runs) - runs)[group], np.cumsum(terms) - terms
    ends = first + (np.arange(len(group)) - first + block[group]) % runs[group]
    return np.bincount(group, (before[ends] - before) ** 2) / block / np.maximum(1 - block / runs, 1e-9)


def skills(group: np.ndarray, score: np.ndarray, reference: np.ndarray) -> Skills:
    """From the summed scores of each day's runs, sorted by `group` and then by time."""
    runs, ours, theirs = np.bincount(group), np.bincount(group, score), np.bincount(group, reference)
    is_finite = np.isfinite(ours + theirs)
    ratio = np.divide(ours, theirs, out=np.full(len(runs), np.nan), where=is_finite & (theirs > 0))
    # What each run adds to the log of the ratio. On that scale it does not matter which is the reference.
    has_log = (ratio > 0)[group]
    terms = np.zeros(len(group))
    terms[has_log] = score[has_log] / ours[group[has_log]] - reference[has_log] / theirs[group[has_log]]
    block = np.maximum(np.minimum(np.ceil(4 * runs ** (1 / 3)), runs // 4), 1).astype(int)
    # Blocks cut some dependence off, and blocks of half the length twice as much. That shows what to add.
    whole, half = (_variance(group, terms, each) for each in (block, np.maximum(block // 2, 1)))
    error, degrees = np.sqrt(np.maximum(whole, 2 * whole - half)), np.maximum(1.5 * (runs / block - 1), 1)
    error[(runs < FEWEST_RUNS) | ~(ratio > 0)] = np.nan
    reach, distance = (
        scipy.special.stdtrit(degrees, 0.975) * error,
        np.abs(np.log(np.where(ratio > 0, ratio, 1))),
    )
    statistic = np.where(distance > 1e-12, distance / np.maximum(error, 1e-100), 0 * error)
    p_value = 2 * scipy.special.stdtr(degrees, -statistic)
    return Skills(1 - ratio, 1 - ratio * np.exp(reach), 1 - ratio * np.exp(-reach), p_value)


def discoveries(p_values: np.ndarray) -> np.ndarray:
    """Which tests pass the false discovery rate, by Benjamini and Hochberg's rule. NaN is no test."""
    ordered = np.sort(p_values[~np.isnan(p_values)])
    passing = ordered[ordered <= FALSE_DISCOVERY_RATE * np.arange(1, len(ordered) + 1) / max(len(ordered), 1)]
    return p_values <= passing.max(initial=-1)
