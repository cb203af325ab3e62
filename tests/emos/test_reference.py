"""Against crch 1.2-2 and mgcv on real archives."""

import json

import jax
import numpy as np
import pytest

import jaxpost as jp
from tests.support import DAY, read_shared, real_series, shared_file

START = "2012-01-01"


@pytest.mark.parametrize("index", range(8))
def test_each_fit_of_the_reference(index):
    peer = json.loads(shared_file("reference/fits.json").read_text())["fits"][index]
    name = peer["file"].split(".")[0]
    obs, mean, spread, time = real_series(name, transform=np.sqrt if "rain" in name else np.positive)
    left_out = (time >= np.datetime64("2010")) | ((obs == 0) & ("obs > 0" in peer["file"]))
    fit = jp.emos.fit(
        obs[~left_out], mean[~left_out], spread[~left_out], peer["family"], peer["loss"].replace("ml", "log")
    )
    assert (fit.n, fit.status) == (peer["n"], jp.Status.OK)
    np.testing.assert_allclose(fit.coef, peer["coef"], atol=2e-5)
    if peer["loss"] == "ml":
        np.testing.assert_allclose(fit.se, peer["se"], rtol=1e-4)
        np.testing.assert_allclose(fit.loglik, peer["loglik"], atol=1e-6)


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


@pytest.mark.parametrize("scheme", ["sliding", "regularized", "plus", "smooth", "adaptive"])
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
        np.asarray(kelvin.forecast.loc, float) - 273.15, celsius.forecast.loc, atol=0.01, equal_nan=True
    )
    np.testing.assert_allclose(kelvin.forecast.scale, celsius.forecast.scale, atol=0.01, equal_nan=True)


@pytest.mark.parametrize(("hours", "limit"), [(24, 0.710), (48, 0.825)])
def test_smooth_matches_mgcv_and_adaptive_beats_it(hours, limit):
    series, peer = (
        real_series(f"magdeburg_{hours}h"),
        read_shared(f"reference/magdeburg_{hours}h_hindcast.csv"),
    )
    once, adaptive = (
        jp.emos.hindcast(*series, scheme=scheme, lead=np.timedelta64(hours, "h"), start=START).forecast
        for scheme in (jp.emos.Smooth(refit_days=1000), "adaptive")
    )
    mgcv = jp.scores.crps(
        peer["obs"], jp.distributions.Normal(peer["smooth_loc"], peer["smooth_scale"])
    ).mean()
    assert np.nanmean(jp.scores.crps(series[0], once)) < 1.01 * mgcv
    assert np.nanmean(jp.scores.crps(series[0], adaptive)) < limit


@pytest.mark.parametrize(
    ("name", "members", "lead", "start"),
    [("innsbruck", "m[0-9]*", "8d", "2010"), ("frankfurt", "HRES,CTR,P*", "30h", "2015")],
)
@pytest.mark.slow
def test_adaptive_beats_crch_on_rain(name, members, lead, start):
    result = jp.labelled.hindcast(
        shared_file(f"data/{name}_rain.csv"),
        **{"obs": "obs", "time": "date", "members": members, "lead": lead, "start": start},
        **{"schemes": "adaptive", "family": "censored_logistic", "transform": "sqrt"},
    )
    raw, crch = {"innsbruck": (7.255, 4.755), "frankfurt": (0.752, 0.660)}[name]
    assert result.summary.loc["raw", "crps"] == pytest.approx(raw, abs=5e-4)
    assert result.summary.loc["adaptive", "crps"] < crch


def test_rain_with_zero_spread_gets_finite_forecasts():
    series = real_series("innsbruck_rain")
    run = jp.emos.hindcast(*series, scheme="sliding", lead=8 * DAY)
    zero = (series[2] == 0) & (run.n >= 10)
    assert zero.any()
    assert np.isfinite(jp.scores.crps(series[0], run.forecast)[zero]).all()
