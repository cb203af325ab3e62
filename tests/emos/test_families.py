"""Single fits of every family, with both losses. `test_combinations.py` takes them through the schemes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpost as jp
from jaxpost import Status
from tests.emos.truth import SIMULATORS, simulate
from tests.support import central_difference

OTHERS = [name for name in SIMULATORS if name != "normal"]
REPEATS = ("logistic", "censored_normal", "truncated_logistic")
"""Each shares its base with one quick family, and its bounds with another."""
ROWS = 800


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("name", "loss"),
    [slow(name, "log") if name in REPEATS else (name, "log") for name in OTHERS]
    + [(name, "crps") if name == "censored_logistic" else slow(name, "crps") for name in OTHERS],
)
def test_the_truth_is_recovered_and_awkward_series_get_a_status(name, loss):
    obs, mean, spread, coef = simulate(name, (32, ROWS))
    dry = 1.0 if name == "lognormal" else 0.0
    obs[0], obs[1], spread[2], mean[3], obs[4, 9:] = dry, mean[1], 0, 2, np.nan
    spread[5, ::2], obs[6, 40:] = 0, np.nan
    fit = jp.emos.fit(obs, mean, spread, name, loss)
    assert fit.status[:6].tolist() == [
        Status.CONSTANT_OBS,
        Status.EXACT_FIT,
        *[Status.CONSTANT_PREDICTOR] * 2,
        Status.TOO_FEW_ROWS,
        Status.OK,
    ]
    result = jp.emos.predict(fit, mean, spread)
    assert np.isfinite(jp.scores.crps(np.nan_to_num(obs, nan=1), result)).all(1).tolist() == [
        k != 4 for k in range(32)
    ]
    if (obs[7:] == 0).any():
        np.testing.assert_allclose(1 - result.cdf(0.0)[0], 0.5 / (ROWS + 1), rtol=1e-6)

    assert fit.converged[7:].all()
    z = (fit.coef[7:] - coef) / fit.se[7:]
    assert np.abs(z.mean(0)).max() < 0.8
    assert 0.7 < np.sqrt((z**2).mean()) < 1.3


@pytest.mark.parametrize(
    "name", ["censored_logistic", *map(slow, ["student", "truncated_normal", "lognormal", "zero_gamma"])]
)
def test_float32_gradients_through_the_fit_match_finite_differences(name):
    obs, mean, spread, _ = simulate(name, (2, 200))
    obs[0, 3] = np.nan

    def score(mean):
        fit = jp.emos.fit(obs[0].astype(mean.dtype), mean, spread[0].astype(mean.dtype), name)
        return jp.scores.log_score(obs[1], jp.emos.predict(fit, test_mean, spread[1])).mean()

    test_mean, direction = mean[1], np.random.default_rng(0).normal(size=200) * mean[0]
    expected = central_difference(score, mean[0], direction)
    with jax.enable_x64(False):
        gradient = jax.jit(jax.grad(score))(jnp.asarray(mean[0]))
    np.testing.assert_allclose(np.vdot(gradient, direction), expected, rtol=0.02)


def test_two_bounds_of_the_users_own():
    bounds = {"lower": 0.3, "upper": 2.7}
    obs, mean, spread, coef = simulate("censored_normal", (2, ROWS), **bounds)
    obs[1, 0] = 2.8
    fit = jp.emos.fit(obs, mean, spread, "censored_normal", **bounds)
    assert fit.status.tolist() == [Status.OK, Status.INVALID_INPUT]
    assert (np.abs(fit.coef[0] - coef) < 3 * fit.se[0]).all()
    np.testing.assert_allclose(jp.emos.predict(fit, mean, spread).log_prob(obs)[0].sum(), fit.loglik[0])
    with pytest.raises(ValueError, match="has no bounds"):
        jp.emos.fit(obs, mean, spread, **bounds)


def test_light_tails_give_a_student_fit_a_finite_df():
    obs, mean, spread, _ = simulate("normal", (32, ROWS))
    fit = jp.emos.fit(obs, mean, spread, "student")
    assert fit.converged.all()
    assert 500 < np.exp(fit.coef[:, 4].max()) < 600
    assert (fit.loglik > jp.emos.fit(obs, mean, spread).loglik - 0.5).all()
