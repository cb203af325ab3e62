import dataclasses
from types import SimpleNamespace

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from numpyro.infer import MCMC
from scipy import stats

from jaxpost import Status, storms
from tests.storms.truth import COVARIANCE, MEAN, estimates, importance_sample
from tests.support import central_difference, counting_compilations

KEY = jax.random.key(0)
FITS = estimates(np.random.default_rng(0), 18)


@pytest.fixture(scope="module")
def weighted():
    return importance_sample(np.random.default_rng(1), FITS, 30_000)


def test_gibbs_and_its_marginal_likelihood_match_importance_sampling(weighted, dtype):
    posterior = storms.fit(KEY, FITS)
    *draws, weights, evidence = weighted
    for ours, theirs in zip((posterior.coef[..., 0], posterior.covariance), draws, strict=True):
        mean = np.average(theirs, 0, weights)
        sd = np.sqrt(np.average((theirs - mean) ** 2, 0, weights))
        assert ours.dtype == dtype
        assert (np.abs(ours.mean((0, 1)) - mean) < 0.07 * sd).all()
        assert_allclose(ours.std((0, 1)), sd, rtol=0.08)
    assert posterior.status == Status.OK
    assert max(each.max() for each in posterior.r_hat.values()) < 1.01
    assert min(each.min() for each in posterior.ess.values()) > 1000
    assert_allclose(storms.log_marginal_likelihood(posterior), evidence, atol=0.25)


@pytest.mark.parametrize("dtype", ["float64", pytest.param("float32", marks=pytest.mark.slow)], indirect=True)
def test_gibbs_and_nuts_agree_within_monte_carlo_error(dtype, rng):
    covariates = np.column_stack([np.ones(18), rng.uniform(2000, 2020, 18)])
    fits = dataclasses.replace(FITS, theta=FITS.theta.astype("f4"), information=FITS.information.astype("f4"))
    gibbs, nuts = (
        storms.fit(KEY, fits, covariates, sampler, chains=2, warmup=200, draws=800)
        for sampler in ("gibbs", "nuts")
    )
    assert (nuts.divergences, nuts.coef.dtype) == (0, np.float32)
    for site in ("coef", "covariance", "theta"):
        first, second = np.asarray(getattr(gibbs, site)), np.asarray(getattr(nuts, site))
        error = first.std((0, 1)) * np.sqrt(1 / gibbs.ess[site] + 1 / nuts.ess[site])
        assert (np.abs(first.mean((0, 1)) - second.mean((0, 1))) < 4 * error).all()
        assert_allclose(first.std((0, 1)), second.std((0, 1)), rtol=0.2)
        assert nuts.r_hat[site].max() < 1.02


@pytest.mark.slow
def test_intervals_from_47_storms_cover_the_truth_at_their_nominal_rate(rng):
    batch = jax.tree.map(lambda *leaves: np.stack(leaves), *(estimates(rng, 47) for _ in range(300)))
    run = jax.vmap(lambda key, fits: storms.fit(key, fits, chains=1, warmup=50, draws=400))
    posteriors = run(jax.random.split(KEY, 300), batch)
    for draws, truth in ((posteriors.coef[..., 0], MEAN), (posteriors.covariance, COVARIANCE)):
        low, high = np.quantile(draws[:, 0], [0.05, 0.95], axis=1)
        assert_allclose(((low < truth) & (truth < high)).mean(0), 0.9, atol=0.07)  # 4 standard errors


def test_the_gibbs_kernel_runs_in_numpyros_driver(weighted):
    mcmc = MCMC(
        storms.Gibbs(),
        num_warmup=50,
        num_samples=1500,
        num_chains=2,
        chain_method="vectorized",
        progress_bar=False,
    )
    mcmc.warmup(KEY, FITS)
    mcmc.run(jax.random.PRNGKey(0), FITS, covariates=None)
    assert_allclose(mcmc.get_samples()["coef"].mean(0)[:, 0], weighted[2] @ weighted[0], atol=0.02)


def test_region_means_are_recovered_and_win_the_marginal_likelihood_only_where_they_differ(rng):
    regions, gains = pd.Series(["south", "north"] * 9), []
    for shift in (0, 3):
        fits = estimates(rng, 18, MEAN + np.outer(regions == "south", [shift, 0]))
        common, regional = storms.fit(KEY, fits), storms.fit(KEY, fits, regions)
        assert regional.levels == ("north", "south")
        assert_allclose(regional.coef.mean((0, 1)).T, [MEAN, MEAN + np.array([shift, 0])], atol=0.5)
        gains.append(storms.log_marginal_likelihood(regional) - storms.log_marginal_likelihood(common))
    assert gains[0] < 0 < gains[1]


def test_the_shared_model_matches_its_closed_form():
    posterior = storms.fit(KEY, FITS, model="shared")
    covariance = np.linalg.inv(FITS.information.sum(0))
    mean = covariance @ np.einsum("sij,sj->i", FITS.information, FITS.theta)
    whitened = np.linalg.solve(
        np.linalg.cholesky(covariance), (posterior.theta[:, :, 3].reshape(-1, 2) - mean).T
    )
    assert_allclose([*whitened.mean(1), *np.cov(whitened).ravel()], [0, 0, 1, 0, 0, 1], atol=0.05)
    joint = np.einsum("st,sij->sitj", np.eye(18), np.linalg.inv(FITS.information)).reshape(36, 36)
    evidence = stats.multivariate_normal.logpdf(
        FITS.theta.ravel(), cov=joint + 25 * np.tile(np.eye(2), (18, 18))
    )
    assert_allclose(storms.log_marginal_likelihood(posterior, prior_sd=5), evidence, atol=0.05)


def test_the_nonspatial_model_describes_the_mean_squares():
    white_noise = dataclasses.replace(FITS, status=FITS.status + Status.RANGE_AT_BOUND)
    posterior, logs = storms.fit(KEY, white_noise, model="nonspatial"), np.log(FITS.mean_square)
    assert_allclose(posterior.coef.mean(), logs.mean(), atol=0.01)
    assert_allclose(posterior.covariance.mean(), 20 / 18 * logs.var(ddof=1), rtol=0.03)
    assert_allclose(posterior.theta.std((0, 1)), (2 / 2400) ** 0.5, rtol=0.05)
    with pytest.raises(ValueError, match="log_score"):
        storms.log_marginal_likelihood(posterior)


def test_failed_storms_are_left_out_and_reported(rng):
    extra = estimates(rng, 18)
    theta, status = np.vstack([extra.theta[:16], [[np.nan] * 2, [40, 40]]]), np.array([0] * 16 + [26, 9])
    storms.fit(KEY, extra)
    with counting_compilations() as compiled:
        posterior = storms.fit(KEY, dataclasses.replace(extra, theta=theta, status=status))
    assert compiled == []
    assert posterior.status == Status.STORMS_LEFT_OUT
    assert_array_equal(posterior.included, status == 0)
    assert np.isnan(posterior.theta[:, :, 16:]).all()
    mean, covariance, weights, _ = importance_sample(rng, extra[:16], 10_000)
    assert_allclose(posterior.coef.mean((0, 1))[:, 0], weights @ mean, atol=0.015)
    assert_allclose(posterior.covariance.mean((0, 1)), np.average(covariance, 0, weights), rtol=0.05)


MOSTLY_FAILED = dataclasses.replace(FITS, status=np.array([0, 0] + [26] * 16))


@pytest.mark.parametrize(
    ("fits", "covariates", "message"),
    [
        (FITS[:2], None, "too few storms.*need 3"),
        (MOSTLY_FAILED, None, r"too few storms.*2 \(CONSTANT_FIELD\)"),
        (FITS, np.arange(18), "too few storms.*need 19"),
        (FITS[[0, 1] * 9], None, "do not vary enough"),
        (FITS, np.ones((18, 2)), "collinear"),
        (FITS, np.linspace(0, 1, 18), r"\(18, p\) numbers"),
        (FITS, ["a"] * 17 + [np.nan], "none missing"),
        (SimpleNamespace(theta=FITS.theta.T, information=FITS.information), None, r"theta \(s, 2\)"),
    ],
)
def test_what_has_no_posterior_is_refused(fits, covariates, message):
    with pytest.raises(ValueError, match=message):
        storms.fit(KEY, fits, covariates)


def test_the_sampler_is_differentiable_and_gives_a_status_under_a_trace():
    @jax.jit
    def run(theta, fits=FITS):
        posterior = storms.fit(KEY, dataclasses.replace(fits, theta=theta), chains=1, warmup=5, draws=20)
        return posterior.coef.mean() + posterior.covariance.mean(), posterior.status

    direction = np.random.default_rng(0).normal(size=(18, 2))
    slope = jax.grad(run, has_aux=True)(FITS.theta, FITS)[0]
    assert_allclose(
        (slope * direction).sum(),
        central_difference(lambda x: run(x, FITS)[0], FITS.theta, direction),
        rtol=1e-5,
    )
    assert_array_equal(run(FITS.theta, MOSTLY_FAILED), [np.nan, Status.TOO_FEW_ROWS])
