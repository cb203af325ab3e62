"""Against crch 1.2-2 on real archives."""

import jax
import numpy as np
import pytest

import jaxpost as jp
from tests.support import DAY, read_shared, real_series

START = "2012-01-01"


def before_2010(series):
    return [values[series[3] < np.datetime64("2010")] for values in series[:3]]


def test_the_fit_by_likelihood():
    fit = jp.emos.fit(*before_2010(real_series("magdeburg_24h")))
    assert fit.n == 2919
    np.testing.assert_allclose(
        fit.coef, [0.4300515616, 1.0013681744, 0.10069532984, 0.46389517724], atol=1e-7
    )
    np.testing.assert_allclose(
        fit.se, [0.048030590215, 0.0033382745245, 0.028561085129, 0.034408126222], 1e-6
    )
    np.testing.assert_allclose(fit.loglik, -5434.8573666773, atol=1e-7)


def test_the_fit_by_crps():
    fit = jp.emos.fit(*before_2010(real_series("magdeburg_24h")), loss="crps")
    np.testing.assert_allclose(
        fit.coef, [0.46895678144, 1.0014812037, 0.057312003589, 0.42870258362], atol=1e-7
    )


@pytest.mark.parametrize("hours", [24, 48])
@pytest.mark.parametrize("scheme", ["sliding", "plus"])
def test_every_day_of_the_window_schemes(hours, scheme):
    series, peer = (
        real_series(f"magdeburg_{hours}h"),
        read_shared(f"reference/magdeburg_{hours}h_hindcast.csv"),
    )
    run = jp.emos.hindcast(*series, scheme=scheme, lead=np.timedelta64(hours, "h"), start=START)
    rows = np.searchsorted(series[3], peer["date"].to_numpy())
    assert run.converged[rows].all()
    np.testing.assert_array_equal(run.n[rows], peer[f"{scheme}_n"])
    np.testing.assert_allclose(run.forecast.loc[rows], peer[f"{scheme}_loc"], atol=1e-3)
    np.testing.assert_allclose(run.forecast.scale[rows], peer[f"{scheme}_scale"], atol=1e-3)
    np.testing.assert_allclose(run.loglik[rows], peer[f"{scheme}_loglik"], atol=1e-4)


@pytest.mark.parametrize(("hours", "expected"), [(24, 0.738), (48, 0.875)])
def test_the_regularized_crps(hours, expected):
    series = real_series(f"magdeburg_{hours}h")
    run = jp.emos.hindcast(*series, scheme="regularized", lead=np.timedelta64(hours, "h"), start=START)
    assert np.nanmean(jp.scores.crps(series[0], run.forecast)) == pytest.approx(expected, rel=0.02)


@pytest.mark.parametrize("scheme", ["sliding", "regularized", "plus"])
def test_kelvin_in_float32_gives_the_forecasts_of_celsius(scheme):
    obs, mean, spread, time = real_series("magdeburg_24h")
    celsius = jp.emos.hindcast(obs, mean, spread, time, scheme=scheme, lead=DAY, start=START)
    with jax.enable_x64(False):
        kelvin = jp.emos.hindcast(
            obs + 273.15, mean + 273.15, spread, time, scheme=scheme, lead=DAY, start=START
        )
    assert kelvin.forecast.loc.dtype == np.float32
    np.testing.assert_array_equal(kelvin.status, celsius.status)
    np.testing.assert_allclose(
        np.asarray(kelvin.forecast.loc, float) - 273.15, celsius.forecast.loc, atol=0.01
    )
    np.testing.assert_allclose(kelvin.forecast.scale, celsius.forecast.scale, atol=0.01)


def test_rain_with_zero_spread_gets_finite_forecasts():
    series = real_series("innsbruck_rain")
    run = jp.emos.hindcast(*series, scheme="sliding", lead=8 * DAY)
    zero = (series[2] == 0) & (run.n >= 10)
    assert zero.any()
    assert np.isfinite(jp.scores.crps(series[0], run.forecast)[zero]).all()
