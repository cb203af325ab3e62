"""Warnings, their value, and fractions of fields, against figures of the package `scores` and plain loops."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxpost import diagnostics
from jaxpost.distributions import Ensemble
from tests.scores.showers import showers

OBS, MEMBERS = showers()
EVENT, PROBABILITY = OBS > 5, 1 - (MEMBERS <= 5).mean(1)


def test_the_counts_and_their_ratios():
    ratios = [0.90909091, 0.31034483, 0.23684211, 1.31818182, 0.81666667]
    skills = [0.64516129, 0.45990180, 0.67224880, 0.63004484, 0.82606427]
    assert_allclose(diagnostics.contingency(EVENT, PROBABILITY >= 0.5), [20, 2, 9, 29, *ratios, *skills])
    counted = diagnostics.contingency([1, 1, 0, 0, np.nan], [1, 0, 1, 0, 1], [20, 2, 9, 29, 5])
    assert_allclose(counted, [20, 2, 9, 29, *ratios, *skills])
    quiet = diagnostics.contingency([0, 0], [0, 0])
    assert quiet.accuracy == 1
    assert np.isnan([quiet.hit_rate, quiet.sedi, quiet.heidke]).all()


@pytest.mark.parametrize("wrap", [lambda f, **_: f, jax.jit], ids=["known", "traced"])
def test_economic_value(wrap):
    value, ratios = wrap(diagnostics.economic_value, static_argnames="best"), np.array([0.1, 0.3, 0.7])
    assert_allclose(value(EVENT, PROBABILITY, ratios), [0.52631579, 0.59649123, 0.33333333])
    assert_allclose(value(EVENT, PROBABILITY, ratios, best=True), [0.65789474, 0.68421053, 0.48484848])
    assert_allclose(value(np.stack([EVENT, 0 * EVENT]), EVENT, 0.2), [1, np.nan], equal_nan=True)


def test_fractions_skill():
    obs, field = OBS.reshape(6, 10), MEMBERS[:, 0].reshape(6, 10)
    found = [diagnostics.fractions_skill(obs, field, 5.0, size).skill for size in (1, 2, 3)]
    assert_allclose(found, [0.77551020, 0.86687307, 0.90891283])


def test_fractions_skill_of_members_with_missing_cells():
    obs, members = OBS.reshape(6, 10).copy(), MEMBERS.reshape(6, 10, 10).copy()
    obs[:2, :3] = members[4, 4] = np.nan
    present = ~np.isnan(obs + members.sum(-1))
    error = reference = 0
    for y, x in np.ndindex(5, 9):
        window = slice(y, y + 2), slice(x, x + 2)
        if (kept := present[window]).any():
            o, f = (obs[window][kept] > 5).mean(), (members[window][kept] > 5).mean()
            error, reference = error + kept.mean() * (f - o) ** 2, reference + kept.mean() * (f**2 + o**2)
    found = diagnostics.fractions_skill(obs, Ensemble(members), 5.0, 2)
    assert_allclose(found, [1 - error / reference, error, reference])


def test_mistakes_are_named():
    with pytest.raises(ValueError, match="weights cannot be negative"):
        diagnostics.contingency([1, 0], [1, 0], [1, -1])
    with pytest.raises(ValueError, match="For amounts, give obs > threshold"):
        diagnostics.brier_decomposition(OBS, PROBABILITY)
    with pytest.raises(ValueError, match="cost_loss must lie between 0 and 1"):
        diagnostics.economic_value(EVENT, PROBABILITY, 10)
    with pytest.raises(ValueError, match="size must be at most 6"):
        diagnostics.fractions_skill(OBS.reshape(6, 10), OBS.reshape(6, 10), 5.0, 7)
    with pytest.raises(ValueError, match="Wrap ensemble members"):
        diagnostics.fractions_skill(OBS.reshape(6, 10), MEMBERS.reshape(6, 10, 10), 5.0, 2)
