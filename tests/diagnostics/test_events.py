import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from jaxpost import diagnostics

reliability = jax.jit(diagnostics.reliability, static_argnums=2)
roc, roc_area = jax.jit(diagnostics.roc), jax.jit(diagnostics.roc_area)


def test_reliability_matches_binned_means(rng):
    probability = rng.uniform(0.2, 1, 200)
    event = (rng.random(200) < probability).astype(float)
    event[0], probability[1], probability[2] = np.nan, np.nan, 1
    result = diagnostics.reliability(event, probability)
    means = stats.binned_statistic(probability[2:], [probability[2:], event[2:]], range=(0, 1))[0]
    assert_allclose(result[:2], means, equal_nan=True)
    assert_array_equal(result.cases, np.histogram(probability[2:], 10, (0, 1))[0])


def test_a_probability_on_an_edge_goes_into_the_bin_above(dtype):
    shares = np.arange(51, dtype=dtype) / 50
    result = reliability(np.ones(51, dtype), np.stack([shares, 1 - shares]), 50)
    assert_array_equal(result.cases, [[1] * 49 + [2]] * 2)


def test_bin_means_do_not_drift_over_millions_of_cases_in_float32():
    probability = np.full(2_000_000, 0.7, np.float32)
    assert_allclose(reliability(probability > 0, probability, 1).probability, 0.7, rtol=1e-4)


@given(arrays(float, 12, elements=st.sampled_from([0, 0.25, 0.5, 1]), fill=st.nothing()))
def test_roc_matches_counting_and_the_mann_whitney_statistic(probability):
    event = np.array([1, 1, 1, 1, 0, 0, 0, 0, 0, 0, np.nan, 1])
    probability[-1] = np.nan
    events, others = probability[:4], probability[4:10]
    false_alarms, hits, threshold = map(np.asarray, roc(event, probability))
    assert_allclose(hits, (events >= threshold[:, None]).mean(-1), atol=1e-15)
    assert_allclose(false_alarms, (others >= threshold[:, None]).mean(-1), atol=1e-15)
    area = stats.mannwhitneyu(events, others).statistic / 24
    assert_allclose([roc_area(event, probability), np.trapezoid(hits, false_alarms)], area, atol=1e-15)


@pytest.mark.parametrize("cases", [0, 12])
def test_without_an_event_there_is_no_hit_rate(cases):
    event, probability = np.zeros(cases), np.linspace(0, 1, cases)
    assert np.isnan(roc_area(event, probability))
    hit_rate = roc(event, probability).hit_rate
    assert (hit_rate.shape, hit_rate.dtype) == ((cases + 1,), np.float64)
    assert np.isnan(hit_rate).all()


@pytest.mark.parametrize("function", [diagnostics.reliability, diagnostics.roc, diagnostics.roc_area])
def test_bad_shapes_are_named(function):
    with pytest.raises(ValueError, match=r"event \(4,\), probability \(4, 3\)"):
        function(np.zeros(4), np.zeros((4, 3)))
    with pytest.raises(ValueError, match="event needs a last axis"):
        function(1, 0.5)
