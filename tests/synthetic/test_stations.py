import jax
import numpy as np
from scipy import stats

import jaxpost as jp


def test_the_obs_follow_the_stated_truth(dtype):
    network = jp.synthetic.stations(jax.random.key(1), 5, 1000, change=500)
    assert network.obs.dtype == dtype
    assert stats.kstest(np.ravel(network.truth.cdf(network.obs)), "uniform").pvalue > 0.01
    np.testing.assert_allclose(np.std(network.members, -1, ddof=1), network.spread, rtol=1e-4)
    np.testing.assert_allclose(np.mean(network.members, -1), network.mean, atol=1e-4)
    assert network.time[59] == np.datetime64("2015-03-01")


def test_the_change_moves_the_bias_from_its_day_on():
    simulate = jax.jit(jax.vmap(lambda day: jp.synthetic.stations(jax.random.key(1), 5, 1000, change=day)))
    early, never = simulate(np.array([500, 1000])).truth.loc
    np.testing.assert_array_equal(early[:, :500], never[:, :500])
    assert (np.abs(never[:, 500:] - early[:, 500:] - 1.2) <= 0.5).all()
