"""The framework round a calibrator: what each call may see, and what is made of its answers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import jaxpost as jp
from jaxpost import Status
from jaxpost.calibration import Cases
from tests.calibration.methods import MeanError, RunningError
from tests.support import DAY, days, linear_series


def ragged(seed, lead_hours):
    """Two leads, with rows in no order, at uneven times, and with obs missing."""
    rng = np.random.default_rng(seed)
    hours = np.stack([rng.choice(24 * 40, 60, replace=False) for _ in range(2)])
    obs, mean = rng.normal(size=(2, 2, 60))
    obs[rng.random(obs.shape) < 0.2] = np.nan
    lead = np.array([lead_hours, 30], "timedelta64[h]")
    return Cases(obs=obs, mean=mean, time=np.datetime64("2020-01-01T00") + hours, lead=lead)


def mean_error_until(cases, until):
    """(series, rows): the mean and the count of the errors up to each row's time in `until`."""
    seen = cases.complete[:, None, :] & (cases.time[:, None, :] <= until[:, :, None])
    count = seen.sum(2)
    return np.where(seen, (cases.obs - cases.mean)[:, None, :], 0).sum(2) / np.maximum(count, 1), count


@given(seed=st.integers(0, 999), lead_hours=st.sampled_from([0, 6, 24, 200]))
def test_fit_and_update_see_each_obs_once_it_is_known_and_never_before(seed, lead_hours):
    cases, start = ragged(seed, lead_hours), np.datetime64("2020-01-15")
    issued = cases.time - np.maximum(cases.lead, np.timedelta64(1, "m"))[:, None]
    wanted, period = cases.time >= start, (issued - start) // np.timedelta64(10, "D")
    refit = issued.copy()
    for number in np.unique(period[wanted]):
        refit[period == number] = issued[wanted & (period == number)].min()
    fitted, rows = mean_error_until(cases, refit)
    status = np.where(wanted, np.where(rows < 10, Status.TOO_FEW_ROWS, Status.OK), Status.BEFORE_START)
    for calibrator, bias in (MeanError(), fitted), (RunningError(), mean_error_until(cases, issued)[0]):
        result = calibrator.hindcast(cases, start)
        assert_array_equal(result.status, status)
        assert_allclose(result.forecast.loc[status == 0], (cases.mean + bias)[status == 0], atol=1e-12)
        assert_array_equal(result.training_rows[status == 0], rows[status == 0])
        assert np.isnan(result.forecast.loc[status != 0]).all()


def test_a_forecast_of_nan_gets_a_status_and_a_short_archive_none():
    mean = np.where(np.arange(40) == 35, np.nan, 1.0)
    cases = Cases(obs=np.ones(40), mean=mean, time=days(40), lead=DAY)
    assert MeanError().hindcast(cases).status[0, 34:37].tolist() == [0, Status.MISSING_INPUT, 0]
    assert MeanError(scale=-1).hindcast(cases).status[0, 34] == Status.INVALID_INPUT
    assert (MeanError(refit_days=99).hindcast(cases).status == Status.TOO_FEW_ROWS).all()


@pytest.mark.parametrize(
    ("answer", "message"),
    [
        (lambda mean: jp.distributions.Normal(mean, 1.0), "must return a distribution and a status"),
        (lambda mean: (jp.distributions.Normal(mean[0], 1.0), 0), "must forecast each of the cases"),
        (lambda mean: (jp.distributions.Normal(mean, 1.0), 99), "a code of jaxpost.Status"),
    ],
)
def test_a_wrong_answer_names_the_method(answer, message):
    class Faulty(MeanError):
        def predict(self, state, cases):
            return answer(cases.mean)

    with pytest.raises((TypeError, ValueError), match=rf"Faulty\.predict .*{message}"):
        Faulty().hindcast(ragged(0, 24))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"spread": np.ones(4)}, r"shapes do not broadcast.*spread \(4,\)"),
        ({"time": np.arange(3)}, "time must be datetime64"),
        ({"lead": 24}, "lead must be a duration"),
        ({"lead": np.repeat(DAY, 3)}, "one for each of 1 series"),
        ({"station": ["a", "b", "c"]}, "station must be whole numbers"),
    ],
)
def test_cases_that_make_no_sense_are_refused(change, message):
    with pytest.raises((TypeError, ValueError), match=message):
        Cases(**{"obs": np.ones(3), "mean": np.ones(3), "time": days(3), "lead": DAY} | change)


def test_a_regression_is_differentiated_with_respect_to_its_cases(rng):
    obs, mean, spread = linear_series(rng, 50)

    def score(cases):
        return jnp.nanmean(jp.scores.crps(obs, jp.emos.Regression("sliding").hindcast(cases).forecast))

    gradient = jax.jit(jax.grad(score))(Cases(obs=obs, mean=mean, spread=spread, time=days(50), lead=DAY))
    # The regression absorbs a shift or a stretch of the forecasts, and no forecast sees the last obs.
    assert np.abs(gradient.mean).max() > 1e-3
    assert_allclose([gradient.mean.sum(), gradient.mean[0] @ mean, gradient.obs[0, -1]], 0, atol=1e-7)


def test_a_regression_steps_from_day_to_day_as_its_hindcast_does(rng):
    obs, mean, spread = linear_series(rng, 400)
    calibrator = jp.emos.Regression("adaptive")

    def cases(rows):
        return Cases(obs=obs[rows], mean=mean[rows], spread=spread[rows], time=days(400)[rows], lead=DAY)

    state, found = calibrator.fit(cases(slice(395))), []
    for day in range(395, 400):
        found.append(calibrator.predict(state, cases([day])).forecast.loc[0, 0])
        state = calibrator.update(state, cases([day]))
    assert_allclose(
        found, calibrator.hindcast(cases(slice(400)), days(400)[395]).forecast.loc[0, 395:], rtol=1e-7
    )


def test_a_calibrator_needs_a_name_of_its_own():
    with pytest.raises(ValueError, match="needs a name of its own"):
        jp.calibration.register(type("Nameless", (MeanError,), {}))
    with pytest.raises(TypeError, match="subclass of Calibrator"):
        jp.calibration.register(MeanError())
