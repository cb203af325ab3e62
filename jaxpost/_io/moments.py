"""The mean and standard deviation of each row's members."""

import numpy as np

from jaxpost._runtime.threads import map_threads

_VALUES_IN_CACHE = 1 << 17


def _moments(members: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    anchor = np.fmax.reduce(members)  # so that equal members have a spread of exactly 0
    shifted, absent = members - anchor, np.isnan(members)
    count = len(members) - absent.sum(0) if absent.any() else np.array(len(members))
    shifted[absent] = 0
    mean = shifted.sum(0) / np.where(count > 0, count, np.nan)
    shifted -= mean
    shifted[absent] = 0
    return anchor + mean, np.sqrt(
        np.einsum("mn,mn->n", shifted, shifted) / np.where(count > 1, count - 1, np.nan)
    )


def moments(members: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and standard deviation of the members (n, m) that are present. The latter needs two."""
    size, results = max(_VALUES_IN_CACHE // members.shape[1], 1), np.empty((2, len(members)))

    def fill(begin: int) -> None:
        results[:, begin : begin + size] = _moments(np.ascontiguousarray(members[begin : begin + size].T))

    map_threads(fill, list(range(0, len(members), size)))
    return results[0], results[1]
