"""Scores that training and prediction both report."""

from typing import Any

import jax
import numpy as np

from jaxpost import scores

LEVEL = 0.9
_FEWEST_MEMBERS = 19  # whose lowest and highest bound a 90% interval


def mean_of(total: Any, count: Any) -> Any:
    return np.where(count > 0, total / np.maximum(count, 1), np.nan)


def climatology_crps(obs: np.ndarray) -> np.ndarray:
    """For each cell of `obs` (days, cells), the mean CRPS of its own climate, which is E|X − X′| / 2."""
    count, rank = np.isfinite(obs).sum(0), np.arange(1, len(obs) + 1)[:, None]
    total = np.nansum((2 * rank - count - 1) * np.sort(obs, 0), 0)
    return total / np.maximum(count * (count - 1), 1)


def area_interval(members: np.ndarray) -> np.ndarray:
    """(2, days): the 90% interval from (days, members). Weibull's positions make it hold 90% at any size."""
    if members.shape[1] < _FEWEST_MEMBERS:
        return np.full((2, len(members)), np.nan)
    return np.quantile(members, [(1 - LEVEL) / 2, (1 + LEVEL) / 2], axis=1, method="weibull")


def area_coverage(obs: np.ndarray, members: np.ndarray) -> float:
    """How often that interval holds the area's mean rain, `obs` (days,)."""
    low, high = area_interval(members)
    return float(mean_of(((low <= obs) & (obs <= high)).sum(), np.isfinite(obs + low).sum()))


def area_crps(obs: np.ndarray, members: np.ndarray) -> float:
    if members.shape[1] < 2 or not (known := np.isfinite(obs)).any():
        return np.nan
    with jax.enable_x64(True):
        return float(np.asarray(scores.crps_ensemble(obs[known], members[known], fair=True)).mean())
