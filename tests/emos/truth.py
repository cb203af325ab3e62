"""Each family's regression, simulated and scored with SciPy and NumPy alone.

An entry in `SIMULATORS` adds a family to `test_families.py` and `test_combinations.py`.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special, stats


class Simulator(NamedTuple):
    quantile: Callable
    """Takes the level, the coefficients, the mean, the spread, and any bounds by name."""
    coef: tuple[float, ...] = (-1, 0.9, -0.3, 0.5)
    """In the order of `Fit.coef`."""
    crps_is_costly: bool = False
    """If so, the quick run fits by CRPS in the cheapest scheme."""


def _loc_and_scale(coef, mean, spread):
    return coef[0] + coef[1] * mean, np.exp(coef[2] + coef[3] * spread)


def _plain(law, level, coef, mean, spread):
    return law.ppf(level, *_loc_and_scale(coef, mean, spread))


def _censored(law, level, coef, mean, spread, lower=0, upper=np.inf):
    return np.clip(_plain(law, level, coef, mean, spread), lower, upper)


def _truncated(law, level, coef, mean, spread):
    cut = law(*_loc_and_scale(coef, mean, spread))
    return cut.isf((1 - level) * cut.sf(0))


def _student(level, coef, mean, spread):
    loc, scale = _loc_and_scale(coef, mean, spread)
    return loc + scale * stats.t.ppf(level, np.exp(coef[4]))


def _lognormal(level, coef, mean, spread):
    return np.exp(_plain(stats.norm, level, coef, np.log(mean), spread))


def _zero_gamma(level, coef, mean, spread):
    p_wet = special.expit(coef[0] + coef[1] * np.sqrt(mean))
    wet_mean, dispersion = _loc_and_scale(coef[2:], np.sqrt(mean), spread)
    above = np.minimum((1 - level) / p_wet, 1)
    return stats.gamma.isf(above, 1 / dispersion, scale=np.exp(wet_mean) * dispersion)


def _censored_gev(level, coef, mean, spread):
    return np.maximum(stats.genextreme.ppf(level, -coef[4], *_loc_and_scale(coef, mean, spread)), 0)


def _shifted_gamma(level, coef, mean, spread):
    (loc, scale), offset = _loc_and_scale(coef, mean, spread), np.exp(coef[4])
    unit = scale / np.sqrt(1 + offset)
    line = offset + loc / unit
    return unit * np.maximum(stats.gamma.ppf(level, (line + np.hypot(line, 0.1)) / 2) - offset, 0)


SIMULATORS = {
    "normal": Simulator(functools.partial(_plain, stats.norm)),
    "logistic": Simulator(functools.partial(_plain, stats.logistic)),
    "student": Simulator(_student, (-1, 0.9, -0.3, 0.5, 1.6), crps_is_costly=True),
    "censored_normal": Simulator(functools.partial(_censored, stats.norm)),
    "censored_logistic": Simulator(functools.partial(_censored, stats.logistic)),
    "truncated_normal": Simulator(functools.partial(_truncated, stats.norm)),
    "truncated_logistic": Simulator(functools.partial(_truncated, stats.logistic)),
    "lognormal": Simulator(_lognormal, (0.2, 0.9, -1.2, 0.3)),
    "zero_gamma": Simulator(_zero_gamma, (-1.5, 1.4, -0.2, 0.7, -0.7, 0.3), crps_is_costly=True),
    "censored_gev": Simulator(_censored_gev, (-1, 0.9, -0.3, 0.5, 0.05), crps_is_costly=True),
    "shifted_gamma": Simulator(_shifted_gamma, (-0.5, 0.9, -0.3, 0.5, 0.3), crps_is_costly=True),
}


def simulate(name, shape, seed=0, **bounds):
    """Obs, mean and spread, and the true coefficients."""
    rng, coef = np.random.default_rng(seed), np.array(SIMULATORS[name].coef)
    mean, spread = rng.gamma(2, 1.2, shape), rng.uniform(0.2, 1.5, shape)
    return true_quantile(name, rng.uniform(size=shape), mean, spread, **bounds), mean, spread, coef


def true_quantile(name, level, mean, spread, **bounds):
    return SIMULATORS[name].quantile(level, SIMULATORS[name].coef, mean, spread, **bounds)


def true_crps(name, obs, mean, spread):
    """Twice the quantile score, averaged over the levels by the midpoint rule."""
    levels = (np.arange(200) + 0.5) / 200
    excess = true_quantile(name, levels, mean[..., None], spread[..., None]) - obs[..., None]
    return 2 * np.mean(((excess > 0) - levels) * excess, -1)
