"""The weights that would have scored best so far, drawn towards a prior.

A blend's CRPS is close to `Σ wᵢ Sᵢ − 4 Σ wᵢ wⱼ Gᵢⱼ`, where S is a part's CRPS and G is what a pair's even
blend gains over the mean of its two. So sums of S and G are all that must be kept.
"""

import numpy as np

from jaxpost.blend._mixing import pairs

_USUAL_GAIN = 0.02  # of the CRPS; it sets the prior's strength where the gains seen so far are smaller
_SWEEPS = 30


def best_weights(sums: np.ndarray, prior: np.ndarray, prior_times: float) -> np.ndarray:
    """(rows, parts). `sums` are (rows, 1 + parts + pairs): the number of times, then those of S and of G.

    A part whose `prior` is 0 has no forecast, and gets no weight. The prior counts as `prior_times` times.
    """
    count, times = prior.shape[1], sums[:, 0]
    scores, gains = sums[:, 1 : 1 + count], np.maximum(sums[:, 1 + count :], 0)
    is_usable, weights = prior > 0, prior / np.maximum(prior.sum(1, keepdims=True), 1e-300)
    if count == 1:
        return weights
    gain = np.maximum(gains.mean(1), _USUAL_GAIN * scores.min(1)) / np.maximum(times, 1e-300)
    pull = np.where(gain > 0, 4 * prior_times * gain, 1.0)
    # As in a Dirichlet prior, a weight that starts small is slower to grow.
    pull = pull[:, None] / (count * np.maximum(weights, 1e-6))
    hessian = np.zeros((len(times), count, count))
    for k, (i, j) in enumerate(pairs(count)):
        hessian[:, i, j] = hessian[:, j, i] = -4 * gains[:, k]
    centre = weights.copy()
    # Move weight between two parts at a time. With only two, one move is exact.
    for i, j in pairs(count) * (1 if count == 2 else _SWEEPS):
        slope = scores + np.einsum("nij,nj->ni", hessian, weights) + pull * (weights - centre)
        move = (slope[:, j] - slope[:, i]) / (pull[:, i] + pull[:, j] - 2 * hessian[:, i, j])
        move = np.clip(move, -weights[:, i], weights[:, j]) * (is_usable[:, i] & is_usable[:, j])
        weights[:, i] += move
        weights[:, j] -= move
    return weights
