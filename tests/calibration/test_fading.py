"""Fading sums equal a plain sum over the events, however those are cut and ordered."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from jaxpost.calibration._fading import Events, FadingSums

MOMENTS = st.lists(st.tuples(st.integers(0, 3), st.integers(-3000, 3000)), max_size=20)
HALF_LIVES = np.array([0.3, 4.0])


def events(moments, seed):
    key, minute = np.reshape(moments, (-1, 2)).astype(np.int64).T
    return Events(key, minute, np.random.default_rng(seed).normal(size=(len(key), 2)))


def plain_sums(known, key, minute):
    days = (minute[:, None] - known.minute) / 1440
    counts = (key[:, None] == known.key) & (days >= 0)
    return np.einsum("qe,qec,ec->qc", counts, 0.5 ** (np.abs(days)[..., None] / HALF_LIVES), known.terms)


@given(MOMENTS, MOMENTS, MOMENTS)
def test_sums_are_those_of_the_events_up_to_each_time(first, second, wanted):
    first, second, (key, minute, _) = events(first, 0), events(second, 1), events(wanted, 2)
    sums = FadingSums(HALF_LIVES, first)
    np.testing.assert_allclose(sums.at(key, minute), plain_sums(first, key, minute), atol=1e-12)
    both, later = Events(*map(np.concatenate, zip(first, second, strict=True))), minute + 6000
    carried = FadingSums(HALF_LIVES, second, sums.latest)
    np.testing.assert_allclose(carried.at(key, later), plain_sums(both, key, later), atol=1e-12)
