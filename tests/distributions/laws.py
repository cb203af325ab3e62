"""Each distribution again, from SciPy's functions and SciPy's quadrature, and the cases to try."""

import dataclasses
from collections.abc import Callable

import numpy as np
from scipy import integrate, stats

from jaxpost.distributions import (
    GEV,
    Censored,
    Logistic,
    LogNormal,
    Normal,
    ShiftedGamma,
    StudentT,
    Truncated,
    ZeroGamma,
)
from tests.distributions.own import Gumbel, Lomax, Uniform, Weibull

INF = np.inf


@dataclasses.dataclass
class Law:
    log_prob: Callable
    cdf: Callable
    sf: Callable
    knots: np.ndarray  # the ends of the support, and enough points between them to guide a quadrature
    atoms: tuple = ()

    def _integral(self, function, low, high):
        knots = np.clip(
            np.unique([-INF, *self.knots, INF]), np.expand_dims(low, -1), np.expand_dims(high, -1)
        )
        pieces = integrate.tanhsinh(
            function, knots[..., :-1], knots[..., 1:], minlevel=6, maxlevel=6
        ).integral
        return np.where(knots[..., :-1] < knots[..., 1:], pieces, 0).sum(-1)

    def crps(self, y, power=1):
        """With a power of 2, that of max(X, 0)² for the obs y²."""
        below = self._integral(
            lambda x: power * x ** (power - 1) * self.cdf(x) ** 2, self._start(y, power), y
        )
        return below + self._integral(lambda x: power * x ** (power - 1) * self.sf(x) ** 2, y, self._end(y))

    def _start(self, y, power):
        return np.minimum(y, self.knots.min()) if power == 1 else 0

    def _end(self, y):
        return np.maximum(y, self.knots.max())

    def moments(self, power=1):
        finite = self.knots[np.isfinite(self.knots)]
        centre, low = finite[self.cdf(finite) >= 0.5].min(), -INF if power == 1 else 0
        centre = max(centre, low)

        def about_centre(n):
            def slope(x):
                return n * (x**power - centre**power) ** (n - 1) * power * x ** (power - 1)

            above = self._integral(lambda x: slope(x) * self.sf(x), centre, self._end(centre))
            return above - self._integral(
                lambda x: slope(x) * self.cdf(x), self._start(centre, power), centre
            )

        shift = about_centre(1)
        return centre**power + shift, about_centre(2) - shift**2


def plain(law):
    return Law(law.logpdf, law.cdf, law.sf, law.ppf([0, 1e-12, 1e-4, 0.1, 0.5, 0.9, 1 - 1e-4, 1 - 1e-12, 1]))


def zero_gamma(p, mean, dispersion):
    wet = stats.gamma(1 / dispersion, scale=mean * dispersion)
    return Law(
        lambda y: np.where(y == 0, np.log1p(-p), np.log(p) + wet.logpdf(y)),
        lambda y: (y >= 0) * (1 - p + p * wet.cdf(y)),
        lambda y: np.where(y < 0, 1, p * wet.sf(y)),
        plain(wet).knots,
        (0,),
    )


def _knots(base, lower, upper):
    steps = base.std() * np.array([0, 0.01, 0.1, 1, 4, 30])
    mode = np.clip(base.mean(), lower, upper)
    return np.clip([lower, *(mode - steps), *(mode + steps), upper], *np.clip(base.support(), lower, upper))


def censored(base, lower, upper):
    def log_prob(y):
        cases = [(y < lower) | (y > upper), y == lower, y == upper]
        return np.select(cases, [-INF, base.logcdf(y), base.logsf(y)], base.logpdf(y))

    return Law(
        log_prob,
        lambda y: np.select([y < lower, y >= upper], [0, 1], base.cdf(y)),
        lambda y: np.select([y < lower, y >= upper], [1, 0], base.sf(y)),
        _knots(base, lower, upper),
        (lower, upper),
    )


def truncated(base, lower, upper):
    def log_mass(a, b):
        right = a > base.mean()
        big, small = (
            np.where(right, base.logsf(a), base.logcdf(b)),
            np.where(right, base.logsf(b), base.logcdf(a)),
        )
        return np.where(a < b, big + np.log(-np.expm1(small - big)), -INF)

    total = log_mass(lower, upper)
    return Law(
        lambda y: np.where((y < lower) | (y > upper), -INF, base.logpdf(y) - total),
        lambda y: np.exp(log_mass(lower, np.clip(y, lower, upper)) - total),
        lambda y: np.exp(log_mass(np.clip(y, lower, upper), upper) - total),
        _knots(base, lower, upper),
    )


def gev(loc, scale, xi):
    return stats.genextreme(-xi, loc, scale)


def shifted_gamma(mean, sd, shift):
    law = censored(stats.gamma((mean / sd) ** 2, -shift, sd**2 / mean), 0, INF)
    return dataclasses.replace(law, knots=np.sort([*law.knots, 1e-6 * mean, 1e-3 * mean]))


@dataclasses.dataclass(frozen=True, eq=False)
class Kind:
    build: Callable
    law: Callable
    rows: list
    invalid: list


def _bounded(wrapper, law, base, standard):
    return Kind(
        lambda loc, scale, lower, upper: wrapper(base(loc, scale), lower, upper),
        lambda loc, scale, lower, upper: law(standard(loc, scale), lower, upper),
        [
            (1, 2, 0, INF),
            (0, 1, 0, INF),
            (-3, 1, 0, INF),
            (-40, 1, 0, INF),
            (280, 2, 0, INF),
            (9, 1, -INF, 2),
            (1, 2, -INF, INF),
            (1, 2, -1, 3),
            (3, 2, 0.5, 4),
            (-6, 1, 0, 0.125),
            (0.25, 2, 0, 1),
            (0.5, 1.5, 0, 1),
            (4, 32 if wrapper is Censored else 1024, 0, 1),
        ],
        [(0, -1, 0, 1), (0, 1, 2, 1), (0, 1, 1, 1), (0, 1, INF, INF)],
    )


_LOCATIONS = [(0, 1), (2.5, 0.5), (-3, 2), (-5, 1), (280, 2)], [(0, -1), (0, INF)]
KINDS = {
    "normal": Kind(Normal, lambda *row: plain(stats.norm(*row)), *_LOCATIONS),
    "logistic": Kind(Logistic, lambda *row: plain(stats.logistic(*row)), *_LOCATIONS),
    "student": Kind(
        StudentT,
        lambda loc, scale, df: plain(stats.t(df, loc, scale)),
        [(1, 2, df) for df in (0.875, 1, 1 + 2**-10, 1.125, 1.5, 2.5, 4.5, 8, 30, 1e4)]
        + [(-5, 1, 6), (50, 1, 6)],
        [(0, -1, 3), (0, 1, 0), (0, 1, -2)],
    ),
    "lognormal": Kind(
        LogNormal,
        lambda loc, scale: plain(stats.lognorm(scale, scale=np.exp(loc))),
        [(0, 1), (2, 0.125), (-3, 1.5)],
        [(0, -1)],
    ),
    "zero_gamma": Kind(
        ZeroGamma,
        zero_gamma,
        [(0.875, 3, 1 / shape) for shape in (0.02, 0.125, 0.5, 1, 2, 8, 128, 1e4)] + [(2**-7, 3, 1)],
        [(1.5, 1, 1), (-0.1, 1, 1), (0.5, 0, 1), (0.5, 1, 0), (0.5, 1, -1)],
    ),
    "censored_normal": _bounded(Censored, censored, Normal, stats.norm),
    "censored_logistic": _bounded(Censored, censored, Logistic, stats.logistic),
    "truncated_normal": _bounded(Truncated, truncated, Normal, stats.norm),
    "truncated_logistic": _bounded(Truncated, truncated, Logistic, stats.logistic),
    "gev": Kind(
        GEV,
        lambda *row: plain(gev(*row)),
        [(280, 2, 0.125)]
        + [(1, 2, xi) for xi in (-0.5, -0.125, -(2**-20), 0, 2**-10, 0.375, 0.75, 1, 1.25, 0.25)],
        [(0, -1, 0), (0, 0, 0), (0, 1, INF)],
    ),
    "censored_gev": Kind(
        lambda loc, scale, xi, lower, upper: Censored(GEV(loc, scale, xi), lower, upper),
        lambda loc, scale, xi, lower, upper: censored(gev(loc, scale, xi), lower, upper),
        [
            (1, 2, 0, 0, INF),
            (0, 1, 0.25, 0, INF),
            (-3, 1, -0.25, 0, INF),
            (-20, 1, 0, 0, INF),
            (3, 1, -0.125, 0, INF),
            (9, 1, 0.25, 0, INF),
            (1, 2, 0.125, -INF, 2),
            (3, 1, 0, -INF, 2),
            (1, 2, -0.25, -INF, INF),
            (1, 2, 0.125, -1, 3),
        ],
        [(0, -1, 0, 0, 1), (0, 1, 0, 2, 1)],
    ),
    "shifted_gamma": Kind(
        ShiftedGamma,
        shifted_gamma,
        [(2, 2, 1), (1, 4, 0.125), (8, 1, 2), (1, 1, 8), (32, 1, 31), (3, 2, 2**-10), (3, 2, 0.5)],
        [(0, 1, 1), (1, 0, 1), (1, 1, -1), (1, 1, INF)],
    ),
}
SYMMETRIC = [name for name in KINDS if name not in ("zero_gamma", "gev", "censored_gev", "shifted_gamma")]
"""Those made from a symmetric standard form, whose scale may be 0."""


def _general(wrapper, law, base, standard, rows):
    return Kind(
        lambda *row: wrapper(base(*row[:-2]), *row[-2:]),
        lambda *row: law(standard(*row[:-2]), *row[-2:]),
        rows,
        [(rows[0][0], -1, *rows[0][2:]), (*rows[0][:-2], 2, 1)],
    )


_BOUNDS = [(1, 2, 0, INF), (-3, 1, 0, INF), (5, 1, 0, INF), (1, 2, -INF, 2), (0.5, 8, 0, 1), (1, 2, -1, 3)]
# Those whose CRPS and moments come from quadrature of the quantile function.
GENERAL = {
    "gumbel": Kind(Gumbel, lambda *row: plain(stats.gumbel_r(*row)), [(280, 2), (0, 1)], [(0, -1), (0, INF)]),
    "weibull": Kind(
        Weibull,
        lambda scale, power: plain(stats.weibull_min(power, scale=scale)),
        [(1, 0.375), (2, 1), (3, 20), (3, 2)],
        [(-1, 1), (1, 0)],
    ),
    "lomax": Kind(
        Lomax,
        lambda scale, index: plain(stats.lomax(index, scale=scale)),
        [(3, 2.5), (2, 3), (3, 10)],
        [(-1, 3)],
    ),
    "uniform": Kind(
        Uniform, lambda low, high: plain(stats.uniform(low, high - low)), [(0, 1), (-3, 5)], [(1, 0)]
    ),
    "censored_gumbel": _general(Censored, censored, Gumbel, stats.gumbel_r, _BOUNDS),
    "truncated_gumbel": _general(Truncated, truncated, Gumbel, stats.gumbel_r, _BOUNDS),
    "censored_student": _general(
        Censored, censored, lambda *row: StudentT(*row, 5.0), lambda *row: stats.t(5, *row), _BOUNDS
    ),
    "truncated_lognormal": _general(
        Truncated,
        truncated,
        LogNormal,
        lambda loc, scale: stats.lognorm(scale, scale=np.exp(loc)),
        [(0, 1, 0, INF), (0, 0.5, 8, INF), (0, 1, 0.5, 2)],
    ),
}
EVERY_KIND = KINDS | GENERAL
