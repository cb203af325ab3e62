import dataclasses

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats
from scipy.spatial.distance import cdist

from jaxpost import spatial, storms
from tests.spatial.reference import draw, grid
from tests.storms.truth import COVARIANCE, MEAN, estimates, with_draws
from tests.support import central_difference

KEY = jax.random.key(0)
COORDS = grid(6, 5, 40.0)
FORECAST = np.linspace(0, 20, 30)
FITS = estimates(np.random.default_rng(0), 18)


@pytest.fixture(scope="module")
def posterior():
    with jax.enable_x64(True):
        return with_draws(storms.fit(KEY, FITS, chains=1, warmup=1, draws=500), MEAN, COVARIANCE)


def roots(theta):
    log_range = (theta[:, 1] - theta[:, 0])[:, None, None]
    return np.linalg.cholesky(np.exp(theta[:, 1, None, None] - cdist(COORDS, COORDS) / np.exp(log_range)))


def test_maps_and_basin_totals_cover_storms_of_the_model_at_their_nominal_rate(posterior, dtype, rng):
    errors = roots(rng.multivariate_normal(MEAN, COVARIANCE, 8000)) @ rng.normal(size=(8000, 30, 1))
    obs = np.maximum(np.sqrt(FORECAST) + errors[..., 0], 0) ** 2
    rain = storms.predict(KEY, jax.tree.map(np.asarray, posterior), FORECAST.astype(dtype), COORDS, 8000)
    assert (rain.shape, rain.dtype) == ((8000, 30), dtype)
    assert_allclose(
        (obs[:, None] <= storms.upper_bound(rain, [0.8, 0.95])).mean((0, 2)), [0.8, 0.95], atol=0.012
    )
    assert_allclose(storms.exceedance(rain, 10), (obs > 10).mean(0), atol=0.03)
    basins = np.array([COORDS[:, 0] < 50, np.ones(30)])
    bounds = np.quantile(storms.basin_total(rain, basins), [0.05, 0.5, 0.95], axis=0)
    assert_allclose(((obs @ basins.T)[:, None] <= bounds).mean(0).T, [[0.05, 0.5, 0.95]] * 2, atol=0.025)


@pytest.mark.parametrize("scale", [1, 0])
def test_the_log_score_matches_quadrature_on_the_dense_likelihood(posterior, scale, dtype, rng):
    errors = draw(rng, COORDS, 2.5, 90)
    z = np.stack(np.meshgrid(*[np.linspace(-6, 6, 61)] * 2), -1).reshape(-1, 2)
    factors = roots(MEAN + scale * z @ np.linalg.cholesky(COVARIANCE).T)
    logs = stats.norm.logpdf(np.linalg.solve(factors, errors)).sum(1) - np.log(factors.diagonal(0, 1, 2)).sum(
        1
    )
    expected = -special.logsumexp(logs + special.log_softmax(stats.norm.logpdf(z).sum(1)))
    certain = with_draws(jax.tree.map(np.asarray, posterior), MEAN, scale * COVARIANCE)
    assert_allclose(storms.log_score(errors.astype(dtype), certain, COORDS), expected, atol=0.01)


def test_the_nonspatial_model_draws_and_scores_independent_pixels(rng):
    posterior = storms.fit(KEY, FITS, model="nonspatial", chains=1, warmup=1, draws=500)
    posterior = with_draws(posterior, np.array([0.5]), 0.3)
    errors = np.sqrt(storms.predict(KEY, posterior, np.full(30, 400.0), COORDS, 8000)) - 20
    assert_allclose(np.cov(errors.T), np.exp(0.65) * np.eye(30), atol=0.15)
    y, log_variance = 3 * rng.normal(size=30), np.linspace(-5, 6, 2001)
    logs = stats.norm.logpdf(y[:, None], 0, np.exp(log_variance / 2)).sum(0)
    expected = -special.logsumexp(logs + special.log_softmax(stats.norm.logpdf(log_variance, 0.5, 0.3**0.5)))
    assert_allclose(storms.log_score(y, posterior, COORDS), expected, atol=0.01)


def test_a_new_storm_takes_its_label_its_bias_and_the_nugget(posterior):
    regional = dataclasses.replace(
        posterior,
        coef=np.broadcast_to([[-6.0, -4], [-1, 1]], (1, 500, 2, 2)),
        covariance=0 * posterior.covariance,
        _evidence=posterior._evidence._replace(design=np.eye(2)[[0, 1] * 9]),
        levels=("north", "south"),
        kernel=spatial.Matern(nugget=True),
        nugget_ratio=np.array(0.5),
    )
    forecast = np.append(np.nan, np.full(29, 400.0))
    root = np.sqrt(storms.predict(KEY, regional, forecast, COORDS, 8000, covariates="south", bias=2))
    assert np.isnan(root[:, 0]).all()
    assert_allclose([root[:, 1:].mean(), root[:, 1:].var()], [22, 1.5 * np.e], atol=0.1)
    for wrong in (None, "east", 1):
        with pytest.raises(ValueError, match="one of 'north', 'south'"):
            storms.predict(KEY, regional, forecast, COORDS, covariates=wrong)


def test_a_risk_is_differentiable_in_the_forecast_even_where_it_is_dry_or_missing(posterior, rng):
    @jax.jit
    def risk(forecast, posterior):
        rain = storms.predict(KEY, posterior, forecast, COORDS, 20)
        return storms.basin_total(storms.upper_bound(rain, 0.9), np.arange(30) < 29)

    forecast, direction = np.append(FORECAST[:-1], np.nan), rng.normal(size=30) * (FORECAST > 0)
    slopes = jax.vmap(jax.grad(risk), (0, None))(forecast[None], posterior)
    assert_allclose(
        slopes @ direction, central_difference(lambda x: risk(x, posterior), forecast, direction), rtol=1e-5
    )


@pytest.mark.parametrize("transform", [lambda function: function, jax.jit])
def test_summaries_of_a_few_draws(transform, dtype):
    rain = np.array([[0, 1, np.nan], [0, 2, 1], [5, 4, 1]], dtype)
    assert_array_equal(transform(storms.upper_bound)(rain, 0.75), [5, 4, np.nan])
    assert_allclose(
        transform(storms.exceedance)(rain, np.array([0, 1, 0])),
        [1 / 3, 2 / 3, np.nan],
        rtol=1e-6,
        equal_nan=True,
    )
    assert_array_equal(
        transform(storms.basin_total)(rain, np.array([[1, 0.5, 0], [0, 1, 1]])).T,
        [[0.5, 1, 7], [np.nan, 3, 5]],
    )
    assert_array_equal(transform(storms.error_field)(rain[:, 1] ** 2, rain[:, 2]), [np.nan, 1, 3])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda p: storms.error_field([1, -999], [1, 1]), r"obs cannot be negative.*obs\[1\] is -999"),
        (lambda p: storms.error_field([1, 2], [1]), "one shape"),
        (lambda p: storms.predict(KEY, p, FORECAST - 1, COORDS), "forecast cannot be negative"),
        (lambda p: storms.predict(KEY, p, FORECAST[1:], COORDS), r"forecast must be \(30,\)"),
        (lambda p: storms.predict(KEY, p, FORECAST, COORDS, covariates="north"), "covariates"),
        (lambda p: storms.predict(KEY, p, FORECAST, COORDS, bias=np.ones(3)), "bias"),
        (lambda p: storms.predict(KEY, p, FORECAST, COORDS, covariates=[3]), "without covariates"),
        (lambda p: storms.upper_bound(np.ones((5, 3)), 95), "level"),
        (lambda p: storms.upper_bound(np.ones((50, 3)), 0.99), "needs 99 draws"),
        (lambda p: storms.exceedance(np.ones(3), 1), "draws"),
        (lambda p: storms.basin_total(np.ones((5, 3)), np.ones(5)), "mask"),
    ],
)
def test_bad_arguments_are_named(posterior, call, message):
    with pytest.raises(ValueError, match=message):
        call(posterior)
