"""Isotonic regression and the parts of scores, against the min-max formula and plain sums."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

from jaxpost import diagnostics, scores
from jaxpost.diagnostics import _crps_parts
from jaxpost.distributions import Ensemble, Normal
from tests.scores.showers import showers

traced_curve = jax.jit(jax.vmap(diagnostics.isotonic_reliability))


def min_max(event, probability, weights):
    """The fit at p is the greatest, over starts up to p, of the least mean from there to an end from p on."""
    levels = np.unique(probability)
    hits, cases = (
        np.append(0, np.cumsum([x[probability == p].sum() for p in levels]))
        for x in (weights * event, weights)
    )
    with np.errstate(all="ignore"):
        means = (hits[1:] - hits[:-1, None]) / (cases[1:] - cases[:-1, None])
    fitted = np.array([means[: i + 1, i:].min(1).max() for i in range(len(levels))])
    return fitted[np.searchsorted(levels, probability)]


@given(st.integers(0, 10**6), st.sampled_from([1, 3, 1000]))
def test_the_curve_pools_ties_and_leaves_out_what_is_missing(seed, steps):
    rng = np.random.default_rng(seed)
    probability = rng.integers(0, steps + 1, 25) / steps
    event, weights = rng.choice([0, 1, np.nan], 25, p=[0.5, 0.4, 0.1]), rng.integers(0, 4, 25).astype(float)
    used = ~np.isnan(event) & (weights > 0)
    order, wanted = np.argsort(probability[used]), np.full((2, 25), np.nan)
    wanted[:, : used.sum()] = np.stack(
        [probability[used], min_max(event[used], probability[used], weights[used])]
    )[:, order]
    batch = [np.stack([x, x[::-1]]) for x in (event, probability, weights)]
    for curve in (diagnostics.isotonic_reliability(*batch), traced_curve(*batch)):
        assert_allclose(curve, np.stack([wanted] * 2, 1), atol=1e-12, equal_nan=True)


def test_the_parts_of_the_brier_score_and_counts_as_weights():
    obs, members = showers()
    event, probability = (obs > 5) * 1.0, (members > 5).mean(1)
    score, best = (np.mean((p - event) ** 2) for p in (probability, min_max(event, probability, np.ones(60))))
    wanted = [score, score - best, event.var() - best, event.var()]
    assert_allclose(diagnostics.brier_decomposition(event, probability), wanted)
    kinds, levels = np.repeat([0, 1], 11), np.tile(np.arange(11) / 10, 2)
    counts = ((event == kinds[:, None]) & np.isclose(probability, levels[:, None])).sum(1)
    assert_allclose(diagnostics.brier_decomposition(kinds, levels, counts), wanted)


def recalibrated_crps(obs, cdf, edges):
    middles = (edges[1:] + edges[:-1]) / 2
    briers = [np.mean((min_max(obs <= z, cdf(z), np.ones(len(obs))) - (obs <= z)) ** 2) for z in middles]
    return np.diff(edges) @ briers


def test_the_parts_of_an_ensembles_crps_are_exact(monkeypatch):
    monkeypatch.setattr(_crps_parts, "_SWEPT_AT_ONCE", 1000)
    obs, members = showers()
    members[3, :4] = members[7, 2] = members[0] = obs[1] = np.nan
    y, x = obs[2:], members[2:]
    edges = np.unique(np.append(y, x[~np.isnan(x)]))
    best = recalibrated_crps(y, lambda z: (x <= z).sum(1) / (x == x).sum(1), edges)
    score, climate = scores.crps_ensemble(y, x).mean(), np.abs(y - y[:, None]).mean() / 2
    for function in (diagnostics.crps_decomposition, jax.jit(diagnostics.crps_decomposition)):
        assert_allclose(
            function(obs, Ensemble(members)), [score, score - best, climate - best, climate], 1e-9
        )


def test_the_parts_of_a_distributions_crps(rng):
    signal = rng.normal(280, 3, 40)
    obs = rng.normal(signal, 1)
    # With one scale, the forecasts are in the same order at every threshold, so this sum is exact.
    best = recalibrated_crps(obs, lambda z: stats.rankdata(-signal), np.sort(obs))
    parts = diagnostics.crps_decomposition(obs, Normal(signal + np.array([[0], [2]]), 4.0))
    assert_allclose(parts.score - parts.miscalibration, [best] * 2, rtol=0.01)
    assert_allclose(parts.score, parts.miscalibration - parts.discrimination + parts.uncertainty)
    assert parts.miscalibration[1] > parts.miscalibration[0] + 0.2


@pytest.mark.parametrize("shape", [(0,), (2, 0), (0, 3), (3,)])
def test_no_case_gives_nan(shape):
    nothing = np.full(shape, np.nan)
    assert diagnostics.isotonic_reliability(nothing, nothing).frequency.shape == shape
    for parts in (
        diagnostics.brier_decomposition(nothing, nothing),
        diagnostics.crps_decomposition(nothing, Ensemble(nothing[..., None])),
    ):
        assert parts.score.shape == shape[:-1]
        assert np.isnan(parts).all()
