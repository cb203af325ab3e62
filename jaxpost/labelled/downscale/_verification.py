"""Scores that training and prediction both report."""

import jax
import numpy as np

from jaxpost import scores

_FEWEST_MEMBERS = 19  # whose lowest and highest bound a 90% interval


def climatology_crps(obs: np.ndarray) -> np.ndarray:
    """For each cell of `obs` (days, cells), the mean CRPS of its own climate, which is E|X − X′| / 2."""
    count, rank = np.isfinite(obs).sum(0), np.arange(1, len(obs) + 1)[:, None]
    total = np.nansum((2 * rank - count - 1) * np.sort(obs, 0), 0)
    return total / np.maximum(count * (count - 1), 1)


def area_interval(members: np.ndarray) -> np.ndarray:
    """(2, days): the 90% interval from (days, members). Weibull's positions make it hold 90% at any size."""
    if members.shape[1] < _FEWEST_MEMBERS:
        return np.full((2, len(members)), np.nan)
    return np.quantile(members, [0.05, 0.95], axis=1, method="weibull")


def area_scores(obs: np.ndarray, members: np.ndarray) -> dict[str, float]:
    """Of an area's mean rain: `obs` (days,) and `members` (days, members)."""
    found = dict.fromkeys(("area_crps", "area_coverage"), np.nan)
    obs, members = obs[known := np.isfinite(obs)], members[known]
    if len(obs) and members.shape[1] > 1:
        with jax.enable_x64(True):
            found["area_crps"] = float(np.mean(np.asarray(scores.crps_ensemble(obs, members, fair=True))))
    if len(obs) and members.shape[1] >= _FEWEST_MEMBERS:
        low, high = area_interval(members)
        found["area_coverage"] = float(np.mean((low <= obs) & (obs <= high)))
    return found
