"""An ensemble's scores at all thresholds, from one sort of its members.

`scores.crps` and `scores.twcrps` give the same, but they sort again for each threshold, and must be compiled.
"""

from typing import Any

import numpy as np

from jaxpost._runtime.threads import map_threads

_VALUES_PER_CHUNK = 1 << 17


def ensemble_scores(
    obs: np.ndarray, members: Any, thresholds: np.ndarray, limits: np.ndarray
) -> tuple[Any, Any]:
    """The CRPS, and then that above each of the `thresholds`; and the share of members above each limit."""
    members, size = np.asarray(members), members.shape[1]
    crps, above = np.empty((1 + len(thresholds), len(obs))), np.empty((len(limits), len(obs)))
    step, ranks = max(_VALUES_PER_CHUNK // size, 1), 2.0 * np.arange(size) + 1

    def score(begin: int) -> None:
        rows = slice(begin, begin + step)
        ordered = np.ascontiguousarray(np.sort(np.ascontiguousarray(members[rows]), 1).T)  # NaN comes last
        is_absent = np.isnan(ordered) if np.isnan(ordered[-1]).any() else None
        count: Any = size if is_absent is None else np.where(is_absent[0], np.nan, size - is_absent.sum(0))
        for number, floor in enumerate([-np.inf, *thresholds]):
            errors = np.maximum(ordered, floor)
            errors -= np.maximum(obs[rows], floor)
            if is_absent is not None:
                errors[is_absent] = 0
            half_spread = (np.einsum("i,ij->j", ranks, errors) / count - errors.sum(0)) / count
            crps[number, rows] = np.abs(errors, out=errors).sum(0) / count - half_spread
        for number, limit in enumerate(limits):
            above[number, rows] = (ordered > limit).sum(0, np.int32) / count

    map_threads(score, list(range(0, len(obs), step)))
    return crps, above
