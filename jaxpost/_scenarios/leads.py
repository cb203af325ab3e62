"""Dependence across leads: each lead's score is regressed on those of the earlier leads, season by season.

Those regressions are the rows of the Cholesky factor of the scores' correlation matrix.
"""

from typing import Any

import numpy as np

from jaxpost._scenarios import correlations
from jaxpost._scenarios.history import Scores, is_present

SEASONS = 12
_MOST_CASES = 20_000
_DAYS_IN_YEAR = 365.2425


def year_share(issued: Any) -> np.ndarray:
    """From 0 at the start of the year to 1 at its end."""
    return issued.astype("datetime64[m]").astype(np.int64) / 1440 / _DAYS_IN_YEAR % 1


def season_of(issued: Any) -> np.ndarray:
    return (year_share(issued) * SEASONS).astype(int) % SEASONS


def lead_factors(cube: Scores, issued: np.ndarray) -> np.ndarray:
    """(seasons, leads, leads): lower Cholesky factors, from scores (runs, places, leads) of all places."""
    runs, _, leads = cube.value.shape
    if leads == 1:
        return np.ones((SEASONS, 1, 1))
    fullest = np.argsort(-is_present(cube).sum((0, 2)), kind="stable")[: max(_MOST_CASES // runs, 1)]
    scores = Scores(*(each[:, fullest].reshape(-1, leads) for each in cube))
    angle = np.repeat(2 * np.pi * year_share(issued), len(fullest))
    # Places share their weather, so a run counts as one case however many it has.
    weights = np.stack([np.ones_like(angle), np.cos(angle), np.sin(angle)]) / len(fullest)
    constant, cosine, sine = correlations.pair_sums(scores, weights)
    all_year, lag = correlations.pairs_of(constant), np.abs(np.arange(leads)[:, None] - np.arange(leads))
    usual = correlations.shrunk(all_year, correlations.group_means(all_year, lag))
    factors = []
    for middle in 2 * np.pi * (np.arange(SEASONS) + 0.5) / SEASONS:
        near = correlations.pairs_of(constant + np.cos(middle) * cosine + np.sin(middle) * sine)
        # Weights of 1 + cos see half of a yearly cycle. Twice the change has the noise of half the cases.
        cycle = 2 * (near.correlation - all_year.correlation)
        seasonal = correlations.Pairs(usual + cycle, np.minimum(near.cases, all_year.cases) / 2)
        factors.append(np.linalg.cholesky(correlations.made_valid(correlations.shrunk(seasonal, usual))))
    return np.array(factors)
