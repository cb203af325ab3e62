import jax
import numpy as np
import pytest
from scipy import stats

import jaxpost as jp
from jaxpost import multivariate
from jaxpost.additive import cyclic

KEY = jax.random.key(0)


def test_a_small_model_has_its_exact_posterior(rng):
    """Under flat priors, lead 1 is a regression on lead 0: its slope is Student-t, and ψ inverse χ²."""
    obs = rng.normal(size=(12, 2)).cumsum(1) * [1, 5]
    fit = multivariate.fit(obs, {})
    posterior = multivariate.sample(KEY, fit, obs, {}, chains=2, draws=4000)
    line, tails, one = stats.linregress(*obs.T), np.array([0.05, 0.95]), {"row": np.zeros(1)}
    band = multivariate.predictor(posterior, "dependence", (0, 1), one, level=0.9)
    expected = stats.t.ppf(tails, 10, line.slope, line.stderr)
    np.testing.assert_allclose(np.ravel(band[1:]), expected, atol=0.2 * line.stderr)
    squares = np.sum((obs[:, 1] - line.intercept - line.slope * obs[:, 0]) ** 2)
    variance = multivariate.predict(posterior, one).innovation_variance
    assert variance.shape == (8000, 1, 2)
    np.testing.assert_allclose(
        np.quantile(variance[..., 1], tails), squares / stats.chi2.isf(tails, 10), rtol=0.08
    )
    for other in (obs + 1, obs * [1, -1]):
        with pytest.raises(ValueError, match="those that the fit was given"):
            multivariate.sample(KEY, fit, other, {}, chains=2, draws=4000)


@pytest.mark.slow
def test_bands_of_a_seasonal_dependence_cover_the_truth_with_leads_missing(rng, dtype, tmp_path):
    t = np.arange(300) / 300
    truth, obs = 0.5 + 0.4 * np.cos(2 * np.pi * t), rng.normal(size=(49, 300, 2))
    obs[..., 1] += truth * obs[..., 0]
    obs[:, ::6, 0], obs[-1] = np.nan, np.nan
    obs, data = obs.astype(dtype), {"t": t.astype(dtype)}
    fit = multivariate.fit(obs, data, dependence=cyclic("t", 1, size=6))
    posterior = multivariate.sample(KEY, fit, obs, data, chains=2, warmup=200, draws=300)
    assert posterior.coef.dtype == dtype
    assert posterior.r_hat[:-1].max() < 1.1
    assert posterior.divergences.mean() < 2
    band = multivariate.predictor(posterior, "dependence", (0, 1), data, level=0.8)
    assert 0.7 < np.mean(((band.lower < truth) & (truth < band.upper))[:-1]) < 0.92
    assert np.isnan(band.estimate[-1]).all()
    jp.save(posterior, tmp_path / "posterior")
    again = multivariate.predictor(jp.load(tmp_path / "posterior"), "dependence", (0, 1), data, level=0.8)
    np.testing.assert_array_equal(again, band)
