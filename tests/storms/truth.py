"""Estimates drawn from the hierarchy, and its posterior by importance sampling in SciPy."""

import dataclasses

import numpy as np
from scipy import special, stats

from jaxpost import spatial

MEAN, COVARIANCE = np.array([-4.9, 0.2]), np.array([[0.25, 0.15], [0.15, 0.2]])


def estimates(rng, count, mean=MEAN, covariance=COVARIANCE):
    """As precise as those of real storms."""
    information = np.array([[1200, 6], [6, 8]]) * rng.uniform(0.5, 1.5, (count, 1, 1))
    theta = mean + rng.multivariate_normal([0, 0], covariance, count)
    theta += (np.linalg.cholesky(np.linalg.inv(information)) @ rng.normal(size=(count, 2, 1)))[..., 0]
    zeros, size = np.zeros(count), np.full(count, 2400)
    return spatial.Fit(
        theta, information, zeros, zeros, np.exp(theta[:, 1]), size, 0 * size, spatial.Matern(), "plane"
    )


def importance_sample(rng, fits, count=60_000):
    """Draws of a common mean and of Σ, their weights, and the log marginal likelihood under N(0, 10²)."""
    size, spread = len(fits), np.cov(fits.theta.T)
    means = stats.multivariate_t(fits.theta.mean(0), 1.5 * spread / size, df=5)
    covariances = stats.invwishart(size / 2, spread * (size / 2 - 2))
    mean, covariance = means.rvs(count, rng), covariances.rvs(count, rng)
    total, residual = covariance[:, None] + np.linalg.inv(fits.information), fits.theta - mean[:, None]
    distance = (residual * np.linalg.solve(total, residual[..., None])[..., 0]).sum(-1)
    logs = -(np.linalg.slogdet(2 * np.pi * total)[1] + distance).sum(1) / 2 - means.logpdf(mean)
    logs += stats.invwishart.logpdf(covariance.T, 3, 3 * spread) - covariances.logpdf(covariance.T)
    evidence = special.logsumexp(logs + stats.norm.logpdf(mean, 0, 10).sum(1)) - np.log(count)
    return mean, covariance, special.softmax(logs), evidence


def with_draws(posterior, mean, covariance):
    """A posterior that is certain of B and Σ."""
    coef, covariance = (
        np.broadcast_to(mean[:, None], posterior.coef.shape),
        covariance + 0 * posterior.covariance,
    )
    return dataclasses.replace(posterior, coef=coef, covariance=covariance)
