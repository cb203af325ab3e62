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
from jaxpost.distributions import Censored, ModifiedCholesky, Normal
from jaxpost.multivariate._coupling import ensemble_copula_coupling, schaake_shuffle

KEY = jax.random.key(0)
couple = jax.jit(ensemble_copula_coupling, static_argnames="levels")
shuffle = jax.jit(schaake_shuffle, static_argnames="members")


def standard(*shape):
    return Normal(np.zeros(shape), 1.0)


@pytest.mark.parametrize("size", [7, 300])
@given(seed=st.integers(0, 2**32 - 1))
def test_members_become_the_quantiles_in_their_own_order(size, seed):
    rng = np.random.default_rng(seed)
    loc, raw = rng.normal(1, 1, (3, 4)), np.maximum(rng.normal(size=(3, size, 4)), 0)
    raw[0, rng.choice(size, 2), 1] = raw[2, :, 3] = np.nan
    coupled = np.asarray(couple(jax.random.key(seed), Censored(Normal(loc, 2.0), lower=0), raw))
    present = ~np.isnan(raw).any(-1)
    assert_array_equal(np.isnan(coupled), np.repeat(~present[..., None], 4, -1))
    for case in range(2):
        before, after = raw[case, present[case]], coupled[case, present[case]]
        levels = np.arange(1, len(after) + 1)[:, None] / (len(after) + 1)
        assert_allclose(np.sort(after, 0), np.maximum(stats.norm.ppf(levels, loc[case], 2), 0), atol=1e-9)
        assert (after[:, None] <= after)[before[:, None] < before].all()


@pytest.mark.parametrize("size", [4, pytest.param(300, marks=pytest.mark.slow)])
def test_ties_favour_no_member_and_invent_no_dependence(size):
    coupled = np.asarray(couple(KEY, standard(2000, 2), np.zeros((1, size, 2))))
    assert np.abs(coupled.mean(0)).max() < 0.1
    assert abs(np.corrcoef(coupled.reshape(-1, 2).T)[0, 1]) < 0.05


def test_random_levels_are_draws_from_the_marginals(rng):
    raw = rng.normal(size=(2000, 4, 2))
    raw[:, 1, 0] = np.nan
    coupled = np.asarray(couple(KEY, standard(2000, 2), raw, levels="random"))[:, [0, 2, 3]]
    assert stats.kstest(coupled.ravel(), "norm").pvalue > 0.01
    assert_array_equal(coupled.argsort(1), raw[:, [0, 2, 3]].argsort(1))


def test_templates_are_different_complete_rows_of_the_season_and_the_station(rng):
    # With 40 leads, the order of the members gives away which rows were drawn.
    past, past_yday = rng.normal(size=(2, 1, 9, 40)), np.array([1, 5, 11, 12, 180, 185, 357, 360, 366])
    past[:, :, 1, 7] = np.nan
    yday = np.array([1.0] * 300 + [182, 90, np.nan])
    members = np.asarray(shuffle(KEY, standard(40), past, 3, yday=yday, past_yday=past_yday, window=10))
    assert members.shape == (2, 303, 3, 40)
    assert np.isnan(members[:, 300, 2]).all()
    assert np.isnan(members[:, 301:]).all()

    def row_pairs(station, first, second):
        signs = np.sign(past[station, 0, :, None] - past[station, 0])
        return np.argwhere((signs == np.sign(first - second)[:, None, None]).all(-1))[:, 1:]

    for station, (*winter, summer) in enumerate(members[:, :301]):
        first, second, third = np.swapaxes(winter, 0, 1)
        rows = np.column_stack([row_pairs(station, first, second), row_pairs(station, first, third)[:, 1]])
        drawn, counts = np.unique(rows, return_counts=True)
        assert (len(rows), *drawn) == (300, 0, 2, 6, 7, 8)
        assert stats.chisquare(counts).pvalue > 0.01
        assert set(row_pairs(station, summer[:1], summer[1:2])[0]) == {4, 5}
        assert_allclose(np.abs(summer[:2]), stats.norm.ppf(2 / 3))


def test_both_restore_the_dependence_that_the_marginals_lack(rng):
    covariance = 0.9 ** np.abs(np.subtract.outer(range(4), range(4)))
    obs, past, *raw = rng.multivariate_normal(np.zeros(4), covariance, (22, 300))

    @jax.jit
    def scores(marginals):
        ensembles = (
            schaake_shuffle(KEY, marginals, past, 20),
            ensemble_copula_coupling(KEY, marginals, 3 + np.stack(raw, 1) / 2),
            ensemble_copula_coupling(KEY, marginals, np.zeros((1, 20, 4))),
        )
        return jp.scores.variogram(obs, jnp.stack(ensembles)).mean(-1)

    shuffled, coupled, independent = scores(standard(300, 4))
    assert max(shuffled, coupled) < 0.6 * independent


def test_gradients_reach_the_marginals_under_vmap(dtype, rng):
    raw = rng.normal(size=(2, 3, 5, 2)).astype(dtype)
    raw[0, 0, 0, 0] = raw[1, 2] = np.nan

    def total(loc, raw):
        marginals = Normal(loc, 2.0)
        both = jnp.stack(
            [ensemble_copula_coupling(KEY, marginals, raw), schaake_shuffle(KEY, marginals, raw, 5)]
        )
        assert both.dtype == dtype
        return jnp.nansum(both)

    by_loc, by_raw = jax.jit(jax.vmap(jax.grad(total, (0, 1))))(np.zeros((2, 3, 2), dtype), raw)
    assert_array_equal(by_loc, 2 * np.array([[4, 5, 5], [5, 5, 0]])[..., None].repeat(2, -1))
    assert_array_equal(by_raw, 0)


def test_no_cases_give_no_members():
    assert shuffle(KEY, standard(0, 2), np.zeros((5, 2)), 3).shape == (0, 3, 2)


MARGINS, ROWS = standard(3, 2), np.zeros((3, 2))
SEASON = {"members": 2, "yday": 1, "past_yday": [1, 2, 3], "window": 5}


@pytest.mark.parametrize(
    ("function", "template", "options", "message"),
    [
        (ensemble_copula_coupling, ROWS, {}, "members needs a member axis"),
        (ensemble_copula_coupling, np.zeros((3, 2, 5)), {}, "members must be (..., trajectories, k)"),
        (ensemble_copula_coupling, np.zeros((4, 5, 2)), {}, "members (without its last two axes) (4,)"),
        (ensemble_copula_coupling, ROWS[None], {"levels": "even"}, "levels must be one of"),
        (schaake_shuffle, ROWS, {}, "at most the 3 rows of past"),
        (schaake_shuffle, ROWS, {"window": 5}, "give all three"),
        (schaake_shuffle, ROWS, SEASON | {"past_yday": [1, 2]}, "past_yday must be"),
        (schaake_shuffle, ROWS, SEASON | {"yday": [1, 2]}, "yday (2,)"),
        (schaake_shuffle, ROWS, SEASON | {"window": -1}, "window must be"),
    ],
)
def test_bad_arguments_are_named(function, template, options, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        function(KEY, MARGINS, template, **options)


def test_the_marginals_must_be_univariate():
    with pytest.raises(TypeError, match="comes before members"):
        ensemble_copula_coupling(KEY, ROWS, MARGINS)
    with pytest.raises(TypeError, match="marginal"):
        schaake_shuffle(KEY, ModifiedCholesky(ROWS, ROWS + 1, ROWS[..., None]), ROWS, 2)
