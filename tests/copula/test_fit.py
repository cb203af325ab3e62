import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import jaxpost as jp
from jaxpost import Status, copula
from jaxpost.copula._latent import to_latent
from jaxpost.distributions import Censored, Ensemble, Logistic, Normal, Squared, ZeroGamma
from tests.spatial.reference import covariance
from tests.support import central_difference, counting_compilations

KEY = jax.random.key(0)
COORDS = np.random.default_rng(0).uniform(0, 1000, (40, 2))
SLOW, QUICK = pytest.mark.slow, {"steps": 120, "places": 8}


def latent(rng, coords=COORDS, range_=450, nugget=1e-9, nu=0.5, days=3000):
    return (
        rng.normal(size=(days, len(coords)))
        @ np.linalg.cholesky(covariance(coords, 1 - nugget, range_, nugget, nu)).T
    )


def censored(values, loc=0.0):
    loc = np.zeros_like(values) + loc
    return np.maximum(values + loc, 0), Censored(Normal(loc, 1.0), 0.0)


def test_the_range_is_recovered_from_rain_with_gaps(rng, dtype):
    p_wet = special.expit(rng.normal(size=(3000, 1)) + rng.normal(size=40))
    obs = stats.gamma.isf(np.minimum(special.ndtr(-latent(rng, nu=3.5)) / p_wet, 1), 1.25, scale=4)
    obs[rng.random(obs.shape) < 0.1], p_wet[:50] = np.nan, np.nan
    fit = copula.fit(
        KEY,
        obs.astype(dtype),
        ZeroGamma(p_wet.astype(dtype), 5.0, 0.8),
        COORDS,
        kernel=jp.spatial.Matern(3.5),
    )
    assert (fit.status, fit.range.dtype, fit.nugget) == (Status.OK, dtype, 0)
    assert_allclose(fit.range, 450, rtol=0.05)


@SLOW
def test_a_nugget_and_the_scale_of_height_are_recovered(rng):
    height = rng.uniform(0, 2000, 40)
    values = latent(rng, np.column_stack([COORDS, 0.3 * height]), 600, 0.15, 1.5)
    fit = copula.fit(
        KEY,
        *censored(values, 0.5),
        COORDS,
        height=height,
        kernel=jp.spatial.Matern(1.5, nugget=True),
        steps=1200,
    )
    assert fit.converged
    assert_allclose([fit.range, fit.nugget, fit.height_scale], [600, 0.15, 0.3], rtol=0.15)


@pytest.mark.parametrize(
    ("make", "status"),
    [
        (lambda rng: latent(rng, range_=300), Status.OK),
        (lambda rng: latent(rng, range_=1e-3), Status.RANGE_AT_BOUND),
        (lambda rng: latent(rng, range_=1e9), Status.RANGE_AT_BOUND),
        (lambda rng: latent(rng) - 99, Status.CONSTANT_FIELD),
        (lambda rng: latent(rng) * np.nan, Status.TOO_FEW_ROWS),
        (lambda rng: latent(rng) * np.inf, Status.INVALID_INPUT),
    ],
)
def test_a_range_that_cannot_be_found_gets_a_status(make, status, rng):
    fit = copula.fit(KEY, *censored(make(rng)), COORDS, **QUICK)
    assert Status(int(fit.status)) == status
    assert np.isnan(fit.range) == (status >= Status.TOO_FEW_ROWS)


def test_an_obs_that_its_marginal_rules_out_is_not_fitted(rng):
    obs, marginals = censored(latent(rng))
    obs[7, 3] = -999
    assert copula.fit(KEY, obs, marginals, COORDS, **QUICK).status == Status.INVALID_INPUT


def test_new_data_need_no_new_compilation(rng):
    copula.fit(KEY, *censored(latent(rng)), COORDS, **QUICK)
    with counting_compilations() as compiled:
        fit = copula.fit(KEY, *censored(latent(rng)), COORDS / 1000, **QUICK)
    assert compiled == []
    assert_allclose(fit.range, 0.45, rtol=0.2)


def test_the_gradient_of_a_small_fit_matches_finite_differences(rng):
    @jax.jit
    @jax.value_and_grad
    def log_range(scale, obs):
        fit = copula.fit(KEY, obs, Normal(np.zeros(obs.shape), scale), COORDS[:8], steps=80, places=4)
        return jax.numpy.log(fit.range)

    obs = latent(rng, COORDS[:8], days=500)
    expected = central_difference(lambda scale: log_range(scale, obs)[0], 1.0, 1, 0.05)
    assert expected > 1
    # The search is stochastic, and ends only near the minimum whose gradient is given.
    assert_allclose(log_range(1.0, obs)[1], expected, rtol=0.1)


@SLOW
def test_the_implicit_gradient_matches_refitting(rng, dtype):
    obs, marginals = censored(latent(rng).astype(dtype))

    def log_range(scale):
        fit = copula.fit(KEY, obs, Censored(Normal(marginals.base.loc, scale), 0.0), COORDS, steps=200)
        return jax.numpy.log(fit.range)

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(log_range)))(np.array([0.9, 1, 1.1], dtype))
    assert_allclose(slopes[1], (values[2] - values[0]) / 0.2, rtol=0.2)


@pytest.mark.parametrize(
    ("marginal", "obs", "expected"),
    [
        (ZeroGamma(0.3, 2.0, 1.0), [0, 2], [[0.7, 1 - 0.3 / np.e], [0.7] * 2, [1] * 2]),
        (Censored(Normal(0.0, 1.0), -1.0, 2.0), [-1, 0, 2], special.ndtr([[-1, 0, 2], [-1] * 3, [2] * 3])),
        (Squared(Censored(Logistic(1.0, 1.0), 0.0)), [0, 4], special.expit([[-1, 1], [-1] * 2, [99] * 2])),
        (Ensemble(np.array([0.0, 0, 1, 2, 3])), [0, 1, 9], [[0.4, 0.6, 0.8], [0.4] * 3, [0.8] * 3]),
        (Normal(0.0, 1.0), [1, np.nan], [[special.ndtr(1), 0.5], [0, 0.5], [1, 0.5]]),
    ],
)
def test_point_masses_censor_the_latent_variable(marginal, obs, expected):
    assert_allclose(special.ndtr(jax.jit(to_latent)(np.array(obs, float), marginal)), expected, atol=1e-6)


@SLOW
def test_station_forecasts_from_emos_serve_as_marginals(rng):
    mean, spread = rng.normal(0.5, 1, (40, 3000)), rng.uniform(0.5, 1, (40, 3000))
    obs = np.maximum(mean + np.exp(spread - 1) * latent(rng).T, 0)
    forecast = jp.emos.predict(jp.emos.fit(obs, mean, spread, "censored_normal"), mean, spread)
    assert_allclose(copula.fit(KEY, obs.T, jax.tree.map(np.transpose, forecast), COORDS).range, 450, rtol=0.1)


@SLOW
def test_the_papers_sum_of_distances_is_fitted_where_it_is_valid(rng):
    height = rng.uniform(0, 50_000, 40)
    summed = 0.9 * np.asarray(jp.spatial.distances(COORDS)) + 0.1 * np.abs(height - height[:, None]) / 70
    values = rng.normal(size=(3000, 40)) @ np.linalg.cholesky(np.exp(-summed / 450)).T
    assert_allclose(
        copula.fit(KEY, *censored(values), COORDS, height=height, mixing=0.9).range, 450, rtol=0.1
    )


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"obs": np.ones((40, 20))}, "marginals' shape"),
        ({"marginals": Normal(np.zeros(40), 1.0)}, r"\(days, places\)"),
        ({"coords": COORDS[1:]}, "a row for each of the 40"),
        ({"coords": 0 * COORDS}, "one place"),
        ({"height": np.full(40, np.nan)}, "height is missing for place 0"),
        ({"mixing": 0.9}, "need a height"),
        ({"places": 1}, "places"),
    ],
)
def test_bad_arguments_are_named(changes, message):
    arguments = {"obs": np.ones((20, 40)), "marginals": Normal(np.zeros((20, 40)), 1.0), "coords": COORDS}
    with pytest.raises(ValueError, match=message):
        copula.fit(KEY, **arguments | changes)
