"""Joint models for the tests, and the paper's likelihood in dense NumPy."""

import jax
import numpy as np
from scipy import stats

import jaxpost as jp
from jaxpost.additive import cyclic

SEASON = cyclic("yday", 365.25)


def simulated(seed, count, days, **settings):
    """The simulation, and its covariates by name."""
    run = jp.synthetic.leads(jax.random.key(seed), count, days, members=2, **settings)
    mean, spread = np.asarray(run.mean), np.log(run.spread)
    columns = {f"{name}{j}": each[:, j] for name, each in (("m", mean), ("s", spread)) for j in range(count)}
    return run, {"yday": np.asarray(run.yday), **columns}


def seasonal_slopes(prefix, leads):
    return [[cyclic("yday", 365.25, by=f"{prefix}{lead}")] for lead in leads]


def covariance(kind, scale, entries):
    """(n, k, k), from the predictors `scale` (n, k) and `entries` (n, k, k), which is strictly upper."""
    eye = np.eye(scale.shape[1])
    if kind in ("modified", "basic"):
        upper = (eye - entries) * np.exp(-scale / 2)[:, None]
        upper = upper if kind == "modified" else entries + eye * np.exp(scale)[:, None]
        return np.linalg.inv(upper @ upper.mT)
    rho = entries / np.sqrt(1 + entries**2)
    lag = np.abs(np.subtract.outer(*[np.arange(len(eye))] * 2))
    correlation = rho[:, :1, 1:2] ** lag if kind == "ar1" else eye + rho + rho.mT
    return correlation * np.exp(scale[:, None] + scale[..., None])


def predictors(kind, sigma):
    """The inverse of `covariance`."""
    if kind in ("modified", "basic"):
        upper = np.linalg.inv(np.linalg.cholesky(sigma)).mT
        diagonal = np.diagonal(upper, axis1=1, axis2=2)
        if kind == "basic":
            return np.log(diagonal), np.triu(upper, 1)
        return -2 * np.log(diagonal), -np.triu(upper, 1) / diagonal[:, None]
    deviation = np.sqrt(np.diagonal(sigma, axis1=1, axis2=2))
    rho = np.triu(sigma / deviation[:, None] / deviation[..., None], 1)
    return np.log(deviation), rho / np.sqrt(1 - rho**2)


def log_likelihood(obs, mean, sigma):
    """Of each row's observed leads. A missing lead is made an independent standard normal at 0."""
    seen = ~np.isnan(obs)
    sigma = np.where(seen[:, None] & seen[..., None], sigma, np.eye(obs.shape[1]))
    error = np.where(seen, obs - mean, 0)
    distance = (error * np.linalg.solve(sigma, error[..., None])[..., 0]).sum(1)
    return seen.sum(1) * stats.norm.logpdf(0) - (np.linalg.slogdet(sigma)[1] + distance) / 2
