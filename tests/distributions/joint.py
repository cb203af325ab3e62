"""Random joint forecasts, and their matrices by dense NumPy algebra."""

import numpy as np

from jaxpost.distributions import BasicCholesky, ModifiedCholesky

FORMS = ModifiedCholesky, BasicCholesky


def parameters(rng, batch, count, order, dtype=np.float64):
    """They suit either form. The entries of the band that must be ignored hold NaN."""
    band = rng.normal(0, 0.6 / order**0.5, (*batch, count, order))
    band[..., np.arange(count)[:, None] < np.arange(1, order + 1)] = np.nan
    values = rng.normal(10, 3, (*batch, count)), rng.uniform(0.7, 2, (*batch, count)), band
    return [value.astype(dtype) for value in values]


def dense_covariance(form, positive, band):
    """Equations 3, 4, 9 and 12 of the paper."""
    count, order = band.shape[-2:]
    positive, lower = np.asarray(positive, float), np.zeros((*band.shape[:-1], count))
    for j in range(count):
        for lag in range(1, min(j, order) + 1):
            lower[..., j, j - lag] = band[..., j, lag - 1]
    if form is ModifiedCholesky:
        whitening = (np.eye(count) - lower) / np.sqrt(positive)[..., None]
    else:
        whitening = lower + np.eye(count) * positive[..., None]
    return np.linalg.inv(whitening.mT @ whitening)


def dense_conditional(loc, covariance, leads, values):
    rest = np.setdiff1d(np.arange(loc.shape[-1]), leads)
    across = covariance[..., leads, :][..., rest]
    weights = np.linalg.solve(covariance[..., leads, :][..., leads], across).mT
    mean = loc[..., rest] + (weights @ (values - loc[..., leads])[..., None])[..., 0]
    return mean, covariance[..., rest, :][..., rest] - weights @ across
