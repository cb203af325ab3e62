import datetime

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxpost as jp
from jaxpost import Status
from jaxpost.calibration._calendar import Calendar
from jaxpost.emos import Plus, Regularized, Sliding
from tests.support import DAY, central_difference, days, linear_series

SHAPE = (3, 120)
TIME = days(120)
every_scheme = pytest.mark.parametrize("scheme", ["sliding", "regularized", "plus", "smooth", "adaptive"])


def run(series, scheme="sliding", time=TIME, lead=DAY, **settings):
    return jp.emos.hindcast(*series, time, scheme=scheme, lead=lead, **settings)


def assert_same_forecasts(first, second, atol=1e-9):
    assert np.isfinite(first.loc).any()
    np.testing.assert_allclose(first.loc, second.loc, atol=atol, equal_nan=True)
    np.testing.assert_allclose(first.scale, second.scale, atol=atol, equal_nan=True)


@given(
    seed=st.integers(0, 1000),
    lead_hours=st.sampled_from([6, 24, 30, 24 * 330, 24 * 400]),
    width=st.sampled_from([0.5, 40, 400]),
    reach=st.sampled_from([1, 40, 300]),
)
def test_windows_hold_exactly_the_rows_that_the_rule_names(seed, lead_hours, width, reach):
    hours = 6 * np.random.default_rng(seed).integers(0, 4 * 1700, (2, 300))
    lead = np.timedelta64(lead_hours, "h")
    calendar = Calendar(hours.shape, np.datetime64("2011-01-01T00") + hours, lead)
    starts, lengths = calendar.slices(Plus(width, reach)._ages(calendar.fit_lead))
    for row in range(0, hours.size, 7):
        station, fit = row // 300, calendar.fit_of_row[row]
        age = (hours.flat[row] - hours[station]) / 24
        same_season = (np.abs(age[:, None] - [365, 731, 1096, 1461]) <= reach).any(1) & (age <= 1461)
        wanted = (age >= lead_hours / 24) & ((age < lead_hours / 24 + width) | same_season)
        taken = np.concatenate(
            [calendar.order[a : a + n] for a, n in zip(starts[fit], lengths[fit], strict=True)]
        )
        assert sorted(taken) == (300 * station + np.flatnonzero(wanted)).tolist()


def test_a_sliding_forecast_is_the_fit_of_its_window(rng):
    series, weights = linear_series(rng, SHAPE), rng.uniform(1, 2, SHAPE)
    result = run(series, Sliding(days=30), lead=2 * DAY, weights=weights, loss="crps")
    fit = jp.emos.fit(*(values[:, 69:99] for values in series), weights=weights[:, 69:99], loss="crps")
    for field in ("coef", "se", "loglik", "n"):
        np.testing.assert_allclose(getattr(result, field)[:, 100], getattr(fit, field), atol=1e-8)


@every_scheme
def test_an_obs_unknown_at_issue_time_changes_nothing(rng, scheme):
    obs, mean, spread = linear_series(rng, SHAPE)
    changed = obs + 5 * (np.arange(120) >= 70)
    before, after = (run((y, mean, spread), scheme, lead=np.timedelta64(49, "h")) for y in (obs, changed))
    assert_same_forecasts(before.forecast[:, :73], after.forecast[:, :73], atol=1e-12)
    next_refit = -1 if scheme == "smooth" else 73
    assert (before.forecast.loc[:, next_refit] != after.forecast.loc[:, next_refit]).all()


def test_a_lead_of_zero_does_not_train_on_the_row_itself(rng):
    series = linear_series(rng, SHAPE)
    assert_same_forecasts(run(series, lead=0 * DAY).forecast, run(series).forecast)


@every_scheme
def test_order_gaps_and_neighbours_do_not_matter(rng, scheme):
    series = np.stack(linear_series(rng, SHAPE))
    series[:, 1, :30] = series[:, 1, 62:67] = np.nan
    whole = run(series, scheme)
    shuffled = rng.permutation(120)
    assert_same_forecasts(
        whole.forecast[:, shuffled], run(series[..., shuffled], scheme, TIME[shuffled]).forecast
    )

    no_time = np.where(np.isnan(series[0]), np.datetime64("NaT", "D"), TIME)
    assert_same_forecasts(whole.forecast, run(series, scheme, no_time).forecast)
    series[:, 0] = np.inf
    assert_same_forecasts(whole.forecast[1:], run(series, scheme).forecast[1:])


@every_scheme
def test_rows_without_a_forecast_say_why(rng, scheme):
    obs, mean, spread = linear_series(rng, SHAPE)
    mean[0, 50], obs[0, 51], obs[1], obs[2] = np.nan, np.nan, 0, mean[2]
    result = run((obs, mean, spread), scheme, start=TIME[5])
    assert result.status[0, :11].tolist() == [Status.BEFORE_START] * 5 + [Status.TOO_FEW_ROWS] * 5 + [
        Status.OK
    ]
    assert result.status[0, 50:52].tolist() == [Status.MISSING_INPUT, Status.OK]
    assert result.status[1:, -1].tolist() == [Status.CONSTANT_OBS, Status.EXACT_FIT]
    np.testing.assert_array_equal(np.isfinite(result.forecast.scale), result.status < Status.TOO_FEW_ROWS)


def test_a_start_after_the_last_row_forecasts_nothing(rng):
    assert (run(linear_series(rng, SHAPE), start="2030-01-01").status == Status.BEFORE_START).all()


def test_rows_that_share_a_time_share_a_fit(rng):
    series = linear_series(rng, SHAPE)
    pooled = run([values.ravel() for values in series], time=np.tile(TIME, 3))
    fit = jp.emos.fit(*(values[:, 60:100].ravel() for values in series))
    np.testing.assert_allclose(pooled.coef[100::120], np.tile(fit.coef, (3, 1)), atol=1e-8)


def test_each_series_may_have_its_own_lead(rng):
    series = linear_series(rng, SHAPE)
    mixed = run(series, lead=DAY * np.array([1, 5, 1]))
    assert_same_forecasts(mixed.forecast[1], run(series, lead=datetime.timedelta(days=5)).forecast[1])


def test_a_runaway_scale_is_flagged_and_held_to_the_training_range(rng):
    obs, mean, spread = linear_series(rng, SHAPE)
    spread[:, -1] = 100
    result = run((obs, mean, spread))
    assert (result.status[:, -1] == Status.EXTRAPOLATED).all()
    coef = result.coef[:, -1]
    np.testing.assert_allclose(
        result.forecast.scale[:, -1], np.exp(coef[:, 2] + coef[:, 3] * spread[:, 79:119].max(1))
    )


def test_regularized_paths_are_calmer_and_more_steps_approach_sliding(rng):
    series = linear_series(rng, SHAPE)
    sliding, calm = run(series), run(series, "regularized")
    assert np.std(np.diff(calm.coef[:, 60:, 3])) < 0.5 * np.std(np.diff(sliding.coef[:, 60:, 3]))
    assert (calm.loglik[:, 10:] <= sliding.loglik[:, 10:] + 1e-9).all()
    np.testing.assert_allclose(
        run(series, Regularized(steps=30)).coef[:, 60:], sliding.coef[:, 60:], atol=1e-4
    )


def test_regularized_takes_the_steps_of_an_optax_optimiser(rng):
    obs, mean, spread = (values[0, :42] for values in linear_series(rng, SHAPE))
    settings = {"optimizer": optax.sgd(0.01), "start": TIME[40]}
    result = run((obs, mean, spread), Regularized(first_steps=1), TIME[:42], **settings)
    origin, coef = mean[:40].mean(), np.array([0, 1, 0.1, 1])
    for day in (40, 41):
        y, m, s = obs[day - 40 : day] - origin, mean[day - 40 : day] - origin, spread[day - 40 : day]
        scale = np.exp(coef[2] + coef[3] * s)
        z = (y - coef[0] - coef[1] * m) / scale
        coef = coef - 0.01 * np.mean([-z / scale, -z / scale * m, 1 - z * z, (1 - z * z) * s], 1)
        np.testing.assert_allclose(
            result.forecast.loc[day], origin + coef[0] + coef[1] * (mean[day] - origin)
        )


@pytest.mark.parametrize("scheme", ["sliding", "regularized"])
def test_gradients_match_finite_differences(rng, scheme):
    series = np.stack(linear_series(rng, (40, 120)))  # more than one chunk
    series[0, 0, 70] = series[1, 1, 80] = np.nan

    def score(series):
        return jnp.nanmean(jp.scores.crps(series[0], run(series, scheme, start=TIME[60]).forecast))

    direction = rng.normal(size=series.shape)
    gradient = jax.jit(jax.grad(score))(series)
    np.testing.assert_allclose(
        np.vdot(gradient, direction), central_difference(score, series, direction, 1e-6), 1e-4
    )


@pytest.mark.parametrize("scheme", ["sliding", "regularized"])
def test_jit_vmap_and_grad_together_in_float32(rng, scheme):
    series = np.stack(linear_series(rng, SHAPE), 1)
    expected = jp.scores.crps(series[:, 0], run(series.swapaxes(0, 1), scheme, start=TIME[40]).forecast)

    def score(one):
        return jnp.nanmean(jp.scores.crps(one[0], run(one, scheme, start=TIME[40]).forecast))

    with jax.enable_x64(False):
        value, gradient = jax.jit(jax.vmap(jax.value_and_grad(score)))(series.astype("float32"))
    assert value.dtype == gradient.dtype == np.float32
    assert np.isfinite(gradient).all()
    np.testing.assert_allclose(value, np.nanmean(expected, 1), rtol=1e-3)


def test_progress_rises_to_one(rng):
    heard = []
    run(linear_series(rng, (50, 120)), progress=lambda _, done: heard.append(done))
    assert len(heard) > 1
    assert heard == sorted(heard)
    assert heard[-1] == 1


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"lead": 24}, "lead must be a duration"),
        ({"lead": -DAY}, "lead must not be negative"),
        ({"lead": DAY * np.ones(120, int)}, "lead"),
        ({"time": np.arange(120)}, "time must be datetime64"),
        ({"time": TIME[:-1]}, "time must be"),
        ({"scheme": "rolling"}, "scheme must be one of sliding"),
        ({"start": "soon"}, "start must be datetime64"),
    ],
)
def test_bad_arguments_are_named(rng, change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        run(linear_series(rng, SHAPE), **change)


@pytest.mark.parametrize("make", [lambda: Sliding(0), lambda: Plus(years=0.5), lambda: Regularized(days=DAY)])
def test_bad_scheme_settings_are_refused(make):
    with pytest.raises(ValueError, match=r"(days|years) must be"):
        make()
