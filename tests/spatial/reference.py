"""Gaussian fields in dense SciPy, with the Matérn kernel from its Bessel function."""

import numpy as np
from scipy import optimize, special, stats
from scipy.spatial.distance import cdist


def grid(width, height, spacing=1.0):
    return np.stack(np.meshgrid(np.arange(width), np.arange(height)), -1).reshape(-1, 2) * spacing


def matern(distance, range_, nu=0.5):
    x = np.sqrt(2 * nu) * np.where(distance > 0, distance, 1) / range_
    return np.where(distance > 0, 2 ** (1 - nu) / special.gamma(nu) * x**nu * special.kv(nu, x), 1)


def covariance(coords, variance, range_, nugget=0, nu=0.5):
    return variance * matern(cdist(coords, coords), range_, nu) + nugget * np.eye(len(coords))


def draw(rng, coords, *parameters, **named):
    return np.linalg.cholesky(covariance(coords, *parameters, **named)) @ rng.normal(size=len(coords))


def log_likelihood(field, coords, *parameters, **named):
    root = np.linalg.cholesky(covariance(coords, *parameters, **named))
    return stats.multivariate_normal.logpdf(field, cov=stats.Covariance.from_cholesky(root))


def maximise(field, coords, start, nu=0.5):
    """The variance, the range, and a nugget if `start` has one."""
    found = optimize.minimize(
        lambda logs: -log_likelihood(field, coords, *np.exp(logs), nu=nu),
        np.log(start),
        jac="3-point",
        tol=1e-7,
    )
    return np.exp(found.x)


def exponential_information(field, coords, theta):
    """The negative Hessian in θ, from the derivatives of the covariance worked by hand."""
    x = cdist(coords, coords) * np.exp(theta[0] - theta[1])
    sigma = np.exp(theta[1] - x)
    first = [-x * sigma, (1 + x) * sigma]
    second = np.array([[x**2 - x, -(x**2)], [-(x**2), 1 + x + x**2]]) * sigma
    precision = np.linalg.inv(sigma)
    a = precision @ field

    def entry(i, j):
        traces = (precision * second[i, j]).sum() - np.trace(precision @ first[i] @ precision @ first[j])
        return (traces - a @ second[i, j] @ a) / 2 + a @ first[i] @ precision @ first[j] @ a

    return np.array([[entry(i, j) for j in range(2)] for i in range(2)])


def errors_in_se(theta, truth, information):
    difference = np.asarray(theta) - truth
    return np.sqrt(np.einsum("...i,...ij,...j", difference, information, difference))
