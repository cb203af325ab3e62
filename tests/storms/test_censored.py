import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats
from scipy.spatial.distance import cdist

import jaxpost as jp
from jaxpost import Status, storms
from jaxpost.spatial._geometry import host_points
from jaxpost.storms._regression import SCALES, Mixture, fit_regression, predictors
from jaxpost.storms._smoothing import on_a_map, smooth
from tests.spatial.reference import grid
from tests.storms.truth import MEAN, estimates, with_draws
from tests.support import central_difference

KEY = jax.random.key(0)
COORDS = grid(6, 5, 40.0)
FORECAST = np.linspace(0, 8, 30)
BRIEF = {"chains": 1, "warmup": 5, "draws": 20}


@given(seed=st.integers(0, 999), scale=st.sampled_from([10.0, 24.0, 144.0]), on_sphere=st.booleans())
def test_a_smooth_is_the_weighted_mean_of_the_values_present(seed, scale, on_sphere):
    rng = np.random.default_rng(seed)
    coords = rng.uniform((-2, 58), (2, 60), (400, 2)) % 360 if on_sphere else rng.uniform(0, 200, (400, 2))
    distance = "lonlat" if on_sphere else "plane"
    points, values = host_points(coords, distance), np.where(rng.random(400) < 0.1, np.nan, rng.random(400))
    weights = np.exp(-cdist(points, points, "sqeuclidean") / (2 * scale**2)) * ~np.isnan(values)
    expected = weights @ np.nan_to_num(values) / weights.sum(1) + 0 * values
    assert_allclose(smooth(values, on_a_map(points, distance), scale), expected, atol=0.015, equal_nan=True)


def test_the_regression_maximises_the_likelihood_of_a_censored_mixture(simulated):
    columns = np.stack(
        [predictors(simulated.forecast[i], simulated.coords[i], SCALES)[:140] for i in range(8)]
    )
    roots = np.sqrt([obs[:140] for obs in simulated.obs[:8]])
    weights, means, sds = np.array([[0.3, 0.7], [-0.5, 0.2], [1.4, 0.8]])

    def loss(coef):
        scale = np.exp(coef[5] + coef[6] * columns[..., 2, None])
        parts = stats.norm(coef[0] + (columns @ coef[1:5])[..., None] + scale * means, scale * sds)
        return -np.log(
            np.where(roots[..., None] > 0, parts.pdf(roots[..., None]), parts.cdf(0)) @ weights
        ).sum()

    errors = Mixture(*(np.tile(each, (8, 1)) for each in (np.log(weights), means, np.log(sds))))
    found, converged = fit_regression(roots, columns, errors)
    coef = np.concatenate([found["loc"], found["log_scale"]])
    assert converged
    assert loss(coef) - optimize.minimize(loss, coef).fun < 0.1  # the weak prior costs that little


def test_each_storms_shifts_and_range_are_recovered_and_a_dry_storm_is_left_out(model, simulated):
    posterior = model.posterior
    assert (posterior.status, posterior.included[0]) == (Status.STORMS_LEFT_OUT, False)
    found, truth = (
        posterior.theta.mean((0, 1))[posterior.included],
        simulated.theta[posterior.included],
    )
    assert min(np.corrcoef(found[:, i], truth[:, i])[0, 1] for i in (0, 1)) > 0.4
    assert abs(found[:, 2].mean() - truth[:, 2].mean()) < 0.7  # storms this small hide long ranges
    assert posterior.r_hat["coef"].max() < 1.02


@pytest.mark.slow
def test_storms_of_a_real_size_give_back_their_hierarchy_and_new_ones_are_covered():
    run = jp.synthetic.storms(KEY, 200, pixels=1300, model="censored")
    posterior = storms.fit_censored(KEY, run.obs[:60], run.forecast[:60], run.coords[:60])
    assert_allclose(posterior.coef[..., 2, 0].mean(), run.mean[2], atol=0.25)
    assert_allclose(
        np.sqrt(posterior.covariance.mean((0, 1)).diagonal()), np.sqrt(run.covariance.diagonal()), rtol=0.6
    )
    held, ranks = [], []
    for row in range(60, 200):
        rain = np.asarray(
            storms.predict(jax.random.key(row), posterior, run.forecast[row], run.coords[row], 99)
        )
        held.append(np.mean(run.obs[row] <= storms.upper_bound(rain, 0.9)))
        ranks.append(np.mean(rain.sum(1) < run.obs[row].sum()))
    assert_allclose(np.mean(held), 0.9, atol=0.03)
    assert_allclose(np.mean((np.array(ranks) > 0.05) & (np.array(ranks) < 0.95)), 0.9, atol=0.07)


def test_with_a_known_theta_the_maps_are_those_of_a_censored_normal(model, dtype):
    theta = np.array([0.3, -0.2, 4.0])
    posterior = with_draws(model.posterior, theta, 1e-12 * np.eye(3))
    regression, columns = posterior.regression, predictors(FORECAST, COORDS, SCALES)
    held = np.minimum(columns[:, 2], regression.highest)
    assert (held < columns[:, 2]).any()
    scale = np.exp(regression.log_scale[0] + regression.log_scale[1] * held + theta[1])
    root = stats.norm(regression.loc[0] + columns @ regression.loc[1:] + scale * theta[0], scale)
    obs = np.where(np.arange(30) == 3, np.nan, FORECAST[::-1])
    maps = storms.maps(posterior, FORECAST.astype(dtype), COORDS, [0.5, 0.99], [0, 4, -1], obs=obs)
    assert maps.mean.dtype == dtype
    assert_allclose(maps.quantiles, np.maximum(root.ppf([[0.5], [0.99]]), 0) ** 2, rtol=1e-3, atol=1e-4)
    assert_allclose(maps.exceedance, root.sf([[0], [2], [-np.inf]]), atol=1e-4)
    rain = np.linspace(0, 150, 60_001)[:, None] + 0.00125
    assert_allclose(maps.mean, 0.0025 * root.sf(rain**0.5).sum(0), rtol=3e-3)
    crps = 0.0025 * ((root.cdf(rain**0.5) - (rain >= obs)) ** 2).sum(0) + 0 * obs
    assert_allclose(maps.crps, crps, atol=5e-3, equal_nan=True)


@pytest.mark.parametrize("kind", ["censored", pytest.param("gaussian", marks=pytest.mark.slow)])
def test_the_maps_are_those_of_many_fields(model, kind, rng):
    posterior = model.posterior
    if kind == "gaussian":
        posterior = storms.fit(KEY, estimates(rng, 18), **BRIEF)
        posterior = with_draws(posterior, MEAN, np.array([[0.25, 0.15], [0.15, 0.2]]))
    forecast = np.where(np.arange(30) == 7, np.nan, FORECAST)
    rain = np.asarray(storms.predict(KEY, posterior, forecast, COORDS, 40_000))
    maps = storms.maps(posterior, forecast, COORDS, 0.9, 3.0)
    assert np.isnan(maps.crps).all()
    assert_allclose(maps.mean, rain.mean(0), rtol=0.06, equal_nan=True)
    assert_allclose(maps.quantiles[0], np.quantile(rain, 0.9, 0), rtol=0.05, atol=0.03, equal_nan=True)
    assert_allclose(maps.exceedance[0], storms.exceedance(rain, 3.0), atol=0.01, equal_nan=True)


def test_batches_are_the_fields_of_predict(model):
    first, last = storms.predict_batches(KEY, model.posterior, FORECAST, COORDS, 110, size=99)
    assert_array_equal(
        last, storms.predict(jax.random.fold_in(KEY, 1), model.posterior, FORECAST, COORDS, 99)[:11]
    )
    assert first.shape == (99, 30)


def test_a_finer_grid_gets_the_forecast_of_its_means(model, rng):
    fine = rng.gamma(0.3, 10, (60, 60)) * np.hanning(60)[:, None] * np.hanning(60)
    coarse = storms.maps(model.posterior, fine.reshape(20, 3, 20, 3).mean((1, 3)).ravel(), grid(20, 20, 12.0))
    found = storms.maps(model.posterior, fine.ravel(), grid(60, 60, 4.0))
    assert_allclose(np.mean(found.mean), np.mean(coarse.mean), rtol=0.04)


def test_a_posterior_with_wild_tails_gives_no_metres_of_rain(model):
    posterior = dataclasses.replace(model.posterior, covariance=100 * model.posterior.covariance)
    assert storms.maps(posterior, FORECAST, COORDS).mean.max() < 200


def test_maps_and_fields_have_gradients_in_the_forecast(model, rng):
    def risk(forecast):
        maps = storms.maps(model.posterior, forecast, COORDS, 0.9, 3.0, obs=FORECAST)
        return (
            sum(leaf.sum() for leaf in jax.tree.leaves(maps))
            + storms.predict(KEY, model.posterior, forecast, COORDS, 99).mean()
        )

    direction = rng.normal(size=30)
    slope = jax.jit(jax.grad(risk))(FORECAST + 1) @ direction
    assert_allclose(slope, central_difference(risk, FORECAST + 1, direction, 1e-6), rtol=1e-4)


def small_storms(simulated, dtype):
    rows = np.argsort([-np.mean(obs[:96] > 0) for obs in simulated.obs])[4:10]
    obs, forecast = (
        np.array([each[row][:96] for row in rows], dtype) for each in (simulated.obs, simulated.forecast)
    )
    coords = [simulated.coords[row][:96] for row in rows]

    def fitted(obs):
        posterior = storms.fit_censored(KEY, list(obs), list(forecast), coords, **BRIEF)
        return jnp.concatenate([posterior.regression.loc, posterior.coef.mean((0, 1))[:, 0]])

    return obs, fitted


def test_the_fit_has_a_derivative_in_the_obs(simulated, rng):
    obs, fitted = small_storms(simulated, np.float64)
    direction, both = obs * rng.normal(size=obs.shape), jax.jit(lambda *pair: jax.jvp(fitted, *zip(pair)))
    expected = central_difference(lambda at: both(at, direction)[0], obs, direction, 1e-6)
    assert_allclose(both(obs, direction)[1], expected, rtol=2e-3, atol=1e-3)


@pytest.mark.slow
def test_the_fit_works_under_vmap_and_grad_with_missing_obs_and_in_any_unit(simulated, dtype):
    obs, fitted = small_storms(simulated, dtype)
    obs[0, 5] = np.nan
    plain, scaled = jax.jit(jax.vmap(fitted))(np.stack([obs, 1e-4 * obs]))
    assert plain.dtype == dtype
    assert_allclose(scaled, plain * np.array([1e-2] * 5 + [1] * 3), rtol=0.05, atol=0.01)
    gradient = jax.jit(jax.grad(lambda obs: fitted(obs).sum()))(obs)
    assert np.isfinite(gradient).all()
    assert gradient.any()


def test_mistakes_are_refused(model):
    rain = [FORECAST] * 4
    with pytest.raises(ValueError, match=r"obs\[0\] cannot be negative"):
        storms.fit_censored(KEY, [-FORECAST] * 4, rain, COORDS)
    with pytest.raises(ValueError, match="equally long"):
        storms.fit_censored(KEY, rain, rain * 2, COORDS)
    with pytest.raises(ValueError, match="scales must be"):
        storms.fit_censored(KEY, rain, rain, COORDS, scales=[0])
    with pytest.raises(ValueError, match="within 60°"):
        storms.fit_censored(KEY, rain, rain, COORDS * [1, 0.1], distance="lonlat")
    with pytest.raises(ValueError, match="levels must lie"):
        storms.maps(model.posterior, FORECAST, COORDS, 95)
    with pytest.raises(ValueError, match="CRPS"):
        storms.log_score(FORECAST, model.posterior, COORDS)


def test_the_hierarchys_plots_name_the_shifts(model):
    import matplotlib.pyplot as plt

    assert jp.plots.storm_parameters(model.posterior).get_ylabel() == "shift in log scale"
    assert jp.plots.storm_chains(model.posterior).axes[4].get_title("left").startswith("B: log range")
    plt.close("all")
