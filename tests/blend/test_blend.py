"""The blend of users' own calibrators, whose best weights are known."""

import dataclasses
import itertools

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

import jaxpost as jp
from jaxpost.blend._weights import best_weights
from jaxpost.calibration import Cases
from tests.support import days

TIME, RNG = days(1500), np.random.default_rng(0)
MEAN, FIRST, SECOND = RNG.normal(size=(3, 2, 1500))
SHARE = np.array([[0.8], [0.3]])
OBS = MEAN + SHARE * FIRST + (1 - SHARE) * SECOND + RNG.normal(size=MEAN.shape)


@dataclasses.dataclass(frozen=True)
class Adding(jp.calibration.Calibrator):
    """The forecast plus one predictor, with the errors of a normal or of a logistic distribution."""

    predictor: str
    kind: type = jp.distributions.Normal
    scale: float = 1.0
    refit_days: float = 2000

    min_rows = 1

    def fit(self, cases):
        return np.zeros(len(cases.lead))

    def predict(self, state, cases):
        return self.kind(cases.mean + cases.predictors[self.predictor], self.scale), jp.Status.OK


BLEND = jp.blend.Blend([Adding("first"), Adding("second")], half_life=1e4, prior_times=1)


def cases(obs=OBS, first=FIRST):
    predictors = {"first": first, "second": SECOND}
    return Cases(obs=obs, mean=MEAN, predictors=predictors, time=TIME, lead=np.timedelta64(48, "h"))


@pytest.fixture(scope="module")
def hindcast():
    with jax.enable_x64(True):
        return BLEND.hindcast(cases(), TIME[2])


def test_each_series_finds_the_weights_that_made_its_obs(hindcast):
    weights = hindcast.coefficients["weight_adding_1"]
    np.testing.assert_array_equal(weights[:, 2], 0.5)
    np.testing.assert_allclose(weights[:, -1], SHARE[:, 0], atol=0.06)


def test_parts_of_no_one_family_average_their_quantiles():
    blend = jp.blend.Blend([Adding("first"), Adding("second", jp.distributions.Logistic, 2.0)])
    found, levels = blend.hindcast(cases(), TIME[1400]), (np.arange(100) + 0.5) / 100
    weight = found.coefficients["weight_adding_1"][0, -1]
    quantiles = stats.norm.ppf(levels, FIRST[0, -1]), stats.logistic.ppf(levels, SECOND[0, -1], 2)
    expected = MEAN[0, -1] + weight * quantiles[0] + (1 - weight) * quantiles[1]
    assert weight > 0.6
    np.testing.assert_allclose(found.forecast.members[0, -1], expected, atol=1e-5)


def test_the_weights_know_no_obs_before_its_time(hindcast):
    obs = OBS.copy()
    obs[0, 700] += 5
    found, expected = (
        each.coefficients["weight_adding_1"] for each in (BLEND.hindcast(cases(obs), TIME[2]), hindcast)
    )
    np.testing.assert_array_equal(found[:, :702], expected[:, :702])
    np.testing.assert_array_equal(found[1], expected[1])
    assert found[0, 702] != expected[0, 702]


def test_where_one_part_has_no_forecast_the_other_stands_alone():
    found = BLEND.hindcast(cases(first=np.where(np.arange(1500) == 1450, np.nan, FIRST)), TIME[1400])
    assert (found.status[:, 1400:] == jp.Status.OK).all()
    np.testing.assert_allclose(found.forecast.mean()[:, 1450], (MEAN + SECOND)[:, 1450], atol=1e-5)


def test_a_fit_learns_its_weights_from_a_hindcast_and_goes_on_learning():
    data = cases()
    state = BLEND.fit(data._only(data.time < TIME[900]))
    state = BLEND.update(state, data._only((data.time >= TIME[900]) & (data.time < TIME[1498])))
    found = BLEND.predict(state, data._only(data.time == TIME[1499])).coefficients["weight_adding_1"]
    trial = TIME[899] - (TIME[899] - TIME[0]).astype("timedelta64[m]") // 3
    np.testing.assert_allclose(
        found[:, -1], BLEND.hindcast(data, trial).coefficients["weight_adding_1"][:, -1], rtol=1e-5
    )


@given(st.integers(0, 1000), st.integers(2, 4))
def test_the_weights_are_the_least_of_the_quadratic_that_scipy_finds(seed, count):
    rng, pairs = np.random.default_rng(seed), list(itertools.combinations(range(count), 2))
    points, scores = rng.normal(size=(count, 3)), rng.uniform(20, 24, count)
    gains = np.array([((points[i] - points[j]) ** 2).sum() for i, j in pairs])
    prior = rng.dirichlet(np.ones(count))
    pull = 4 * 5 * max(gains.mean(), 0.02 * scores.min()) / 20

    def objective(weights):
        gained = sum(4 * gain * weights[i] * weights[j] for gain, (i, j) in zip(gains, pairs, strict=True))
        return weights @ scores - gained + pull / 2 * ((weights - prior) ** 2 / (count * prior)).sum()

    simplex = {"bounds": [(0, 1)] * count, "constraints": optimize.LinearConstraint(np.ones(count), 1, 1)}
    expected = optimize.minimize(objective, prior, method="SLSQP", tol=1e-12, **simplex).x
    found = best_weights(np.array([[20, *scores, *gains]]), prior[None], 5)
    np.testing.assert_allclose(found[0], expected, atol=1e-4)


@pytest.mark.parametrize("parts", [[], ["adaptive"], jp.emos.Regression()])
def test_parts_must_be_calibrators(parts):
    with pytest.raises(TypeError, match="list of calibrators"):
        jp.blend.Blend(parts)
