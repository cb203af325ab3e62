import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxpost as jp
from jaxpost.distributions import ModifiedCholesky
from tests.distributions.joint import dense_covariance


def simulate(seed, *sizes, **options):
    return jax.tree.map(np.asarray, jp.synthetic.leads(jax.random.key(seed), *sizes, **options))


def true_covariance(data):
    return dense_covariance(ModifiedCholesky, data.truth.innovation_variance, data.truth.dependence)


def test_the_obs_follow_the_stated_truth_and_the_members_do_not():
    data = simulate(0)
    error, covariance = data.obs - data.truth.loc, true_covariance(data)
    white = np.linalg.solve(np.linalg.cholesky(covariance), error[..., None])[..., 0]
    assert stats.kstest(white.ravel(), "norm").pvalue > 0.01
    assert_allclose(np.cov(white.T), np.eye(10), atol=0.1)
    assert_allclose([data.members.mean(1), data.members.std(1, ddof=1)], [data.mean, data.spread], atol=1e-9)
    assert (data.obs - data.mean).mean() > 1
    assert (data.spread.mean(0) < 0.75 * error.std(0)).all()
    scatter = (data.members - data.mean[:, None]).reshape(-1, 10)
    assert 0.5 < np.corrcoef(error.T).diagonal(1).mean() < np.corrcoef(scatter.T).diagonal(1).mean() < 0.9
    assert (data.time[730], *data.yday[[0, 730, 731]]) == (np.datetime64("2016-12-31"), 1, 366, 1)


def test_the_dependence_is_seasonal_and_reaches_the_day_before():
    band = simulate(0).truth.dependence[:, -1]
    assert (np.sign(band) == [1, 0, 0, 1, -1]).all()
    assert band[15, 0] > band[196, 0] + 0.15
    assert band[15, 3] < band[196, 3] - 0.15


def test_only_the_weather_depends_on_the_key():
    runs = [simulate(seed) for seed in range(3)]
    assert_allclose(runs[0].truth.dependence, runs[1].truth.dependence)
    for pair in lambda d: (d.mean, d.truth.loc), lambda d: np.log([d.spread, d.truth.innovation_variance]):
        # On each day and lead, the three runs lie on one rising line.
        (x0, y0), (x1, y1), (x2, y2) = map(pair, runs)
        assert_allclose((y1 - y0) * (x2 - x0), (y2 - y0) * (x1 - x0), atol=1e-9)
        assert ((y1 - y0) * (x1 - x0) > 0).all()


@pytest.mark.parametrize("per_day", [4, *(pytest.param(n, marks=pytest.mark.slow) for n in (1, 24))])
@pytest.mark.slow
def test_a_hundred_leads_stay_plausible_in_float32(per_day):
    with jax.enable_x64(False):
        data = simulate(0, 100, 365, members=2, per_day=per_day)
    assert {leaf.dtype for leaf in jax.tree.leaves(data)} == {np.dtype("float32")}
    scale = np.sqrt(true_covariance(data).diagonal(axis1=1, axis2=2))
    assert 0.6 < scale.min() < scale.max() < 8
    assert -25 < data.obs.min() < data.obs.max() < 42


def test_sizes_are_checked():
    with pytest.raises(ValueError, match="per_day must be"):
        simulate(0, per_day=0)
