"""Plain mistakes in array input get a message, and what only looks like them does not."""

import jax
import numpy as np
import pytest

import jaxpost as jp
from jaxpost import diagnostics, emos, scores
from jaxpost.distributions import Ensemble, Normal
from tests.support import DAY, days, linear_series

ROW = np.array([0.0, 1, 0, 1])
COLUMN, FORECAST, PERCENT = ROW[:, None], Normal(ROW, 1.0), np.array([10.0, 90, 30, 70])


@pytest.mark.parametrize(
    "call",
    [
        *(lambda f=f: f(COLUMN, FORECAST) for f in (scores.crps, scores.log_score, scores.dawid_sebastiani)),
        *(
            lambda name=name: getattr(diagnostics, name)(COLUMN, FORECAST)
            for name in ("pit", "pit_histogram", "coverage", "spread_error", "median_error")
        ),
        *(lambda f=f: f(COLUMN, ROW) for f in (scores.brier, scores.skill, scores.diebold_mariano)),
        *(lambda f=f: f(COLUMN, ROW) for f in (diagnostics.reliability, diagnostics.roc, jp.plots.roc)),
        lambda: scores.crps(ROW, Normal(COLUMN, 1.0)),
        lambda: scores.crps_ensemble(ROW, np.ones((4, 1, 3))),
        lambda: scores.brier(COLUMN, FORECAST, 0.5),
        lambda: scores.quantile(COLUMN, ROW, 0.5),
        lambda: scores.interval(COLUMN, (ROW, ROW + 1)),
        lambda: jp.plots.coverage(COLUMN, FORECAST),
        lambda: jax.jit(scores.crps)(COLUMN, FORECAST),
    ],
)
def test_a_column_beside_a_row_is_refused(call):
    with pytest.raises(ValueError, match=r"\(4, 1\) is a column beside"):
        call()


@pytest.mark.parametrize("call", [lambda: FORECAST.log_prob(COLUMN), lambda: Normal(COLUMN, ROW + 1)])
def test_a_distribution_warns_of_a_column_at_the_users_line(call):
    with pytest.warns(UserWarning, match="is a column beside") as heard:
        call()
    assert heard[0].filename == __file__


def test_all_pairs_can_be_asked_for():
    assert scores.crps(COLUMN, Normal(ROW[None], 1.0)).shape == (4, 4)
    assert scores.crps(COLUMN[:3], FORECAST).shape == (3, 4)
    assert scores.quantile(ROW, FORECAST, PERCENT[:, None] / 100).shape == (4, 4)
    assert Normal(np.ones((4, 4)), COLUMN + 1).shape == (4, 4)


def test_percentages_and_amounts_are_named():
    for call in (scores.brier, diagnostics.reliability):
        with pytest.raises(ValueError, match=r"from 10 to 90\. Divide percentages"):
            call(ROW, PERCENT)
        with pytest.raises(ValueError, match="1 where the event happened"):
            call(PERCENT, ROW)
    with pytest.warns(UserWarning, match="Divide percentages"):
        assert diagnostics.roc_area(ROW, PERCENT) == 1
    np.testing.assert_allclose(
        scores.brier([1, np.nan], [1 + 1e-7, 0.5]), [0, np.nan], atol=1e-9, equal_nan=True
    )


@pytest.mark.parametrize(
    "make",
    [
        lambda: emos.Plus(years=1461),
        lambda: emos.Smooth(size=1461),
        lambda: emos.Regularized(steps=10**6),
        lambda: emos.Adaptive(error_half_lives=range(1, 999)),
        lambda: jp.additive.smooth("x", size=10**6),
        lambda: diagnostics.pit_histogram(ROW, FORECAST, 10**9),
    ],
)
def test_absurd_counts_are_refused(make):
    with pytest.raises(ValueError, match="must be at most"):
        make()


def test_a_vast_min_rows_is_never_met(rng):
    assert emos.fit(*linear_series(rng, 20), min_rows=10**20).status == jp.Status.TOO_FEW_ROWS


def test_more_years_than_the_archive_has_change_nothing(rng):
    series = linear_series(rng, (2, 50))
    many, few = (
        emos.hindcast(*series, days(50), scheme=scheme, lead=DAY)
        for scheme in (emos.Plus(years=200), "sliding")
    )
    np.testing.assert_allclose(many.coef[:, 10:], few.coef[:, 10:])


STEPS = np.arange(1, 60)
STORED = {
    "float32": (STEPS / 10).astype("f4"),
    "float32, widened": (STEPS / 10).astype("f4").astype(float),
    "packed": STEPS * 0.1,
    "packed in float32": STEPS.astype("f4") * np.float32(0.1),
    "packed in hundredths": (10 * STEPS).astype("f4") * np.float32(0.01),
}


@pytest.mark.parametrize("stored", STORED)
def test_a_value_on_the_threshold_as_it_was_stored_is_not_above_it(stored, dtype):
    values, limits = STORED[stored], STEPS / 10
    np.testing.assert_equal(np.asarray(scores.brier(values, 0 * limits, limits)), 0)
    np.testing.assert_equal(np.asarray(scores.brier(values, 0 * limits, limits - 1e-5)), 1)
    np.testing.assert_equal(np.asarray(jp.storms.exceedance(values[None], limits)), 0)
    np.testing.assert_equal(np.asarray(Ensemble(values[:, None]).cdf(limits)), 1)
    curve = diagnostics.exceedance_curve(values, Ensemble(values[:, None]), limits)
    np.testing.assert_allclose(curve, [1 - STEPS / len(STEPS)] * 2, atol=1e-6)


def test_a_true_float64_just_above_the_threshold_is_above_it():
    assert scores.brier(np.array(0.1 + 1e-12), 0.0, 0.1) == 1


def test_a_traced_threshold_is_rounded_like_the_obs():
    assert jax.jit(scores.brier)(np.float32(0.1), 0.0, np.float64(0.1)) == 0
