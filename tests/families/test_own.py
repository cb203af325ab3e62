"""A user's own family finds a known truth, and gives the fit of a built-in twin."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxpost as jp
from jaxpost.distributions import GEV, Censored, Distribution
from jaxpost.families import Family, Parameter
from jaxpost.families._registry import FAMILIES
from tests.distributions.own import Weibull
from tests.emos.truth import simulate


class PlainLogistic(Distribution):
    centre: jax.Array
    width: jax.Array

    def log_prob(self, y):
        z = (y - self.centre) / self.width
        return -z - 2 * jnp.logaddexp(0, -z) - jnp.log(self.width)

    def cdf(self, y):
        return jax.nn.sigmoid((y - self.centre) / self.width)

    def quantile(self, q):
        return self.centre + self.width * jnp.log(q / (1 - q))


class Twin(Family):
    """It does not declare itself location-scale, so its obs stay in their own units."""

    name = "twin"
    parameters = (Parameter("centre", follows="mean"), Parameter("width", "log", follows="spread"))

    def distribution(self, centre, width):
        return PlainLogistic(centre, width)


class CensoredTwin(Twin):
    name = "censored_twin"
    bounding = Censored
    location_scale = True


class Wind(Family):
    """Its first parameter is in the units of the obs, and is no location."""

    name = "wind"
    parameters = (Parameter("scale", "log", follows="mean"), Parameter("power", "log", follows="spread"))
    support = (0.0, np.inf)

    def distribution(self, scale, power):
        return Weibull(scale, power)


class Capped(Family):
    """Its support ends two scales above its location."""

    name = "capped"
    location_scale = True

    def distribution(self, loc, scale):
        return GEV(loc, scale, -0.5)

    def starting_values(self, centre, residual):
        return {"scale": 3 * residual}


@pytest.fixture(autouse=True)
def _registered():
    kinds = [jp.families.register(kind) for kind in (Twin, CensoredTwin, Wind, Capped)]
    yield
    for kind in kinds:
        del FAMILIES[kind.name]


@pytest.mark.parametrize(
    ("own", "built_in", "loss"),
    [
        ("twin", "logistic", "crps"),
        ("censored_twin", "censored_logistic", "log"),
        pytest.param("twin", "logistic", "log", marks=pytest.mark.slow),
        pytest.param("censored_twin", "censored_logistic", "crps", marks=pytest.mark.slow),
    ],
)
def test_a_twin_of_a_built_in_family_gives_the_same_fit(own, built_in, loss):
    *series, _ = simulate(built_in, (4, 200))
    series[0][0, :50], series[0][1] = np.nan, 0
    got, want = (jp.emos.fit(*series, family, loss) for family in (own, built_in))
    assert got.status.tolist() == want.status.tolist() == [0, jp.Status.CONSTANT_OBS, 0, 0]
    assert_allclose(got.coef, want.coef, atol=1e-6)
    assert_allclose(got.se[2:], want.se[2:], rtol=1e-5)


def test_kelvin_in_float32_gives_the_forecasts_of_celsius():
    obs, mean, spread, _ = simulate("logistic", (4, 200))
    want = jp.emos.predict(jp.emos.fit(obs, mean, spread, "logistic"), mean, spread).quantile(0.9)
    with jax.enable_x64(False):
        obs, mean, spread = (values.astype(np.float32) for values in (obs + 273.15, mean + 273.15, spread))
        fit = jp.emos.fit(obs, mean, spread, "twin")
        got = np.asarray(jp.emos.predict(fit, mean, spread).quantile(0.9))
    assert fit.converged.all()
    assert got.dtype == np.float32
    assert_allclose(got - 273.15, want, atol=0.01)


@pytest.mark.parametrize("loss", ["log", pytest.param("crps", marks=pytest.mark.slow)])
def test_a_family_with_no_location_recovers_its_truth_in_any_units(loss, rng):
    mean, spread, coef = rng.gamma(4, 1.5, (24, 400)), rng.uniform(0.5, 2, (24, 400)), [0.2, 0.6, 1.2, -0.3]
    scale, power = np.exp(coef[0] + coef[1] * np.sqrt(mean)), np.exp(coef[2] + coef[3] * spread)
    obs = stats.weibull_min.rvs(power, scale=scale, random_state=rng)
    fit, in_cm = (jp.emos.fit(obs * unit, mean * unit, spread * unit, "wind", loss) for unit in (1, 100))
    assert fit.converged.all()
    z = (fit.coef - np.array(coef)) / fit.se
    assert np.abs(z.mean(0)).max() < 0.8
    assert 0.7 < np.sqrt((z**2).mean()) < 1.3
    assert_allclose(in_cm.coef * np.array([1, 10, 1, 100]) - np.log([100, 1, 1, 1]), fit.coef, atol=1e-6)


def test_missing_rows_do_not_hold_back_a_support_that_moves(rng):
    mean, spread = rng.normal(0, 5, (2, 300)), rng.uniform(0.5, 1.5, (2, 300))
    obs = stats.genextreme.rvs(0.5, mean, np.exp(0.5 * spread - 1), random_state=rng)
    obs[:, 200:] = np.nan
    fit = jp.emos.fit(obs, mean, spread, "capped")
    assert fit.converged.all()
    assert (np.abs(fit.coef - np.array([0, 1, -1, 0.5])) < 4 * fit.se).all()


def test_a_prior_is_added_once_to_the_likelihood():
    obs, mean, spread, _ = simulate("censored_gev", 60, seed=3)

    def posterior(coef):
        law = stats.genextreme(-coef[4], coef[0] + coef[1] * mean, np.exp(coef[2] + coef[3] * spread))
        return -np.where(obs > 0, law.logpdf(obs), law.logcdf(0)).sum() - stats.norm.logpdf(coef[4], 0, 0.1)

    options = {"xatol": 1e-7, "fatol": 1e-12, "maxfev": 5000}
    best = optimize.minimize(posterior, [-1, 1, 0, 0.5, 0.1], method="Nelder-Mead", options=options)
    assert_allclose(jp.emos.fit(obs, mean, spread, "censored_gev").coef, best.x, atol=1e-5)
    with pytest.raises(ValueError, match="prior of xi must be a mean and a positive sd"):
        Parameter("xi", prior=(0, 0))
