"""Further predictors and deterministic forecasts, against simulations whose truth is known."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxpost as jp
from jaxpost import Status
from tests.support import DAY, central_difference, days

ROWS, FIRST = 700, 500
SCHEMES = ["sliding", "regularized", "plus", "smooth", "adaptive"]


def simulate(seed=0, shape=(4, ROWS)):
    """A second model corrects the location, the cloud sets the scale, and the noise says nothing."""
    rng = np.random.default_rng(seed)
    mean, spread = rng.normal(10, 5, shape), rng.uniform(0.3, 2, shape)
    hres, cloud = mean + rng.normal(0, 2, shape), rng.uniform(0, 100, shape)
    loc, scale = 1 + 0.2 * mean + 0.7 * hres, np.exp(-1.2 + 0.5 * spread + 0.01 * cloud)
    predictors = {"hres": hres, "cloud": cloud, "noise": rng.normal(1e5, 900, shape)}
    return rng.normal(loc, scale), mean, spread, predictors, jp.distributions.Normal(loc, scale)


def crps(obs, forecast):
    return np.asarray(jp.scores.crps(obs, forecast))


def replay(obs, mean, spread, predictors, scheme):
    time = days(ROWS)
    return jp.emos.hindcast(
        obs, mean, spread, time, scheme=scheme, lead=DAY, start=time[FIRST], predictors=predictors
    )


def test_a_fit_names_its_coefficients_and_recovers_them():
    obs, mean, spread, predictors, _ = simulate()
    fit = jp.emos.fit(obs, mean, spread, predictors=predictors)
    assert fit.names == (
        *("b0", "b1", "g0", "g1"),
        *("b2", "b_cloud", "b_hres", "b_noise"),
        *("g2", "g_cloud", "g_hres", "g_noise"),
    )
    assert (fit.status == Status.OK).all()
    coef, se = (dict(zip(fit.names, np.asarray(each).T, strict=True)) for each in (fit.coef, fit.se))
    for name, truth in {"b1": 0.2, "b_hres": 0.7, "g1": 0.5, "g_cloud": 0.01}.items():
        assert (np.abs(coef[name] - truth) < 3.5 * se[name]).all(), name
        assert (se[name] < 0.15 * truth).all(), name
    assert np.abs(900 * coef["b_noise"]).mean() < 0.03

    inputs = {"0": 1, **{f"_{name}": values for name, values in predictors.items()}}
    loc = sum(coef[f"b{key}"][:, None] * each for key, each in (inputs | {"1": mean, "2": spread}).items())
    log_scale = sum(
        coef[f"g{key}"][:, None] * each for key, each in (inputs | {"1": spread, "2": mean}).items()
    )
    forecast = jp.emos.predict(fit, mean, spread, predictors=dict(reversed(predictors.items())))
    assert_allclose([forecast.loc, np.log(forecast.scale)], [loc, log_scale], atol=1e-9)
    assert_allclose(fit.loglik, stats.norm.logpdf(obs, loc, np.exp(log_scale)).sum(1), atol=0.05)


@given(factor=st.floats(1e-3, 1e3), offset=st.floats(-1e3, 1e3), sign=st.sampled_from([-1, 1]))
def test_the_units_of_a_predictor_change_no_forecast(factor, offset, sign):
    obs, mean, spread, predictors, _ = simulate()
    changed = predictors | {"hres": sign * factor * predictors["hres"] + offset}
    ours, theirs = (
        jp.emos.predict(jp.emos.fit(obs, mean, spread, predictors=each), mean, spread, predictors=each)
        for each in (predictors, changed)
    )
    assert_allclose([ours.loc, ours.scale], [theirs.loc, theirs.scale], atol=1e-6)


def test_a_missing_predictor_costs_a_row_that_predictor_alone():
    obs, mean, spread, predictors, _ = simulate()
    fit = jp.emos.fit(obs, mean, spread, predictors=predictors)
    obs, mean, spread, predictors, _ = simulate(1)
    forecast = jp.emos.predict(fit, mean, spread, predictors=predictors | {"hres": np.full_like(obs, np.nan)})
    # Without the second model, its difference from the first is part of the error.
    scale = np.hypot(np.exp(-1.2 + 0.5 * spread + 0.01 * predictors["cloud"]), 0.7 * 2)
    assert (
        crps(obs, forecast).mean() < 1.03 * crps(obs, jp.distributions.Normal(1 + 0.9 * mean, scale)).mean()
    )
    assert 0.86 < np.mean(np.abs(obs - forecast.loc) < 1.645 * forecast.scale) < 0.94
    assert np.isnan(jp.emos.predict(fit, mean, spread + np.nan, predictors=predictors).scale).all()


def test_gradients_reach_the_predictors_through_the_fit_in_both_precisions():
    obs, mean, spread, predictors, _ = simulate(shape=(2, 150))
    values = np.stack(list(predictors.values()), -1)
    values[0, 3, 0] = values[1, 5, 0] = obs[0, 7] = np.nan

    def score(values):
        own = [each.astype(values.dtype) for each in (obs, mean + 273, spread)]
        fit = jp.emos.fit(*(each[0] for each in own), predictors=values[0])
        return jp.scores.crps(
            own[0][1], jp.emos.predict(fit, own[1][1], own[2][1], predictors=values[1])
        ).mean()

    direction = np.random.default_rng(0).normal(size=values.shape) * [1, 10, 300] * [[[1]], [[0.1]]]
    expected = central_difference(score, values, direction)
    assert_allclose(np.vdot(jax.grad(score)(values), direction), expected, rtol=1e-4)
    with jax.enable_x64(False):
        single = jax.jit(score)(jnp.asarray(values))
    assert single.dtype == np.float32
    assert_allclose(single, score(values), rtol=1e-3)


@pytest.mark.slow
def test_a_fit_with_predictors_works_under_vmap_and_has_float32_gradients(dtype):
    obs, mean, spread, predictors = jax.tree.map(
        lambda each: each.astype(dtype), simulate(shape=(2, 150))[:4]
    )

    def score(obs, mean, spread, predictors):
        return jp.emos.fit(obs, mean, spread, predictors=predictors).coef[6]

    found, gradient = jax.jit(jax.vmap(jax.value_and_grad(score, 3)))(obs, mean, spread, predictors)
    assert_allclose(found, jp.emos.fit(obs, mean, spread, predictors=predictors).coef[:, 6], rtol=1e-3)
    # A predictor that is twice as large has half the coefficient.
    assert_allclose((gradient["hres"] * predictors["hres"]).sum(1), -found, rtol=2e-2)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_every_scheme_gains_and_takes_awkward_predictors(scheme):
    """The series have clean predictors; a constant one; a repeated one; and one that is often missing."""
    obs, mean, spread, predictors, truth = simulate()
    predictors["noise"][1], predictors["noise"][2] = 5, predictors["hres"][2]
    predictors["hres"][3, ::3], predictors["cloud"][0, -1] = np.nan, 1e6
    run = replay(obs, mean, spread, predictors, scheme)
    assert run.status[0, -1] == Status.EXTRAPOLATED
    assert run.converged[:, FIRST:].mean() > 0.97

    ours, best = (crps(obs, each)[:, FIRST:].mean(1) for each in (run.forecast, truth))
    without = crps(obs, jp.distributions.Normal(1 + 0.9 * mean, np.hypot(truth.scale, 1.4)))[:, FIRST:].mean(
        1
    )
    assert (ours < without).all()
    assert (ours[:3] < (1.2 if scheme in ("sliding", "regularized") else 1.07) * best[:3]).all()

    coef = dict(zip(run.names, np.moveaxis(run.coef[:, FIRST:], -1, 0), strict=True))
    inputs = {
        "0": 1 + 0 * mean,
        "1": mean,
        "2": spread,
        **{f"_{name}": each for name, each in predictors.items()},
    }
    loc = sum(coef[f"b{key}"] * np.nan_to_num(each[:, FIRST:]) for key, each in inputs.items())
    assert_allclose(run.forecast.loc[:, FIRST:], loc, atol=1e-8)

    # Nothing that was unknown at an issue time changes that forecast.
    later = np.arange(ROWS) >= 600
    changed = {name: np.where(np.roll(later, 1) & later, 3 * each, each) for name, each in predictors.items()}
    other = replay(np.where(later, 50, obs), mean, spread, changed, scheme)
    assert_allclose(
        other.forecast.quantile(0.9)[:, FIRST:601], run.forecast.quantile(0.9)[:, FIRST:601], rtol=1e-12
    )


def test_predictors_do_not_spoil_the_windows_of_a_dry_season():
    rng = np.random.default_rng(1)
    weather, detail, noise = rng.normal(size=(3, 4, ROWS))
    weather -= 3 * (np.arange(ROWS) // 90 % 3 == 1)
    obs, hres, *members = (
        np.maximum(weather + known * detail + rng.normal(0, 0.3, weather.shape), 0)
        for known in (0.6, 0.6, 0, 0, 0, 0)
    )
    series = obs, np.mean(members, 0), np.std(members, 0, ddof=1), days(ROWS)
    none, some = (
        jp.emos.hindcast(*series, scheme="sliding", lead=DAY, family="censored_logistic", predictors=each)
        for each in (None, {"hres": hres, "noise": noise, "rare": noise > 1.9})
    )
    assert (np.nanmean(crps(obs, some.forecast), 1) < np.nanmean(crps(obs, none.forecast), 1)).all()
    assert not (none.converged & (some.status == Status.DEGENERATE)).any()


def test_fifty_predictors_of_noise_cost_the_adaptive_scheme_under_one_per_cent(rng):
    obs, mean, spread, *_ = simulate()
    noise = rng.normal(size=(*obs.shape, 50))
    none, fifty = (
        crps(obs, replay(obs, mean, spread, each, "adaptive").forecast)[:, FIRST:] for each in (None, noise)
    )
    assert fifty.mean() < 1.01 * none.mean()


@pytest.mark.slow
def test_gradients_reach_the_predictors_through_an_adaptive_hindcast():
    obs, mean, spread, predictors, _ = simulate(shape=(120,))

    def score(hres):
        run = jp.emos.hindcast(
            obs,
            mean,
            spread,
            days(120),
            scheme="adaptive",
            lead=DAY,
            start=days(120)[100],
            predictors={"hres": hres},
        )
        return jnp.nanmean(jp.scores.crps(obs, run.forecast))

    direction = np.random.default_rng(1).normal(size=120)  # seed 0 gives the mean, which the fit absorbs
    expected = central_difference(score, predictors["hres"], direction, 1e-4)
    assert_allclose(np.vdot(jax.grad(score)(predictors["hres"]), direction), expected, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("loss", ["log", "crps"])
@pytest.mark.parametrize("family", ["censored_logistic", "zero_gamma", "censored_gev", "shifted_gamma"])
def test_a_second_model_improves_a_forecast_of_rain(family, loss, rng):
    weather, error, other = rng.normal(size=(3, ROWS))
    obs, mean, hres = (np.maximum(0.5 + weather + each, 0) for each in (0.3 * other, error, 0.3 * error))
    none, both = (
        jp.emos.hindcast(
            obs,
            mean,
            None,
            days(ROWS),
            scheme="adaptive",
            lead=DAY,
            start=days(ROWS)[FIRST],
            family=family,
            loss=loss,
            predictors=each,
        )
        for each in (None, {"hres": hres})
    )
    assert crps(obs, both.forecast)[FIRST:].mean() < 0.75 * crps(obs, none.forecast)[FIRST:].mean()


def test_a_deterministic_forecast_has_no_coefficient_of_a_spread():
    obs, mean, *_ = simulate(shape=(200,))
    fit = jp.emos.fit(obs, mean, None)
    assert (fit.names, fit.status) == (("b0", "b1", "g0"), Status.OK)
    expected = optimize.minimize(
        lambda b: -stats.norm.logpdf(obs, b[0] + b[1] * mean, np.exp(b[2])).sum(), [0, 1, 0]
    )
    assert_allclose(fit.coef, expected.x, atol=1e-4)
    assert_allclose(jp.emos.predict(fit, 3.0, None).loc, expected.x[0] + 3 * expected.x[1], atol=1e-3)


@pytest.mark.parametrize(
    "scheme",
    [pytest.param(each, marks=pytest.mark.slow) for each in SCHEMES[2:4]] + ["regularized", "adaptive"],
)
def test_a_deterministic_hindcast_comes_close_to_the_truth(scheme):
    obs, mean, _, _, truth = simulate()
    run = replay(obs, mean, None, None, scheme)
    best = jp.distributions.Normal(1 + 0.9 * mean, np.hypot(np.sqrt(np.mean(truth.scale**2)), 1.4))
    assert (run.status[:, FIRST:] == Status.OK).all()
    assert crps(obs, run.forecast)[:, FIRST:].mean() < 1.04 * crps(obs, best)[:, FIRST:].mean()


def test_predictors_that_do_not_match_are_refused():
    obs, mean, spread, predictors, _ = simulate()
    with pytest.raises(ValueError, match=r"predictors\['hres'\] needs one value for each row"):
        jp.emos.fit(obs, mean, spread, predictors={"hres": mean[:, 1:]})
    with pytest.raises(TypeError, match=r"predictors\['site'\] must hold numbers"):
        jp.emos.fit(obs, mean, spread, predictors={"site": np.full(ROWS, "A")})
    fit = jp.emos.fit(obs, mean, spread, predictors=predictors)
    with pytest.raises(ValueError, match=r"those of the fit \(cloud, hres, noise\); got none"):
        jp.emos.predict(fit, mean, spread)
    with pytest.raises(ValueError, match="was given a spread"):
        jp.emos.predict(fit, mean, None, predictors=predictors)


def test_a_fit_with_predictors_is_saved_whole(tmp_path):
    obs, mean, spread, predictors, _ = simulate()
    jp.save(fit := jp.emos.fit(obs, mean, spread, predictors=predictors), tmp_path / "fit")
    predictors["hres"][:, ::2] = np.nan
    before, after = (
        jp.emos.predict(each, mean, spread, predictors=predictors)
        for each in (fit, jp.load(tmp_path / "fit"))
    )
    assert_allclose(after.quantile(0.9), before.quantile(0.9), rtol=1e-14)
