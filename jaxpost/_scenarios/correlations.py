"""The correlations of a latent normal vector, from scores that may be censored or missing.

A censored score is the latent variable, clipped. In Hermite polynomials a clipped score is `Σ c_n H_n(z)`,
and two of them have the covariance `Σ c_n c'_n ρⁿ`. Sums of that over all cases are matrix products, so
every pair's ρ comes from a few of those and the root of a polynomial.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy

from jaxpost._scenarios.history import Scores, is_present

_POWERS = np.array([1, 2, 3, 4, 8])  # the last stands for all further terms
_FAR = 5.0  # a score this far out censors nothing
_MOST = 0.9999


class Pairs(NamedTuple):
    """Each array is (n, n)."""

    correlation: np.ndarray
    cases: np.ndarray
    """How many uncensored cases would say as much. It is 0 for a pair that is never seen together."""


def _expansion(lower: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
    """The mean, the variance and the `c_n` of a standard normal variable that is clipped at these ends."""
    below, above = scipy.special.ndtr(lower), scipy.special.ndtr(-upper)
    at_lower, at_upper = (np.exp(-(end**2) / 2) / math.sqrt(2 * math.pi) for end in (lower, upper))
    inside = 1 - below - above
    mean = lower * below + upper * above + at_lower - at_upper
    square = lower**2 * below + upper**2 * above + inside + lower * at_lower - upper * at_upper
    variance = np.maximum(square - mean**2, 0)
    terms = [
        inside,
        (at_lower - at_upper) / math.sqrt(2),
        (lower * at_lower - upper * at_upper) / math.sqrt(6),
        ((lower**2 - 1) * at_lower - (upper**2 - 1) * at_upper) / math.sqrt(24),
    ]
    return mean, variance, [*terms, np.sqrt(np.maximum(variance - sum(each**2 for each in terms), 0))]


def pair_sums(scores: Scores, weights: np.ndarray) -> np.ndarray:
    """(sets, sums, n, n) for `scores` (cases, n) and sets of `weights` (sets, cases). They add up."""
    value, lower, upper = (np.asarray(each, float) for each in scores)
    present = is_present(scores).astype(float)
    factors = [(present, present), (value, value), (value**2, present)]
    if (present * np.maximum(lower + _FAR, _FAR - upper) > 0).any():
        mean, variance, terms = _expansion(lower, upper)
        value = value - mean
        factors[1:] = [(value, value), (value**2, present), (variance, present)]
        factors += [(each, each) for each in terms]
    return np.array([[(first.T * each) @ second for first, second in factors] for each in weights])


def _root(coefficients: np.ndarray, target: np.ndarray) -> np.ndarray:
    """The ρ at which the polynomial reaches the target, by Newton's method."""
    powers, rho = _POWERS[:, None, None], target
    for _ in range(12):
        square = rho * rho  # products are many times quicker than `**`
        cube = square * rho
        lowered = coefficients * np.stack([np.ones_like(rho), rho, square, cube, cube * cube * rho])
        slope = np.maximum((powers * lowered).sum(0), 0.2 * coefficients[0] + 1e-9)
        rho = np.clip(rho - (rho * lowered.sum(0) - target) / slope, -_MOST, _MOST)
    return rho


def _over(top: np.ndarray, squares: np.ndarray) -> np.ndarray:
    """Divided by the geometric mean of each pair's `squares`."""
    return top / np.sqrt(np.maximum(squares * squares.T, 1e-30))


def pairs_of(sums: np.ndarray) -> Pairs:
    """The scores are not centred, so a bias that two forecasts share counts as a shared error."""
    count, products, squares, *expected = sums
    observed = np.clip(_over(products, squares), -_MOST, _MOST)
    if not expected:
        return Pairs(observed, count)
    coefficients = _over(np.array(expected[1:]), expected[0])
    return Pairs(_root(coefficients, observed), count * coefficients[0] ** 2)


def group_means(pairs: Pairs, group: np.ndarray) -> np.ndarray:
    """For each pair, the mean correlation of the pairs that have its number in `group`."""
    totals, cases = (np.bincount(group.ravel(), each.ravel()) for each in (np.prod(pairs, 0), pairs.cases))
    return (totals / np.maximum(cases, 1e-9))[group]


def shrunk(pairs: Pairs, target: np.ndarray) -> np.ndarray:
    """Each correlation moves towards the target, by the share of its departure that is sampling noise."""
    cases = pairs.cases * (1 - np.eye(len(target)))
    # In these units a correlation's variance is 1 / cases, wherever it lies.
    departure = (pairs.correlation - target) / np.maximum(1 - target**2, 1e-4)
    signal = max((cases * departure**2 - (cases > 0)).sum(), 0) / max(cases.sum(), 1e-9)
    return target + (pairs.correlation - target) * signal * cases / (signal * cases + 1)


def made_valid(matrix: np.ndarray) -> np.ndarray:
    """Estimates pair by pair need not be positive definite. Their eigenvalues are raised until they are."""
    matrix = np.where(np.eye(len(matrix), dtype=bool), 1, matrix)
    values, vectors = np.linalg.eigh(matrix)
    matrix = (vectors * np.maximum(values, 1e-4)) @ vectors.T
    return matrix / np.sqrt(np.outer(matrix.diagonal(), matrix.diagonal()))
