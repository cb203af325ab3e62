"""A user's own distribution, and the quadrature that serves any base with no closed form."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from jaxpost import diagnostics, scores
from jaxpost.distributions import GEV, Censored, Distribution, Normal, Squared, StudentT, Truncated
from tests.distributions.laws import EVERY_KIND, GENERAL, INF
from tests.distributions.own import Gumbel, Lomax, Weibull
from tests.distributions.programs import LEVELS, cases, compiled, run, single

IN_CI = {
    *((name, "float64") for name in GENERAL if name not in ("censored_student", "truncated_lognormal")),
    ("gumbel", "float32"),
    ("censored_gumbel", "float32"),
}


def each_program(names):
    return pytest.mark.parametrize(
        ("name", "dtype"),
        [
            pytest.param(name, dtype, marks=() if (name, dtype) in IN_CI else pytest.mark.slow)
            for name in names
            for dtype in ("float64", "float32")
        ],
    )


@each_program(GENERAL)
def test_every_method_matches_scipy(name, dtype):
    parameters, laws, y = cases(name)
    got = run(name, y, np.resize(LEVELS[1:-1], 10), parameters, dtype)
    tolerance = 1e-6 if dtype == "float64" else 1e-4
    for i, law in enumerate(laws):
        with np.errstate(all="ignore"):
            mean, variance = law.moments()
            assert_allclose(got["crps"][i], law.crps(y[i]), rtol=tolerance)
            assert_allclose(got["mean"][i], mean, rtol=tolerance)
            assert_allclose(got["variance"][i], variance, rtol=1e-6 if dtype == "float64" else 2e-3)
            assert_allclose(got["cdf"][i], law.cdf(y[i]), atol=tolerance / 10)
            # At the end of its support a density is a matter of convention, and float32 overflows.
            inner = ((y[i] != 0) | (name != "weibull")) & (
                np.nan_to_num(law.log_prob(y[i]), neginf=0) > -1e38
            )
            assert_allclose(
                got["log_prob"][i][inner], law.log_prob(y[i])[inner], rtol=tolerance, atol=tolerance
            )
            x, q = got["quantile"][i], np.resize(LEVELS[1:-1], 10)
            assert (law.cdf(x - 1e-9) <= q + tolerance).all()
            assert (law.cdf(x) >= q - tolerance).all()


@pytest.mark.parametrize(
    "name",
    ["censored_gumbel"]
    + [
        pytest.param(name, marks=pytest.mark.slow)
        for name in ("weibull", "truncated_gumbel", "censored_student", "censored_gev")
    ],
)
def test_squares_match_scipy(name):
    parameters, laws, roots = cases(name)
    y = single(np.maximum(roots, 0) ** 2)
    got = run(name, y, 0.5, parameters, squared=True)
    for i, law in enumerate(laws):
        with np.errstate(all="ignore"):
            assert_allclose(got["crps"][i], law.crps(np.sqrt(y[i]), power=2), rtol=1e-6, atol=1e-30)
            assert_allclose(got["mean"][i], law.moments(power=2)[0], rtol=1e-6)
            assert_allclose(np.exp(got["log_prob"][i, y[i] == 0]), law.cdf(0), rtol=1e-6)


def test_tails_too_heavy_for_a_score_or_a_moment():
    index = np.array([0.5, 0.75, 1, 1.5, 2, 2.5])
    got = run("lomax", 0.0, 0.5, [2, index])
    with np.errstate(divide="ignore"):
        assert_allclose(got["crps"], 2 / (2 * index - 1), rtol=1e-6)
    assert_allclose(got["mean"], stats.lomax.mean(index, scale=2), rtol=1e-6)
    assert_allclose(got["variance"], [INF] * 5 + [stats.lomax.var(2.5, scale=2)], rtol=1e-6)


@pytest.mark.parametrize("name", ["gumbel", "weibull", "uniform", "censored_gumbel", "truncated_gumbel"])
def test_missing_invalid_and_infinite_input(name):
    kind = EVERY_KIND[name]
    good = np.array(kind.rows[-1], float)
    rows = np.vstack([kind.invalid, np.where(np.eye(len(good)), np.nan, good)])
    assert np.isnan(list(run(name, 0.5, 0.5, rows.T).values())).all()
    got, knots = run(name, [-INF, INF, np.nan], [0, 1, 1.5], good), kind.law(*good).knots
    assert_array_equal(got["cdf"], [0, 1, np.nan])
    assert_array_equal(got["crps"], [INF, INF, np.nan])
    assert_array_equal(got["quantile"], [knots[0], knots[-1], np.nan])


def test_a_bound_where_the_plain_cdf_has_rounded_to_0_or_1(dtype):
    loc, y = np.array([8, -40, -3]), np.array([0, 5, 5])
    got = run("censored_gumbel", y, 0.5, [loc, 1, 0, 5], dtype)["log_prob"]
    assert_allclose(got, [-np.exp(8), -45, stats.gumbel_r.logsf(8)], rtol=1e-5)


def test_truncation_beyond_the_reach_of_a_plain_quantile_gives_nan_and_no_wrong_number():
    got = run("truncated_gumbel", 1.0, 0.5, [-40, 1, 0, INF])
    # So far out, a Gumbel's tail is exponential.
    assert_allclose([got["log_prob"], got["cdf"]], [-1, 1 - np.exp(-1)], rtol=1e-7)
    assert np.isnan([got[method] for method in ("crps", "quantile", "mean", "variance")]).all()


@given(st.floats(-6, 6), st.floats(0.1, 10), st.floats(0, 30))
def test_quadrature_agrees_with_the_closed_form_of_a_twin(z, scale, y):
    got = run("censored_gumbel", y, 0.5, [z * scale, scale, 0, INF])
    want = run("censored_gev", y, 0.5, [z * scale, scale, 0, 0, INF])
    assert_allclose(list(got.values()), list(want.values()), rtol=1e-6, atol=1e-12)


def test_every_score_and_diagnostic_agrees_with_a_built_in_twin(rng):
    loc, scale = rng.normal(size=50), rng.uniform(1, 3, 50)
    obs, key = np.where(np.arange(50) == 3, np.nan, rng.gumbel(loc, scale)), jax.random.key(0)

    def results(forecast):
        return [
            scores.crps(obs, forecast),
            scores.log_score(obs, forecast),
            scores.dawid_sebastiani(obs, forecast),
            scores.brier(obs, forecast, 1.0),
            scores.quantile(obs, forecast, 0.9),
            scores.interval(obs, forecast),
            diagnostics.pit(obs, forecast),
            diagnostics.coverage(obs, forecast),
            diagnostics.spread_error(obs, forecast),
            diagnostics.pit_histogram(obs, forecast),
            diagnostics.median_error(obs, forecast),
            diagnostics.exceedance_curve(obs, forecast, np.array([0, 2.0])),
            forecast.sample(key, 2),
            forecast[:5].cdf(0.0),
            jax.vmap(scores.crps)(obs, forecast[:]),
        ]

    own, twin = (compiled(results, each)(each) for each in (Gumbel(loc, scale), GEV(loc, scale, 0.0)))
    for got, want in zip(jax.tree.leaves(own), jax.tree.leaves(twin), strict=True):
        assert_allclose(np.nan_to_num(got, nan=-99), np.nan_to_num(want, nan=-99), rtol=1e-7)


def test_memory_does_not_grow_with_the_nodes():
    def gradient(loc):
        return jax.grad(lambda loc: scores.crps(1.0, Censored(Gumbel(loc, 1.0), 0)).sum())(loc)

    loc = np.zeros(10_000)
    # One array for each of the 54 nodes would be more than this, and a gradient keeps several.
    assert jax.jit(gradient).lower(loc).compile().memory_analysis().temp_size_in_bytes < 150 * loc.nbytes


class Exponential(Weibull):
    """Its closed forms are marked, so that the tests can tell them from quadrature."""

    power: jax.Array = 1.0

    def cdf(self, y):
        return super().cdf(y)

    def mean(self):
        return np.float64(7)

    def crps(self, y):
        return 100 + jnp.exp(jnp.log(y)) + 2 * self.scale * (0.25 - self.cdf(y))


def test_closed_forms_are_used_and_follow_the_rules():
    scale, y = np.array([2, 2, 2, np.nan, -1], np.float32), np.array([1, 0, -3, 1, 1], np.float32)
    forecast = Exponential(scale)
    assert forecast.mean().dtype == np.float32
    assert_array_equal(forecast.mean(), [7, 7, 7, np.nan, np.nan])
    want = [102 - 4 * stats.expon.cdf(0.5), 101, 104]
    assert_allclose(scores.crps(y, forecast)[:3], want, rtol=1e-6)
    assert_array_equal(forecast.crps(y=y), scores.crps(y, forecast))
    slope = jax.jit(jax.grad(lambda scale: jnp.nansum(scores.crps(y, Exponential(scale)))))(scale)
    assert_allclose(slope[1:], [0.5, 0.5, 0, 0], atol=1e-6)


def test_a_subclass_is_a_frozen_pytree_with_checked_shapes():
    @dataclasses.dataclass(frozen=True)
    class Decorated(Gumbel):
        pass

    for kind in Gumbel, Decorated:
        forecast = kind([1, 2], scale=3.0)
        assert [np.shape(leaf) for leaf in jax.tree.leaves(forecast)] == [(2,), ()]
        with pytest.raises(dataclasses.FrozenInstanceError):
            forecast.loc = 0
        with pytest.raises(ValueError, match=r"y \(3,\), forecast \(2,\)"):
            forecast.cdf(np.zeros(3))
    with pytest.raises(ValueError, match=r"loc \(2,\), scale \(3,\)"):
        Gumbel(np.zeros(2), np.ones(3))


def test_mistakes_in_a_subclass_are_named():
    class Unfinished(Distribution):
        loc: jax.Array
        log_prob = Gumbel.log_prob.__wrapped__

    with pytest.raises(TypeError, match=r"Unfinished must define cdf\(y\) and quantile\(q\)"):
        Unfinished(0.0)
    for name in "mean", "shape":
        with pytest.raises(TypeError, match=f"cannot have a parameter '{name}'"):
            type("Clash", (Distribution,), {"__annotations__": {name: jax.Array}})
    with pytest.raises(TypeError, match="cannot replace cdf of Normal"):
        type("Altered", (Normal,), {"cdf": lambda self, y: y})


def test_wrappers_nest_and_keep_the_support_of_their_base():
    capped = Censored(Truncated(Normal(1.0, 2.0), lower=0), upper=3)
    law = stats.truncnorm(-0.5, INF, 1, 2)
    assert_allclose(capped.mean(), law.expect(lambda x: x, ub=3) + 3 * law.sf(3), rtol=1e-7)
    y = np.array([-1, 0, 2, 4, 5])
    for forecast, inside in [
        (Lomax(1.0, 3.0), y >= 0),
        (Censored(Weibull(1.0, 2.0), -3, 4), (y >= 0) & (y <= 4)),
        (Squared(Truncated(StudentT(0.0, 1.0, 5.0), upper=2)), (y >= 0) & (y <= 4)),
        (GEV(0.0, 1.0, -0.4), y <= 2.5),
    ]:
        assert (forecast.to_numpyro().support(y) == inside).all()
