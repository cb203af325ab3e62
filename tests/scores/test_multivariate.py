import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.spatial import distance

from jaxpost import scores
from tests.support import read_shared


@pytest.fixture
def cases(rng):
    obs, members = rng.normal(285, 2, (4, 3)), rng.normal(285, 2, (4, 8, 3))
    members[1, 2, 0] = members[2, :3] = np.nan
    return obs, members


def each_case(formula, obs, members):
    pairs = zip(obs.astype(float), members.astype(float), strict=True)
    return [formula(y, x[~np.isnan(x).any(-1)]) for y, x in pairs]


def test_match_scoring_rules_on_real_data():
    table = read_shared("data/magdeburg_24h.csv")[:7]
    obs, members = table["obs"], table.filter(regex=r"^m\d").T
    assert_allclose(scores.energy(obs, members), 3.7175642948, atol=1e-9)
    assert_allclose(scores.variogram(obs, members), 7.4543758683, atol=1e-9)
    assert_allclose(scores.variogram(obs, members, p=1), 88.053504, atol=1e-9)


@pytest.mark.parametrize(("beta", "fair"), [(1, False), (1.5, True)])
def test_energy_matches_the_distance_matrix(cases, dtype, beta, fair):
    def formula(y, x):
        between = (distance.pdist(x) ** beta).sum() / (len(x) * (len(x) - fair))
        return (distance.cdist(x, y[None]) ** beta).mean() - between

    cases = [value.astype(dtype) for value in cases]
    tolerance = 100 * np.finfo(dtype).eps
    assert_allclose(scores.energy(*cases, beta, fair), each_case(formula, *cases), rtol=tolerance)


def test_variogram_matches_the_weighted_double_sum(cases, rng):
    weights = rng.random((3, 3))

    def formula(y, x):
        expected = (np.abs(x[:, None] - x[..., None]) ** 0.7).mean(0)
        return (weights * (np.abs(y - y[:, None]) ** 0.7 - expected) ** 2).sum()

    assert_allclose(scores.variogram(*cases, 0.7, weights), each_case(formula, *cases))


def test_dawid_sebastiani_is_the_normal_deviance(cases, dtype):
    def formula(y, x):
        return -2 * stats.multivariate_normal(x.mean(0), np.cov(x.T)).logpdf(y) - 3 * np.log(2 * np.pi)

    cases = [value.astype(dtype) for value in cases]
    tolerance = 2000 * np.finfo(dtype).eps
    assert_allclose(scores.dawid_sebastiani_ensemble(*cases), each_case(formula, *cases), rtol=tolerance)


def test_a_singular_covariance_scores_nan(cases, dtype):
    obs, members = (value.astype(dtype) for value in cases)
    members[0, :, 1] = members[0, :, 0]
    members[1, :, 2] = 283.3
    members[2, :5] = np.nan
    assert_array_equal(np.isnan(scores.dawid_sebastiani_ensemble(obs, members)), [True, True, True, False])


@pytest.mark.parametrize("score", [scores.energy, scores.variogram, scores.dawid_sebastiani_ensemble])
def test_a_missing_obs_or_ensemble_touches_its_own_case_alone(cases, score):
    obs, members = cases
    whole = np.asarray(score(obs, members))
    obs[0, 1] = members[3, :, 2] = np.nan
    assert_array_equal(score(obs, members), [np.nan, whole[1], whole[2], np.nan])


@pytest.mark.parametrize("score", [scores.energy, scores.variogram])
def test_ties_have_finite_gradients(dtype, score):
    members = np.array([[0, 0, 1], [0, 0, 1], [2, 2, 2], [1, 0, 3]], dtype)
    for gradient in jax.jit(jax.grad(score, (0, 1)))(members[0], members):
        assert np.isfinite(gradient).all()
        assert np.any(gradient)
