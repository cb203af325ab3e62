import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxpost as jp
from jaxpost.distributions import BasicCholesky, ModifiedCholesky, MultivariateNormal, _autoregression
from tests.distributions.joint import FORMS, dense_conditional, dense_covariance, parameters

KEY = jax.random.key(0)
slow = functools.partial(pytest.param, marks=pytest.mark.slow)


def leads_for(count):
    """Some to select and some to condition on, out of order and with gaps."""
    return ([count - 1, 0, 2], [count - 2, 1]) if count > 3 else ([count - 1], [1][: count - 1])


@functools.partial(jax.jit, static_argnums=0)
def everything(form, loc, positive, band, y, gappy):
    forecast = form(loc, positive, band)
    chosen, known = leads_for(loc.shape[-1])
    results = {
        "log_score": jp.scores.log_score(y, forecast),
        "dss": jp.scores.dawid_sebastiani(y, forecast),
        "observed": forecast.log_prob_observed(gappy),
        "variance": forecast.variance(),
        "covariance": forecast.covariance(),
        "correlation": forecast.correlation(),
        "marginal": forecast.marginal(),
        "selected": forecast.select(chosen),
        "converted": forecast.to_basic() if form is ModifiedCholesky else forecast.to_modified(),
    }
    return results | ({"conditional": forecast.conditional(known, y[..., known])} if known else {})


def check_against_dense_algebra(form, count, order, dtype, seed):
    rng = np.random.default_rng(seed)
    loc, positive, band = parameters(rng, (8,), count, order, dtype)
    covariance = dense_covariance(form, positive, band)
    y = (loc + rng.normal(size=loc.shape)).astype(dtype)
    seen = rng.random(y.shape) < 0.6
    seen[np.arange(8), rng.integers(count, size=8)] = True
    results = everything(form, loc, positive, band, y, np.where(seen, y, np.nan))
    assert {leaf.dtype for leaf in jax.tree.leaves(results)} == {np.dtype(dtype)}
    results, (chosen, known) = jax.tree.map(np.asarray, results), leads_for(count)
    tolerance = 2e-4 if dtype == np.float32 else 1e-9
    close = functools.partial(assert_allclose, rtol=tolerance, atol=tolerance, equal_nan=False)

    def check_joint(forecast, mean, matrix):
        close(forecast.loc, mean)
        close(dense_covariance(type(forecast), *jax.tree.leaves(forecast)[1:]), matrix)

    for i, (mean, matrix, at) in enumerate(zip(loc.astype(float), covariance, seen, strict=True)):
        close(-results["log_score"][i], stats.multivariate_normal(mean, matrix).logpdf(y[i]))
        close(results["observed"][i], stats.multivariate_normal(mean[at], matrix[at][:, at]).logpdf(y[i, at]))
        error = y[i] - mean
        close(results["dss"][i], np.linalg.slogdet(matrix)[1] + error @ np.linalg.solve(matrix, error))
    scale = np.sqrt(np.diagonal(covariance, axis1=1, axis2=2))
    close(results["covariance"], covariance)
    close(results["correlation"], covariance / scale[..., None] / scale[:, None])
    close([results["variance"], results["marginal"].scale, results["marginal"].loc], [scale**2, scale, loc])
    assert type(results["selected"]) is form is not type(results["converted"])
    check_joint(results["converted"], loc, covariance)
    check_joint(results["selected"], loc[:, chosen], covariance[:, chosen][..., chosen])
    if known:
        check_joint(results["conditional"], *dense_conditional(loc, covariance, known, y[:, known]))


@pytest.mark.parametrize(
    ("form", "count", "order", "precision"),
    [
        (ModifiedCholesky, 7, 3, np.float64),
        (BasicCholesky, 5, 4, np.float32),
        slow(BasicCholesky, 1, 1, np.float64),
        slow(ModifiedCholesky, 2, 3, np.float64),
        slow(BasicCholesky, 6, 1, np.float64),
        slow(ModifiedCholesky, 100, 5, np.float32),
        slow(ModifiedCholesky, 100, 99, np.float64),
    ],
)
@given(seed=st.integers(0, 2**32 - 1))
def test_every_result_agrees_with_dense_algebra(form, count, order, precision, seed):
    check_against_dense_algebra(form, count, order, precision, seed)


@pytest.mark.parametrize(
    ("form", "precision"),
    [(BasicCholesky, "float32"), slow(ModifiedCholesky, "float64"), slow(BasicCholesky, "float64")],
)
def test_gradients_are_right_and_bad_cases_spoil_no_other(form, precision, rng, monkeypatch):
    monkeypatch.setattr(_autoregression, "_VALUES_PER_CHUNK", 1)
    monkeypatch.setattr(_autoregression, "_FEWEST_CASES_PER_CHUNK", 5)  # so that the last chunk is padded
    values = [*parameters(rng, (9,), 4, 2), *rng.normal(10, 3, (2, 9, 4))]
    loc, positive, band, y, gappy = values
    loc[0, 3], positive[1, 2], positive[2, 0], band[3, 2, 1], band[4, 3, 0] = np.nan, 0, -1, np.nan, np.inf
    y[5, 1] = gappy[5] = gappy[6, 1] = gappy[7, ::2] = np.nan
    direction, step = [rng.normal(size=x.shape) for x in values], 2e-3 if precision == "float32" else 1e-6
    direction[1][1, 2] = 0  # a step from 0 would make the case valid
    batch = [np.stack([x, x + step * d, x - step * d]) for x, d in zip(values, direction, strict=True)]

    def total(values):
        results = everything.__wrapped__(form, *values) | {"draw": form(*values[:3]).sample(KEY)}
        flat = jnp.concatenate([leaf.reshape(9, -1) for leaf in jax.tree.leaves(results)], 1)
        return (jnp.where(jnp.isnan(flat), 0, flat) * np.linspace(1, 2, flat.shape[1])).sum(), (flat, results)

    with jax.enable_x64(precision == "float64"):
        ((totals, (flat, results)), gradients) = jax.tree.map(
            np.asarray, jax.jit(jax.vmap(jax.value_and_grad(total, has_aux=True)))(batch)
        )
    assert flat.dtype == precision
    assert np.isnan(flat[0, :5]).all()
    assert np.isfinite(flat[0, 6:]).all()
    for missing in results["log_score"], results["dss"], results["observed"], results["conditional"].loc:
        assert np.isnan(missing[0, 5]).all()
    for gradient, value in zip(gradients, values, strict=True):
        assert np.isfinite(gradient).all()
        assert_array_equal(gradient[0, :5], 0)
        assert_array_equal(gradient[0][np.isnan(value)], 0)
    slope = sum((gradient[0] * d).sum() for gradient, d in zip(gradients, direction, strict=True))
    assert slope == pytest.approx(
        (totals[1] - totals[2]) / (2 * step), rel=5e-3 if precision == "float32" else 1e-6
    )


def test_draws_have_the_stated_moments_and_share_no_noise(rng):
    loc, positive, band = parameters(rng, (), 4, 2)
    draws = np.asarray(ModifiedCholesky(np.stack([loc, -loc]), positive, band).sample(KEY, (200, 200)))
    assert draws.shape == (200, 200, 2, 4)
    expected = np.kron(np.eye(2), dense_covariance(ModifiedCholesky, positive, band))
    assert_allclose(draws.mean((0, 1)), [loc, -loc], atol=0.04)
    assert_allclose(np.cov(draws.reshape(-1, 8).T), expected, atol=0.03 * expected.max())


def test_from_covariance_recovers_the_band_and_refuses_what_is_no_covariance(rng):
    loc, positive, band = parameters(rng, (), 5, 4)
    good = dense_covariance(ModifiedCholesky, positive, band)
    gap = np.where(np.eye(5, k=4), np.nan, good)
    matrices = np.stack([good, np.ones((5, 5)), good - 3 * np.eye(5), np.linalg.cholesky(good), gap])

    def total(matrices):
        forecast = MultivariateNormal.from_covariance(loc, matrices)
        return jnp.nansum(forecast.log_prob(loc + 1)), forecast

    gradient, forecast = jax.tree.map(np.asarray, jax.jit(jax.grad(total, has_aux=True))(matrices))
    assert_allclose(forecast.innovation_variance[0], positive)
    assert_allclose(forecast.dependence[0], np.nan_to_num(band))
    assert all(np.isnan(leaf[1:]).all() for leaf in (forecast.innovation_variance, forecast.dependence))
    inverse = np.linalg.inv(good)
    assert_allclose(gradient[0], (inverse @ np.ones((5, 5)) @ inverse - inverse) / 2)
    assert_array_equal(gradient[1:], 0)


def test_a_shared_covariance_is_stored_once():
    forecast = BasicCholesky.from_covariance(np.zeros((50, 2)), 4 * np.eye(2))
    assert forecast.shape == (50,)
    assert forecast.off_diagonal.shape == (2, 1)
    assert_allclose(forecast.diagonal, [0.5, 0.5])


def test_the_first_leads_and_what_follows_them_keep_their_parameters(rng):
    loc, positive, band = parameters(rng, (), 6, 2)
    forecast, y = ModifiedCholesky(loc, positive, band), rng.normal(10, 2, (3, 6))
    first, rest = forecast.select(range(3)), forecast.conditional([0, 1, -4], y[:, :3])
    assert_array_equal(first.dependence, np.nan_to_num(band[:3]))
    assert_array_equal(rest.innovation_variance, [positive[3:]] * 3)
    assert_allclose(first.log_prob(y[:, :3]) + rest.log_prob(y[:, 3:]), forecast.log_prob(y))


def test_an_infinite_value_has_no_density():
    forecast, y = ModifiedCholesky(np.zeros(2), np.ones(2), np.ones((2, 1))), np.array([np.inf, np.inf])
    assert forecast.log_prob(y) == forecast.log_prob_observed(y) == -np.inf


def test_indexing_takes_from_the_broadcast_batch(rng):
    loc, positive, band = parameters(rng, (3,), 4, 2)
    forecast = BasicCholesky(np.stack([loc, -loc]), positive[0], band)
    assert (forecast.shape, forecast[1].shape, forecast[..., None].shape) == ((2, 3), (3,), (2, 3, 1))
    last = forecast[..., 2]
    assert_array_equal(last.loc, [loc[2], -loc[2]])
    assert_array_equal(last.off_diagonal, [band[2]] * 2)
    with pytest.raises(IndexError):
        forecast[0, 0, 0]


def test_numpyro_sees_one_event_a_case(rng):
    from numpyro import handlers, plate, sample
    from numpyro.infer.util import log_density

    loc, positive, band = parameters(rng, (), 3, 2)
    covariance = dense_covariance(BasicCholesky, positive, band)

    def model(y=None):
        with plate("days", 5):
            return sample("y", BasicCholesky(loc, positive, band).to_numpyro(), obs=y)

    y = jax.jit(lambda key: handlers.seed(model, key)())(KEY)
    assert y.shape == (5, 3)
    density = jax.jit(lambda y: log_density(model, (y,), {}, {})[0])(y)
    assert_allclose(density, stats.multivariate_normal(loc, covariance).logpdf(y).sum())


def test_the_program_does_not_grow_with_the_leads_and_calls_no_lapack(rng):
    def program(count):
        values = *parameters(rng, (2,), count, count - 1), *np.zeros((2, 2, count))
        return everything.lower(ModifiedCholesky, *values).as_text()

    short, long = program(10), program(100)
    assert long.count("\n") < 1.1 * short.count("\n")
    assert "lapack" not in long


LOC, BAND = np.ones((3, 4)), np.zeros((4, 2))
JOINT = ModifiedCholesky(LOC, LOC, BAND)


@pytest.mark.parametrize(
    ("function", "arguments", "message"),
    [
        (FORMS[0], (1.0, LOC, BAND), "loc must be (..., k)"),
        (FORMS[0], (LOC, 1.0, BAND), "innovation_variance must be (..., k)"),
        (FORMS[0], (LOC, LOC, BAND.T), "dependence must be (..., k, r)"),
        (FORMS[1], (LOC, LOC, BAND[:, :0]), "off_diagonal must be (..., k, r)"),
        (FORMS[1], (LOC, LOC[:2], BAND), "diagonal (batch) (2,)"),
        (FORMS[1].from_covariance, (LOC, np.eye(3)), "covariance must be (..., k, k)"),
        (FORMS[1].from_covariance, (LOC, np.ones((2, 4, 4))), "covariance (batch) (2,)"),
        (JOINT.log_prob, (LOC[:, :1],), "y must be (..., 4)"),
        (jp.scores.log_score, (LOC[:2], JOINT), "obs (without its last axis) (2,)"),
        (JOINT.select, ([4],), "positions from 0 to 3"),
        (JOINT.select, ([True, False, True, True],), "positions from 0 to 3"),
        (JOINT.select, ([3, -1],), "a lead twice"),
        (JOINT.conditional, (range(4), LOC), "leave at least one"),
        (JOINT.conditional, ([0], LOC), "values must be (..., 1)"),
    ],
)
def test_bad_shapes_name_the_argument(function, arguments, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        function(*arguments)


def test_what_is_univariate_points_to_the_marginal():
    scores, diagnostics = jp.scores, jp.diagnostics
    for function in (
        *(scores.crps, scores.crps_ensemble, scores.interval, scores.brier),
        functools.partial(scores.quantile, level=0.5),
        *(diagnostics.pit, diagnostics.pit_histogram, diagnostics.rank_histogram),
        *(diagnostics.coverage, diagnostics.spread_error),
    ):
        with pytest.raises(TypeError, match=r"forecast\.marginal\(\)"):
            function(LOC, JOINT)


def test_the_scores_of_vectors_ask_for_draws():
    for score in jp.scores.energy, jp.scores.variogram, jp.scores.dawid_sebastiani_ensemble:
        with pytest.raises(TypeError, match=r"forecast\.sample"):
            score(LOC, JOINT)
