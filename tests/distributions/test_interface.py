"""Construction, sampling, transformations and NumPyro."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
from numpy.testing import assert_allclose
from numpyro.contrib.control_flow import scan
from numpyro.infer import MCMC, NUTS
from numpyro.infer.util import log_density
from scipy import stats

from jaxpost import scores
from jaxpost.distributions import (
    Censored,
    Ensemble,
    Logistic,
    ModifiedCholesky,
    Normal,
    Squared,
    Truncated,
    ZeroGamma,
)
from tests.distributions.laws import EVERY_KIND, INF, KINDS
from tests.distributions.programs import compiled, run

EXAMPLES = {
    "normal": (1, 2),
    "logistic": (1, 2),
    "student": (1, 2, 3),
    "lognormal": (1, 0.5),
    "zero_gamma": (0.7, 3, 2),
    "censored_normal": (1, 2, 0, 3),
    "truncated_logistic": (9, 1, -INF, 2),
    "gev": (1, 2, 0.125),
    "shifted_gamma": (3, 2, 0.125),
    "gumbel": (1, 2),
}


@pytest.mark.parametrize("wrapper", [Censored, Truncated])
def test_bounds_need_a_base_with_no_point_mass(wrapper):
    for base in ZeroGamma(0.5, 1, 1), Ensemble(np.ones(3)), Censored(Normal(0, 1)), 1.0:
        with pytest.raises(TypeError, match="base must be a distribution with no point mass"):
            wrapper(base, 0)
    with pytest.raises(TypeError, match="give -inf or inf"):
        wrapper(Normal(0, 1), None, 1)
    with pytest.raises(ValueError, match=r"base \(3,\), lower \(2,\)"):
        wrapper(Normal(np.zeros(3), 1), np.zeros(2))


def test_squared_needs_a_parametric_base():
    for base in Ensemble(np.ones(3)), Squared(Normal(0, 1)), np.ones(3):
        with pytest.raises(TypeError, match="base must be"):
            Squared(base)


@pytest.mark.parametrize("name", EXAMPLES)
def test_numpyro_form_has_the_same_density_and_samples(name):
    y = np.array([0.5, 1.5, 2.0])

    def use(key):
        forecast = EVERY_KIND[name].build(*map(float, EXAMPLES[name]))
        form = forecast.to_numpyro()
        return form.log_prob(y), form.mean, form.variance, forecast.sample(key, 4000)

    log_prob, mean, variance, draws = compiled(use, jax.random.key(0))(jax.random.key(0))
    with np.errstate(all="ignore"):
        law = EVERY_KIND[name].law(*EXAMPLES[name])
        assert_allclose(log_prob, law.log_prob(y))
        assert_allclose([mean, variance], law.moments())
        assert np.abs(stats.ecdf(draws).cdf.evaluate(draws) - law.cdf(np.array(draws))).max() < 0.03


def test_numpyro_support_follows_the_bounds():
    y = np.array([-1, 0, 2, 4, 5])
    for forecast, inside in [
        (ZeroGamma(0.5, 1, 1), y >= 0),
        (Censored(Normal(0, 1), 0, 4), (y >= 0) & (y <= 4)),
        (Truncated(Logistic(0, 1), upper=2), y <= 2),
        (Squared(Censored(Normal(0, 1), -1.0, 2.0)), (y >= 0) & (y <= 4)),
    ]:
        assert (forecast.to_numpyro().support(y) == inside).all()


@pytest.mark.parametrize("days", [3, 4])
def test_numpyro_scans_over_parameters_of_any_rank(days, rng):
    scales, y = 1.0 + np.arange(days), np.maximum(rng.normal(size=(days, 3)), 0)

    def model():
        def day(_, row):
            numpyro.sample("y", Censored(Normal(np.zeros(3), row[0]), 0).to_numpyro(), obs=row[1])
            joint = ModifiedCholesky(np.zeros((3, 1)), row[0][None] ** 2, np.zeros((1, 1)))
            numpyro.sample("z", joint.to_numpyro(), obs=row[1][:, None])
            return None, None

        scan(day, None, (scales, y))

    plain = stats.norm.logpdf(y, 0, scales[:, None])
    assert_allclose(log_density(model, (), {}, {})[0], (plain + np.where(y > 0, plain, np.log(0.5))).sum())


def test_nuts_keeps_a_latent_site_within_bounds_that_are_traced_and_of_every_kind():
    lower, upper = np.array([0, -INF, 1, -INF]), np.array([INF, -1, 2, INF])

    def model(lower, upper):
        numpyro.sample("x", Truncated(Normal(0.0, 1.0), lower, upper).to_numpyro())

    sampler = MCMC(NUTS(model), num_warmup=200, num_samples=3000, progress_bar=False, jit_model_args=True)
    sampler.run(jax.random.key(0), lower, upper)
    assert_allclose(sampler.get_samples()["x"].mean(0), stats.truncnorm.mean(lower, upper), atol=0.06)
    onto = numpyro.distributions.biject_to(Truncated(Normal(0.0, 1.0), lower, upper).to_numpyro().support)
    assert_allclose(onto.inv(onto(np.full(4, 0.3))), 0.3)


def test_a_missing_case_passes_through_numpyro():
    assert np.isnan(Normal(np.array([0, np.nan]), 1.0).to_numpyro().log_prob(0.0)).tolist() == [False, True]


def test_nuts_recovers_the_location_behind_squares_and_zeros(rng):
    y = np.maximum(rng.logistic(0.5, 1, 300), 0) ** 2

    def model():
        loc = numpyro.sample("loc", Normal(0.0, 10.0).to_numpyro())
        with numpyro.plate("days", len(y)):
            numpyro.sample("y", Squared(Logistic(loc, 1.0)).to_numpyro(), obs=y)

    sampler = MCMC(NUTS(model), num_warmup=100, num_samples=300, progress_bar=False)
    sampler.run(jax.random.key(0))
    grid = np.linspace(0, 1, 201)
    law = stats.logistic(grid[:, None])
    log_likelihood = np.where(y > 0, law.logpdf(np.sqrt(y)), law.logcdf(0)).sum(1)
    posterior_mean = np.average(grid, weights=np.exp(log_likelihood - log_likelihood.max()))
    assert np.mean(np.array(sampler.get_samples()["loc"])) == pytest.approx(posterior_mean, abs=0.04)


@pytest.mark.parametrize(
    ("name", "bounds"),
    [("censored_normal", (-INF, 2.0)), ("truncated_normal", (-INF, 2.0)), ("truncated_normal", (-INF, INF))],
)
def test_skipping_an_absent_bound_changes_nothing(name, bounds):
    y, loc = np.array([-1, 0, 1, 2, 3.0]), np.array([[-5], [1], [9.0]])

    def use(loc):
        forecast = KINDS[name].build(loc, 2.0, *bounds)
        return {"log_prob": forecast.log_prob(y), "cdf": forecast.cdf(y), "crps": scores.crps(y, forecast)}

    traced = run(name, y, 0.5, [loc, 2, *bounds])
    for method, values in compiled(use, loc)(loc).items():
        assert_allclose(values, traced[method], rtol=1e-11)


def test_an_absent_bound_still_sets_the_shape_and_dtype():
    single = Normal(np.float32(0), np.float32(1))
    assert jax.eval_shape(Truncated(single, 0).mean).dtype == np.float32
    assert jax.eval_shape(Truncated(single, 0, np.array(INF)).mean).dtype == np.float64
    assert jax.eval_shape(Censored(single, 0, np.full(3, INF)).mean).shape == (3,)
    assert jax.eval_shape(Squared(single).sample, jax.random.key(0)).dtype == np.float32


def test_vmap_over_a_pytree_equals_broadcasting():
    name = "zero_gamma"
    parameters = np.array(KINDS[name].rows, float).T
    batch = KINDS[name].build(*parameters)
    got = compiled(jax.vmap(lambda one: jnp.stack([one.quantile(0.995), scores.crps(1.0, one)])), batch)(
        batch
    )
    want = run(name, 1.0, 0.995, parameters)
    assert_allclose(np.transpose(got), [want["quantile"], want["crps"]], rtol=1e-10)
