import jax
import numpy as np
import pytest
from scipy import stats

import jaxpost as jp
from jaxpost import additive

KEY = jax.random.key(0)


def test_a_small_linear_model_has_its_exact_posterior(rng):
    """Under flat priors the line is Student-t, which Laplace's normal band is too narrow for."""
    x = np.linspace(-1, 1, 8)
    obs = rng.normal(2 * x, 1)
    fit = additive.fit(obs, {"x": x}, {"loc": additive.linear("x")}, min_rows=5)
    posterior = additive.sample(KEY, fit, obs, {"x": x}, draws=3000)
    line = stats.linregress(x, obs)
    reach = stats.t.ppf(0.95, 6) * line.intercept_stderr
    band = additive.predictor(posterior, "loc", {"x": np.zeros(1)}, level=0.9)
    np.testing.assert_allclose(
        np.ravel(band), line.intercept + reach * np.array([0, -1, 1]), atol=0.07 * reach
    )
    assert additive.predictor(fit, "loc", {"x": np.zeros(1)}, level=0.9).upper < line.intercept + 0.8 * reach
    forecasts = additive.predict(posterior, {"x": np.array([0, np.nan])})
    assert forecasts.shape == (12_000, 2)
    assert np.isnan(forecasts.loc[:, 1]).all()
    squares = np.sum((obs - line.intercept - line.slope * x) ** 2)
    np.testing.assert_allclose(
        np.median(forecasts.scale[:, 0]) ** 2, squares / stats.chi2.median(6), rtol=0.06
    )
    with pytest.raises(ValueError, match="those that the fit was given"):
        additive.sample(KEY, fit, obs + 1, {"x": x}, draws=3000)


@pytest.mark.slow
def test_chains_mix_and_agree_with_laplace_on_plenty_of_data(rng, dtype, tmp_path):
    x, noise = rng.uniform(size=(2, 400)).astype(dtype)
    obs = rng.normal(np.sin(5 * x), 0.4, (2, 400)).astype(dtype)
    obs[1] = np.nan
    term, data = additive.smooth("x"), {"x": x, "noise": noise}
    fit = additive.fit(obs, data, {"loc": [term, additive.smooth("noise", size=5)]})
    posterior = additive.sample(KEY, fit, obs, data, warmup=300)
    assert posterior.coef.dtype == dtype
    assert posterior.r_hat[0].max() < 1.02
    assert posterior.ess[0].min() > 400
    assert posterior.divergences[0] < 5
    sampled, laplace = (additive.effect(each, "loc", term, data) for each in (posterior, fit))
    width = (laplace.upper - laplace.lower)[0]
    for ours, theirs in zip(sampled[:3], laplace[:3], strict=True):
        assert np.max(np.abs(ours[0] - theirs[0]) / width) < 0.2
        assert np.isnan(ours[1]).all()

    jp.save(posterior, tmp_path / "posterior")
    np.testing.assert_array_equal(
        additive.effect(jp.load(tmp_path / "posterior"), "loc", term, data).upper, sampled.upper
    )
    other = jax.jit(lambda obs: additive.sample(KEY, fit, obs, data, draws=4).coef)(obs + 1)
    assert np.isnan(other).all()
