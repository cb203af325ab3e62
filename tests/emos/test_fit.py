import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

import jaxpost as jp
from jaxpost import Status
from jaxpost.emos._model import Model
from jaxpost.emos._standardise import Window, standardise
from jaxpost.families._registry import get_family
from tests.support import central_difference, counting_compilations, linear_series

SHAPE = (6, 60)


def scipy_fit(obs, mean, spread):
    def loss(c):
        return -stats.norm.logpdf(obs, c[0] + c[1] * mean, np.exp(c[2] + c[3] * spread)).sum()

    return optimize.minimize(loss, [0, 1, 0, 0], method="BFGS", jac="3-point", tol=1e-9)


def test_each_fit_of_a_batch_matches_scipy(rng):
    series = linear_series(rng, SHAPE)
    fit = jp.emos.fit(*series)
    assert fit.converged.all()
    for index, one in enumerate(zip(*series, strict=True)):
        peer = scipy_fit(*one)
        np.testing.assert_allclose(fit.coef[index], peer.x, atol=1e-5)
        np.testing.assert_allclose(fit.loglik[index], -peer.fun, atol=1e-8)


@pytest.mark.parametrize("loss", ["log", "crps"])
def test_standard_errors_match_the_scatter_of_repeated_fits(rng, loss):
    fit = jp.emos.fit(*linear_series(rng, (1500, 400)), loss=loss)
    np.testing.assert_allclose(np.mean(fit.se, 0), np.std(fit.coef, 0), rtol=0.07)
    np.testing.assert_allclose(np.mean(fit.coef, 0), [1, 0.9, -0.3, 0.5], atol=0.02)
    np.testing.assert_allclose(np.mean(fit.cov[:, 0, 1]), np.cov(fit.coef.T)[0, 1], rtol=0.15)


@pytest.mark.parametrize("loss", ["log", "crps"])
def test_a_weight_counts_as_that_many_rows(rng, loss):
    series = linear_series(rng, SHAPE)
    weights = np.repeat([0, 1, 2], 20)
    weighted = jp.emos.fit(*series, loss=loss, weights=weights)
    repeated = jp.emos.fit(*(np.repeat(values, weights, -1) for values in series), loss=loss)
    for field in ("coef", "se", "loglik"):
        np.testing.assert_allclose(getattr(weighted, field), getattr(repeated, field), rtol=1e-7)
    assert (weighted.n == 40).all()


@given(shift=st.floats(-1e4, 1e4), power=st.integers(-8, 8), seed=st.integers(0, 1000))
def test_forecasts_follow_a_change_of_units(shift, power, seed):
    obs, mean, spread = linear_series(np.random.default_rng(seed), SHAPE)
    factor = 10.0**power
    other = factor * (obs + shift), factor * (mean + shift), factor * spread
    plain = jp.emos.predict(jp.emos.fit(obs, mean, spread), mean, spread)
    converted = jp.emos.predict(jp.emos.fit(*other), *other[1:])
    np.testing.assert_allclose(converted.loc / factor - shift, plain.loc, atol=1e-6)
    np.testing.assert_allclose(converted.scale / factor, plain.scale, rtol=1e-6)


def awkward_series(rng):
    obs, mean, spread = linear_series(rng, (10, 60))
    weights = np.ones_like(obs)
    spread[1], mean[2], obs[3], obs[4] = 0.7, 283.1, 0, mean[4]
    obs[5, 9:], mean[6, 3], weights[7, 0], obs[8] = np.nan, np.inf, -1, np.nan
    spread[9, ::2] = 0
    return obs, mean, spread, weights


@pytest.mark.parametrize("loss", ["log", "crps"])
def test_awkward_series_get_their_status_and_spoil_no_other(rng, dtype, loss):
    obs, mean, spread, weights = (values.astype(dtype) for values in awkward_series(rng))
    fit = jp.emos.fit(obs, mean, spread, loss=loss, weights=weights)
    assert [Status(int(code)).name for code in fit.status] == [
        *("OK", "CONSTANT_PREDICTOR", "CONSTANT_PREDICTOR", "CONSTANT_OBS", "EXACT_FIT"),
        *("TOO_FEW_ROWS", "INVALID_INPUT", "INVALID_INPUT", "TOO_FEW_ROWS", "OK"),
    ]
    assert fit.coef.dtype == dtype
    forecast = jp.emos.predict(fit, mean, spread)
    has_forecast = np.isfinite(forecast.loc).all(-1) & (forecast.scale > 0).all(-1)
    assert has_forecast.tolist() == [True] * 5 + [False] * 4 + [True]
    np.testing.assert_allclose(forecast.loc[3:5], obs[3:5], atol=1e-4)
    assert (fit.coef[1, 3], fit.coef[2, 1]) == (0, 1)
    assert np.isnan(fit.se[1]).tolist() == [False, False, False, True]
    alike = jp.emos.fit(*(np.tile(values[0], (10, 1)) for values in (obs, mean, spread)), loss=loss)
    np.testing.assert_allclose(fit.coef[0], alike.coef[0], rtol=1e-5)


def test_constant_spread_gives_least_squares(rng):
    obs, mean, _ = linear_series(rng, SHAPE)
    fit = jp.emos.fit(obs, mean, np.ones(SHAPE))
    slope, intercept = np.polyfit(mean[0], obs[0], 1)
    residual = np.std(obs[0] - intercept - slope * mean[0])
    np.testing.assert_allclose(fit.coef[0], [intercept, slope, np.log(residual), 0], atol=1e-8)


def test_an_unbounded_likelihood_is_flagged(rng):
    obs, mean, _ = linear_series(rng, SHAPE)
    spread = np.zeros(SHAPE)
    spread[:, 0] = 1  # the line can pass through this row, whose scale is then free to vanish
    obs[:, 0] = 1 + 0.9 * mean[:, 0]
    fit = jp.emos.fit(obs, mean, spread)
    assert (fit.status == Status.DEGENERATE).all()
    np.testing.assert_allclose(fit.coef[0, :2], np.polyfit(mean[0], obs[0], 1)[::-1], atol=1e-8)


def test_running_out_of_steps_is_flagged(rng):
    fit = jp.emos.fit(*linear_series(rng, SHAPE), max_steps=1)
    assert (fit.status == Status.NOT_CONVERGED).all()
    assert np.isfinite(fit.coef).all()


def test_nan_never_reaches_a_gradient(rng, dtype):
    def loss(obs, mean, spread, weights):
        fit = jp.emos.fit(obs, mean, spread, weights=weights)
        return jnp.nanmean(jp.scores.crps(obs, jp.emos.predict(fit, mean, spread))) + jnp.nansum(fit.se)

    series = [values.astype(dtype) for values in awkward_series(rng)]
    series[1][0, 5] = np.nan
    for gradient in jax.jit(jax.grad(loss, (0, 1, 2, 3)))(*series):
        assert gradient.dtype == dtype
        assert np.isfinite(gradient).all()
        assert np.abs(gradient[0]).max() > 0


@pytest.mark.parametrize("loss", ["log", "crps"])
def test_the_gradient_of_a_test_score_through_the_fit_matches_finite_differences(rng, loss):
    train, test = np.stack([*linear_series(rng, SHAPE), rng.uniform(1, 2, SHAPE)]), linear_series(rng, SHAPE)

    def score(train):
        fit = jp.emos.fit(*train[:3], loss=loss, weights=train[3])
        return jp.scores.crps(test[0], jp.emos.predict(fit, *test[1:])).mean()

    gradient = jax.jit(jax.grad(score))(train)
    for argument in range(4):
        direction = np.zeros_like(train)
        direction[argument] = rng.normal(size=SHAPE)
        expected = central_difference(score, train, direction)
        np.testing.assert_allclose(np.vdot(gradient, direction), expected, rtol=1e-5)


def test_jit_and_vmap_give_the_batched_result(rng, dtype):
    series = [values.astype(dtype) for values in linear_series(rng, SHAPE)]

    def calibrate(obs, mean, spread):
        return jp.emos.predict(jp.emos.fit(obs, mean, spread), mean, spread)

    mapped, batched = jax.jit(jax.vmap(calibrate))(*series), calibrate(*series)
    assert mapped.loc.dtype == dtype
    np.testing.assert_allclose(mapped.loc, batched.loc, atol=1e-4)
    np.testing.assert_allclose(mapped.scale, batched.scale, atol=1e-4)


@pytest.mark.parametrize(
    "optimizer",
    [optax.lbfgs(), pytest.param(optax.adam(0.05), marks=pytest.mark.slow)],
    ids=["lbfgs", "adam"],
)
def test_an_optax_optimiser_reaches_the_same_optimum(rng, optimizer):
    series = linear_series(rng, SHAPE)
    fit = jp.emos.fit(*series, optimizer=optimizer)
    assert fit.converged.all()
    np.testing.assert_allclose(fit.coef, jp.emos.fit(*series).coef, atol=1e-4)


def test_new_data_and_new_batch_sizes_need_no_compilation(rng):
    jp.emos.fit(*linear_series(rng, SHAPE))
    with counting_compilations() as compiled:
        jp.emos.fit(*linear_series(rng, SHAPE))
        jp.emos.fit(*linear_series(rng, (3, 1000, 60)))
        assert compiled == []
        jax.jit(lambda x: x + 1)(1.0)
    assert len(compiled) == 1


@pytest.mark.parametrize("loss", ["log", "crps"])
def test_closed_form_derivatives_match_autodiff(rng, loss):
    model = Model(get_family("normal"), loss)
    rows = standardise(model, Window(*linear_series(rng, (30, 1)), np.ones((30, 1)))).rows
    at = rng.normal(size=(4, 1))

    def plain(coef):
        forecast = jp.distributions.Normal(
            coef[0] + coef[1] * rows.regressors[0], jnp.exp(coef[2] + coef[3] * rows.regressors[1])
        )
        return (jp.scores.log_score if loss == "log" else jp.scores.crps)(rows.response.y, forecast).mean()

    local = model.objective(at, rows)
    np.testing.assert_allclose(local.value[0], plain(at[:, 0]))
    np.testing.assert_allclose(local.gradient[:, 0], jax.grad(plain)(at[:, 0]))
    np.testing.assert_allclose(local.hessian[..., 0], jax.hessian(plain)(at[:, 0]))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"mean": np.ones((20, 5))}, "mean needs one value for each row"),
        ({"spread": np.ones((20, 1))}, "spread needs one value for each row"),
        ({"weights": np.ones(3)}, "weights needs"),
        ({"obs": 1.0}, "obs needs a last axis"),
        ({"family": "gauss"}, "family must be one of normal"),
        ({"loss": "ml"}, "loss must be one of log, crps"),
        ({"min_rows": 0}, "min_rows"),
        ({"optimizer": "adam"}, "Optax"),
    ],
)
def test_bad_arguments_are_named(change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jp.emos.fit(**{"obs": np.ones(20), "mean": np.ones(20), "spread": np.ones(20), **change})


def test_predict_refuses_to_cross_stations_with_cases(rng):
    fit = jp.emos.fit(*linear_series(rng, SHAPE))
    with pytest.raises(ValueError, match="last axis of cases"):
        jp.emos.predict(fit, np.ones(6), np.ones(6))
