"""Every family, with both losses. Schemes share their families' code, so each meets a different one."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpost as jp
from jaxpost import Status
from jaxpost.distributions._families import FAMILIES, get_family
from jaxpost.emos._model import forecast
from tests.support import DAY, central_difference, days

TRUTH = {
    "student": (-1, 0.9, -0.3, 0.5, 1.6),
    "lognormal": (0.2, 0.9, -1.2, 0.3),
    "zero_gamma": (-1.5, 1.4, -0.2, 0.7, -0.7, 0.3),
}
OTHERS = [name for name in FAMILIES if name != "normal"]
ROWS = 800


def simulate(name, shape, seed=0, **bounds):
    rng = np.random.default_rng(seed)
    mean, spread = rng.gamma(2, 1.2, shape), rng.uniform(0.2, 1.5, shape)
    coef, family = np.array(TRUTH.get(name, (-1, 0.9, -0.3, 0.5))), get_family(name, **bounds)
    truth = forecast(family, coef, family.regressors(mean, spread))
    return np.array(truth.sample(jax.random.key(seed))), mean, spread, coef, truth


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("name", "loss"),
    [(name, "log") for name in OTHERS]
    + [(name, "crps") if name == "censored_logistic" else slow(name, "crps") for name in OTHERS],
)
def test_the_truth_is_recovered_and_awkward_series_get_a_status(name, loss):
    obs, mean, spread, coef, _ = simulate(name, (32, ROWS))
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
    if name.startswith(("censored", "zero")):
        np.testing.assert_allclose(1 - result.cdf(0.0)[0], 0.5 / (ROWS + 1), rtol=1e-6)

    assert fit.converged[7:].all()
    z = (fit.coef[7:] - coef) / fit.se[7:]
    assert np.abs(z.mean(0)).max() < 0.8
    assert 0.7 < np.sqrt((z**2).mean()) < 1.3


@pytest.mark.parametrize(
    "name", ["censored_logistic", *map(slow, ["student", "truncated_normal", "lognormal", "zero_gamma"])]
)
def test_float32_gradients_through_the_fit_match_finite_differences(name):
    obs, mean, spread, _, _ = simulate(name, (2, 200))
    obs[0, 3] = np.nan

    def score(mean):
        fit = jp.emos.fit(obs[0].astype(mean.dtype), mean, spread[0].astype(mean.dtype), name)
        return jp.scores.log_score(obs[1], jp.emos.predict(fit, test_mean, spread[1])).mean()

    test_mean, direction = mean[1], np.random.default_rng(0).normal(size=200) * mean[0]
    expected = central_difference(score, mean[0], direction)
    with jax.enable_x64(False):
        gradient = jax.jit(jax.grad(score))(jnp.asarray(mean[0]))
    np.testing.assert_allclose(np.vdot(gradient, direction), expected, rtol=0.02)


@pytest.mark.parametrize(
    ("name", "scheme", "loss"),
    [
        ("zero_gamma", "adaptive", "log"),
        ("student", "smooth", "log"),
        slow("lognormal", "adaptive", "crps"),
        ("truncated_logistic", "regularized", "log"),
        slow("zero_gamma", "regularized", "log"),
        slow("censored_normal", "plus", "crps"),
    ],
)
def test_schemes_come_close_to_the_true_distribution(name, scheme, loss):
    obs, mean, spread, _, truth = simulate(name, (2, 800))
    run = jp.emos.hindcast(
        obs, mean, spread, days(800), scheme=scheme, lead=DAY, family=name, loss=loss, start=days(800)[500]
    )
    ours, best = (jp.scores.crps(obs, each)[:, 500:].mean() for each in (run.forecast, truth))
    assert ours < (1.15 if scheme == "regularized" else 1.06) * best


def test_two_bounds_of_the_users_own():
    bounds = {"lower": 0.3, "upper": 2.7}
    obs, mean, spread, coef, _ = simulate("censored_normal", (2, ROWS), **bounds)
    obs[1, 0] = 2.8
    fit = jp.emos.fit(obs, mean, spread, "censored_normal", **bounds)
    assert fit.status.tolist() == [Status.OK, Status.INVALID_INPUT]
    assert (np.abs(fit.coef[0] - coef) < 3 * fit.se[0]).all()
    np.testing.assert_allclose(jp.emos.predict(fit, mean, spread).log_prob(obs)[0].sum(), fit.loglik[0])
    with pytest.raises(ValueError, match="has no bounds"):
        jp.emos.fit(obs, mean, spread, **bounds)


def test_light_tails_give_a_student_fit_a_finite_df():
    obs, mean, spread, _, _ = simulate("normal", (32, ROWS))
    fit = jp.emos.fit(obs, mean, spread, "student")
    assert fit.converged.all()
    assert 500 < np.exp(fit.coef[:, 4].max()) < 600
    assert (fit.loglik > jp.emos.fit(obs, mean, spread).loglik - 0.5).all()
