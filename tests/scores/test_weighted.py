"""The threshold-weighted CRPS against SciPy's quadrature, and its kin against figures of scoringrules."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxpost import scores
from jaxpost.distributions import Censored, Ensemble, Logistic, LogNormal, Normal, Squared, Truncated
from tests.distributions.laws import EVERY_KIND
from tests.scores.showers import showers

_QUICK = {("censored_normal", 1), ("censored_logistic", 2), ("normal", 2), ("lognormal", 1), ("gumbel", 1)}
_QUICK |= {("truncated_normal", 1), ("student", 1), ("zero_gamma", 1), ("shifted_gamma", 2), ("gev", 1)}
CASES = [
    pytest.param(name, power, marks=() if (name, power) in _QUICK else pytest.mark.slow)
    for name in EVERY_KIND
    for power in (1, 2)
]


def integral(law, obs, threshold, power):
    """With a power of 2, for the square of the law."""
    start, kink = (x if power == 1 else np.sqrt(np.maximum(x, 0)) for x in (threshold, obs))
    kink = np.maximum(start, kink)
    below = law._integral(lambda x: power * x ** (power - 1) * law.cdf(x) ** 2, start, kink)
    above = law._integral(lambda x: power * x ** (power - 1) * law.sf(x) ** 2, kink, law._end(kink))
    return below + above + (power == 2) * np.maximum(-np.maximum(obs, threshold), 0)


@pytest.mark.parametrize(("name", "power"), CASES)
def test_every_distribution_matches_quadrature_and_central_differences(name, power):
    kind, rows = EVERY_KIND[name], np.array(EVERY_KIND[name].rows, float)
    if power == 2 and name in ("student", "gev"):  # the heaviest tails are beyond SciPy's quadrature
        rows = rows[rows[:, 2] > 2] if name == "student" else rows[rows[:, 2] < 0.5]
    with np.errstate(all="ignore"):
        laws = [kind.law(*row) for row in rows]
        knots = np.array(
            [np.quantile(x[np.abs(x) < 1e3], [0, 0.4, 0.6, 0.8, 1]) for x in (a.knots for a in laws)]
        )
        # Below the support, at 0, in the bulk and far out; each with an obs below it and one above.
        edges = np.column_stack([knots[:, 0] - 1, 0 * knots[:, 0], knots[:, 1:] + 0.0123]).repeat(2, 1)
        threshold, obs = (x * np.abs(x) ** (power - 1) for x in (edges, edges + np.tile([-0.37, 1.71], 6)))
        wanted = np.array([integral(*case, power) for case in zip(laws, obs, threshold, strict=True)])

    def score(obs, threshold, *parameters):
        forecast = kind.build(*parameters)
        return scores.twcrps(obs, Squared(forecast) if power == 2 else forecast, threshold)

    values = [obs, threshold, *(column[:, None] + 0 * obs for column in rows.T)]
    rng = np.random.default_rng(0)
    # What is 0 or infinite is a bound or a kink, and stays.
    moves = [np.where(np.isfinite(x) & (x != 0), rng.uniform(-1, 1, x.shape), 0) for x in values]
    moves[2:] = [move * np.minimum(np.abs(x), 1) for move, x in zip(moves[2:], values[2:], strict=True)]

    @jax.jit
    def with_slope(*values):
        result, pull = jax.vjp(score, *values)
        return result, sum(each * move for each, move in zip(pull(1 + 0 * result), moves, strict=True))

    (found, slope), (ahead, _), (behind, _) = (
        with_slope(*(x + step * move for x, move in zip(values, moves, strict=True)))
        for step in (0, 1e-5, -1e-5)
    )
    assert_allclose(found, wanted, rtol=1e-5, atol=1e-8)
    assert_allclose(slope, (ahead - behind) / 2e-5, rtol=2e-3, atol=1e-3)


def test_a_far_tail_keeps_its_digits(dtype):
    one, law = dtype.type(1), EVERY_KIND["logistic"].law(1, 1)
    for power, forecast in ((1, Logistic(one, one)), (2, Squared(Censored(Logistic(one, one), 0.0)))):
        found = scores.twcrps(0.0, forecast, 16.0**power)
        assert found.dtype == dtype
        assert_allclose(found, integral(law, 0.0, np.array(16.0**power), power), rtol=1e-4)


def test_a_forecast_with_no_spread_scores_the_distance_above_the_threshold():
    obs, threshold = np.array([0.0, 9, 2, 9]), np.array([1.0, 1, 6, 6])
    for forecast in (
        Normal(4.0, 0.0),
        Squared(Normal(2.0, 0.0)),
        LogNormal(np.log(4), 0.0),
        Truncated(Normal(4.0, 0.0), 0.0),
    ):
        assert_allclose(scores.twcrps(obs, forecast, threshold), [3, 5, 0, 3], atol=1e-12)


@pytest.mark.parametrize(
    "forecast", [Normal(1.0, 2.0), Ensemble([[0.0, np.nan, 3.0]])], ids=["law", "members"]
)
def test_endless_and_missing_values(forecast):
    found = scores.twcrps([2, 2, 2, np.nan, -np.inf], forecast, [-np.inf, np.inf, np.nan, 1, 1])
    wanted = [scores.crps(2.0, forecast).sum(), 0, np.nan, np.nan, scores.twcrps(0.0, forecast, 1.0).sum()]
    assert_allclose(found, wanted, equal_nan=True)


def test_a_column_of_thresholds_serves_every_case():
    obs, members = showers()
    table = scores.twcrps(obs, Ensemble(members), [[1.0], [5.0]])
    assert_array_equal(table[1], scores.twcrps(obs, Ensemble(members), 5.0))


def test_the_means_are_those_of_scoringrules():
    obs, members = showers()
    levels, thresholds = np.array([0.1, 0.5, 0.9]), np.array([1.0, 5, 10])
    found = [
        scores.twcrps(obs, Ensemble(members), 5.0),
        scores.twcrps(obs, Ensemble(members), 5.0, fair=True),
        scores.crps_quantiles(obs, np.quantile(members, levels, axis=1).T, levels),
        scores.ranked_probability(obs, Ensemble(members), thresholds),
        scores.ranked_probability(obs, (members[..., None] > thresholds).mean(1), thresholds),
    ]
    wanted = [1.2802333333333336, 1.1535555555555554, 1.6949777777777777, *[0.2863333333333334] * 2]
    assert_allclose(np.mean(found, 1), wanted, rtol=1e-12)


def test_mistakes_are_named():
    with pytest.raises(ValueError, match=r"quantiles \(4, 2\), levels \(3,\)"):
        scores.crps_quantiles(np.ones(4), np.ones((4, 2)), [0.1, 0.5, 0.9])
    with pytest.raises(ValueError, match="levels must lie between 0 and 1"):
        scores.crps_quantiles(np.ones(4), np.ones((4, 2)), [10, 90])
    with pytest.raises(ValueError, match="Divide percentages"):
        scores.ranked_probability(np.ones(4), np.full((4, 2), 50), [1, 2])
    with pytest.raises(TypeError, match="Wrap ensemble members"):
        scores.twcrps(np.ones(4), np.ones((4, 2)), 1.0)
    with pytest.raises(ValueError, match="fair is for an Ensemble"):
        scores.twcrps(1.0, Normal(0.0, 1.0), 1.0, fair=True)
