"""A forecast of square roots, in the user's units."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

from jaxpost import diagnostics
from jaxpost.distributions import Censored, Normal, Squared, Truncated
from tests.distributions.laws import INF, KINDS
from tests.distributions.programs import LEVELS, cases, run, single

NAMES = [
    "normal",
    "student",
    "lognormal",
    "zero_gamma",
    "censored_logistic",
    "truncated_normal",
    "shifted_gamma",
]
PROGRAMS = [(name, "float64") for name in NAMES] + [("normal", "float32"), ("zero_gamma", "float32")]


@pytest.mark.parametrize(("name", "dtype"), PROGRAMS)
def test_quadrature_matches_scipys(name, dtype):
    parameters, laws, roots = cases(name)
    y = single(np.maximum(roots, 0) ** 2)
    got = run(name, y, 0.5, parameters, dtype, squared=True)
    tolerance = {"rtol": 1e-7 if dtype == "float64" else 2e-5, "atol": 1e-30}
    for i, law in enumerate(laws):
        df = parameters[2, i, 0] if name == "student" else INF
        with np.errstate(all="ignore"):
            wanted = law.crps(np.sqrt(y[i]), power=2), *law.moments(power=2)
        for method, want, least in zip(("crps", "mean", "variance"), wanted, (1, 2, 4), strict=True):
            if df <= least:
                assert (got[method][i] == INF).all()
            elif df > least + 0.1:  # any closer, and SciPy cannot reach the end of the tail
                assert_allclose(got[method][i], want, **tolerance, err_msg=f"{method} {i}")


def test_student_moments_just_before_they_diverge():
    df = np.array([2.001, 4.001])
    got = run("student", 0.0, 0.5, [0, 1, df], squared=True)
    mean = df / (df - 2) / 2
    assert_allclose(got["mean"], mean, rtol=1e-7)
    assert_allclose(got["variance"][1], (1.5 * df**2 / (df - 2) / (df - 4) - mean**2)[1], rtol=1e-7)


@pytest.mark.parametrize("name", NAMES)
def test_density_cdf_and_quantile_are_the_bases(name):
    parameters, laws, roots = cases(name)
    got = run(name, roots * np.abs(roots), np.resize(LEVELS, 10), parameters, squared=True)
    quantiles = run(name, 0.0, np.resize(LEVELS, 10), parameters)["quantile"]
    assert_allclose(got["quantile"], np.maximum(quantiles, 0) ** 2, rtol=1e-9)
    for i, (law, x) in enumerate(zip(laws, roots, strict=True)):
        with np.errstate(all="ignore"):
            positive = law.log_prob(x) - np.where(np.isin(x, law.atoms), 0, np.log(2 * x))
            log_prob, cdf = np.select([x > 0, x == 0], [positive, np.log(law.cdf(x))], -INF), law.cdf(x)
        known = (x != 0) | (cdf > 0)  # SciPy's probability of 0 can underflow
        assert_allclose(got["log_prob"][i][known], log_prob[known], rtol=1e-9, atol=1e-9)
        assert_allclose(got["cdf"][i], np.where(x < 0, 0, cdf), rtol=1e-9, atol=1e-12)


def test_a_very_unlikely_zero_has_a_finite_log_probability():
    assert_allclose(run("normal", 0.0, 0.5, [[50], 1], squared=True)["log_prob"], special.log_ndtr(-50))
    student = run("student", 0.0, 0.5, [[50], 1, 30], squared=True)
    assert_allclose(student["log_prob"], stats.t.logcdf(-50, 30))
    got = run("truncated_normal", 0.0, 0.5, [50, 1, [-0.01, 0], INF], squared=True)["log_prob"]
    assert_allclose(
        got, [special.log_ndtr(-50) + np.log1p(-np.exp(np.diff(special.log_ndtr([-50, -50.01]))[0])), -INF]
    )


@pytest.mark.parametrize("name", NAMES)
def test_negative_obs_and_invalid_parameters(name):
    got = run(name, [0, -2], 0.5, KINDS[name].rows[-1], squared=True)
    assert_allclose(got["crps"][1], got["crps"][0] + 2)
    assert np.isnan(list(run(name, 1.0, 0.5, np.transpose(KINDS[name].invalid), squared=True).values())).all()


@pytest.mark.parametrize(
    ("name", "parameters", "point"),
    [
        ("normal", (3, 0), 9),
        ("normal", (-3, 0), 0),
        ("student", (3, 0, 1), 9),
        ("truncated_normal", (5, 0, 1, 2), 4),
        ("censored_logistic", (0, 1, -INF, -1), 0),
        ("zero_gamma", (0, 1, 1), 0),
    ],
)
def test_a_sure_forecast_scores_its_absolute_error(name, parameters, point):
    y = np.array([0, 1, 4, 20])
    got = run(name, y, 0.5, parameters, squared=True)
    assert_allclose(got["crps"], np.abs(y - point), atol=1e-12)
    assert_allclose(got["mean"], point)
    assert_allclose(got["variance"], 0, atol=1e-12)


def test_the_pit_is_spread_over_each_point_mass():
    forecast = Squared(Censored(Normal(1.0, 2.0), upper=np.sqrt(7)))
    low, high = forecast._pit_range(np.array([0, 4, 7]))
    dry, middle, top = stats.norm.cdf([0, 2, np.sqrt(7)], 1, 2)
    assert_allclose([low, high], [[0, middle, top], [dry, middle, 1]])
    with pytest.raises(ValueError, match="key"):
        diagnostics.pit(0.0, forecast)


def test_indexing_reaches_through_the_wrappers():
    part = Squared(Truncated(Normal(np.arange(6.0).reshape(2, 3), 1), lower=np.array([0, 1, 2.0])))[1, 1:]
    assert part.shape == (2,)
    assert_array_equal([part.base.base.loc, part.base.lower, part.base.upper], [[4, 5], [1, 2], [INF, INF]])
