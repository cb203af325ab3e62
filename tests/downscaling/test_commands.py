"""`jaxpost downscale` and its Python twins, on a simulation whose truth is known."""

import logging
import os
import re
import subprocess
import sys
import time

import jax
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxpost as jp
from jaxpost import Status
from jaxpost._io.downscaling import writing
from jaxpost.labelled import InputError, downscale
from jaxpost.labelled.downscale import _prediction
from tests.downscaling.support import FROM, UNTIL, archive, small, trained

LAST_DAYS = {"start": "2016-07-03"}


@pytest.fixture(scope="module")
def data():
    return archive()[1]


@pytest.fixture(scope="module")
def result(data):
    return downscale.predict(trained(), data, start=FROM, ensemble=39, thresholds=[5])


def members_of(forecasts):
    return forecasts[[name for name in forecasts if name.startswith("member_")]].to_dataarray("member")


def finer(data):
    return data.interp(lat=np.linspace(40, 41.5, 13), lon=np.linspace(-1, 1, 17))


def test_it_finds_the_simulations_rain_and_its_dependence(result):
    (run, data), summary = archive(), result.summary
    ideal = np.nanmean(jp.scores.crps(data["pr"].data, run.truth)[400:])
    assert ideal < summary["crps"] < ideal + 0.5 * (summary["climatology"] - ideal)
    assert 0.8 < summary["area_coverage"] < 0.97
    assert 0.6 < trained().copula.range / run.dependence.range < 1.6


def test_the_variables_and_the_summary_agree_with_scipy(result):
    forecasts = result.forecasts
    land, obs = forecasts.isel(lat=slice(2, None)).astype(float), forecasts["obs"]
    wet = stats.gamma(1 / land["dispersion"], scale=land["wet_mean"] * land["dispersion"])
    assert_allclose(land["loc"], land["p_wet"] * wet.mean(), rtol=1e-5)
    assert_allclose(land["p_above_5"], land["p_wet"] * wet.sf(5), atol=1e-6)
    assert_allclose(land["q95"], wet.isf(np.minimum(0.05 / land["p_wet"], 1)), rtol=1e-4, atol=1e-6)
    members = members_of(forecasts)
    assert_allclose((members > 5).where(obs >= 0).mean(), forecasts["p_above_5"].mean(), rtol=0.05)
    totals, total = np.sort(members.mean(("lat", "lon")), 0), obs.mean(("lat", "lon"))
    expected = {
        "cases": 160 * 59,
        "crps": forecasts["crps"].mean(),
        "climatology": abs(obs - obs.rename(time="other")).mean() / 2 * 160 / 159,
        "bias": (forecasts["loc"] - obs).mean(),
        "area_coverage": ((totals[1] <= total) & (total <= totals[-2])).mean(),
    }
    assert_allclose(result.summary[list(expected)], np.array(list(expected.values()), float), rtol=1e-4)
    assert result.statuses.to_dict() == {"ok": 160 * 59, "masked": 160 * 4}
    assert members.isel(lat=0, lon=0).isnull().all()
    assert all("long_name" in each.attrs for each in forecasts.values())
    assert (forecasts["q50"].units, forecasts["lat"].units) == ("mm", "degrees_north")


@pytest.mark.parametrize("suffix", ["nc", "zarr"])
def test_a_file_that_is_written_day_by_day_is_the_same(data, suffix, tmp_path, monkeypatch):
    paths = [tmp_path / f"{name}.{suffix}" for name in ("whole", "streamed")]
    for path in paths:
        downscale.predict(trained(), data, start="2016-05-20").write(path)
        monkeypatch.setattr(_prediction, "_BYTES_WRITTEN_AT_ONCE", 0)
    xr.testing.assert_identical(*map(xr.load_dataset, paths))


def test_a_full_disk_leaves_the_old_file(data, tmp_path, monkeypatch):
    (path := tmp_path / "out.nc").write_text("old")
    monkeypatch.setattr(_prediction, "_BYTES_WRITTEN_AT_ONCE", 0)
    monkeypatch.setattr(writing._Forgiving, "failure", OSError(28, "No space left on device"))
    with pytest.raises(InputError, match="No space left"):
        downscale.predict(trained(), data, **LAST_DAYS).write(path)
    assert [each.read_text() for each in tmp_path.iterdir()] == ["old"]


@pytest.mark.parametrize(
    "change",
    [
        lambda d: d[["wind", "humidity"]],
        lambda d: d.drop_vars(["pr", "height"]).isel(lat=slice(None, None, -1)),
        lambda d: d.assign(wind=(3.6 * d["wind"]).assign_attrs(units="km/h"), pr=0 * d["pr"]),
        lambda d: (
            d.assign_coords(lon_coarse=d["lon_coarse"] % 360)
            .sortby("lon_coarse", ascending=False)
            .isel(lon_coarse=[1, 2, 0])
        ),
    ],
    ids=["coarse alone", "flipped", "other units and obs", "longitudes from 0"],
)
def test_a_days_forecast_depends_on_the_weather_alone(data, result, change, tmp_path):
    jp.save(trained(), tmp_path / "model")
    found = downscale.predict(
        jp.load(tmp_path / "model"), change(data), **LAST_DAYS, until="2016-07-09"
    ).forecasts
    expected = result.forecasts["loc"].sel(time=found["time"])
    assert_allclose(found["loc"].sortby("lat"), expected, rtol=1e-4, equal_nan=True)


def test_a_finer_grid_needs_its_static_fields_and_agrees_where_the_grids_meet(data, result):
    coarse, grid = data[["humidity", "wind"]], finer(data[["height"]])
    with pytest.raises(InputError, match="needs the grid's static field 'height'"):
        downscale.predict(trained(), coarse, grid=grid.drop_vars("height"))
    grid["height"][-1, -1] = np.nan
    found = downscale.predict(trained(), coarse, grid=grid, **LAST_DAYS).forecasts
    expected = result.forecasts["loc"].sel(time=found["time"])
    assert_allclose(found["loc"][:, 4:-1:2, ::2], expected[:, 2:-1], rtol=1e-4)
    assert_allclose(
        found["loc"][:, 5:-1:2, ::2], (expected[:, 2:-1].data + expected[:, 3:].data) / 2, atol=0.8
    )
    assert found["status"][0, -1, -3:].data.tolist() == [Status.OK, Status.NEW_SITE, Status.MASKED]


def test_doubtful_days_are_flagged(data):
    data = data.sel(time=slice("2016-02-03", "2016-02-07")).copy(deep=True)
    data["wind"][3] = np.nan
    data["humidity"][4] += 1000
    with pytest.warns(UserWarning, match="'humidity' is about .* Are its units the same"):
        forecasts = downscale.predict(trained(), data).forecasts.isel(lat=4, lon=4)
    expected = [Status.IN_SAMPLE, Status.IN_SAMPLE, Status.OK, Status.MISSING_INPUT, Status.EXTRAPOLATED]
    assert forecasts["status"].data.tolist() == expected
    assert forecasts["q50"].isnull().data.tolist() == [False, False, False, True, False]
    assert downscale.predict(trained(), data.isel(time=2)).statuses["ok"] == 59


def test_a_stopped_fit_resumes_to_the_same_model_and_another_run_starts_afresh(data, tmp_path, caplog):
    def stop_after(share):
        def stop(task, done):
            if done >= share:
                raise KeyboardInterrupt

        return stop

    settings, heard = {"until": UNTIL, "checkpoint": tmp_path}, []
    with small(), caplog.at_level(logging.INFO, "jaxpost"):
        for seed, share in ((0, 0.6), (1, 0)):
            with pytest.raises(KeyboardInterrupt):
                downscale.fit(data, **settings, seed=seed, progress=stop_after(share))
        assert "resumes" not in caplog.text
        resumed = downscale.fit(data, **settings, progress=lambda task, done: heard.append(done))
    assert heard[0] > 0.5
    for ours, theirs in zip(
        *(jax.tree.leaves((m.network, m.copula)) for m in (resumed, trained())), strict=True
    ):
        assert_array_equal(*(np.nan_to_num(each) for each in (ours, theirs)))


@pytest.mark.slow
def test_training_goes_on_from_a_model_on_a_finer_grid(data):
    data = finer(data).sel(time=slice("2016-01-01", "2016-04-30"))
    with small():
        cold, warm = (downscale.fit(data, epochs=2, start_from=each) for each in (None, trained()))
    assert warm.held_out["crps"] < 0.9 * cold.held_out["crps"]
    statuses = downscale.predict(warm, archive()[1], start="2015-12-31", until="2015-12-31").statuses
    assert "in_sample" in statuses


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d: downscale.fit(d, until="2015-01-20"), "20 days up to 2015-01-20"),
        (lambda d: downscale.fit(d, until="2014"), "the first day is 2015-01-01"),
        (lambda d: downscale.fit(d.assign(pr=0 * d["pr"])), "no rain"),
        (lambda d: downscale.fit(d, networks=1), "--networks must be"),
        (lambda d: downscale.fit(d, start_from=trained(), static="none"), "Leave those out"),
        (lambda d: downscale.predict(trained().network, d), "not a model that `jaxpost downscale fit` made"),
        (lambda d: downscale.predict(trained(), d.drop_vars("wind")), "needs the coarse fields wind"),
        (lambda d: downscale.predict(trained(), d, start="2030"), "outside --from and --until"),
        (lambda d: downscale.predict(trained(), d.isel(lon_coarse=[0, 1])), "is needed for"),
        (lambda d: downscale.predict(trained(), d.assign_coords(lat=d["lat"] + 5)), "Cut the fine grid"),
        (
            lambda d: downscale.predict(trained(), d.assign(wind=d["wind"].assign_attrs(units="K"))),
            "converted",
        ),
        (lambda d: downscale.predict(trained(), d.resample(time="12h").ffill()), "needs them once a day"),
        (lambda d: downscale.predict(trained(), d).write("out.csv"), r"\.nc or \.zarr"),
    ],
)
def test_bad_input_is_named(data, call, message):
    with pytest.raises(InputError, match=message):
        call(data)


def command(folder, *arguments):
    environment = {**os.environ, "XDG_CACHE_HOME": str(folder / "cache")}
    words = [sys.executable, "-m", "jaxpost", *map(str, arguments)]
    return subprocess.Popen(
        words, cwd=folder, env=environment, text=True, stdout=-1, stderr=subprocess.STDOUT
    )


def finished(process, code=0):
    output = process.communicate()[0]
    assert process.returncode == code, output
    return output


def test_the_command_writes_what_its_twin_gives_and_a_report(data, result, tmp_path):
    data.to_netcdf(tmp_path / "<in>.nc")
    jp.save(trained(), tmp_path / "model")
    flags = "--from", FROM, "--ensemble", 39, "--threshold", 5, "--output", "out.nc", "--report", "out.html"
    output = finished(command(tmp_path, "downscale", "predict", "model", "<in>.nc", *flags))
    assert f"The CRPS is {result.summary['crps']:#.3g} mm" in output
    xr.testing.assert_allclose(xr.load_dataset(tmp_path / "out.nc"), result.forecasts)
    report = (tmp_path / "out.html").read_text()
    assert "&lt;in&gt;.nc" in report
    assert len(re.findall("<img", report)) == 16


@pytest.mark.slow
def test_a_killed_command_resumes_and_its_forecasts_can_be_verified(data, tmp_path):
    data.to_zarr(tmp_path / "in.zarr", zarr_format=2, consolidated=False)
    fit = "downscale", "fit", "in.zarr", "--until", UNTIL, "--epochs", 6, "--networks", 2, "--output"
    with command(tmp_path, *fit, "resumed") as process:
        while process.poll() is None and not list(tmp_path.glob(".resumed.checkpoints/*.checkpoint")):
            time.sleep(0.02)
        process.kill()
    assert "resumes" in finished(command(tmp_path, *fit, "resumed"))
    finished(command(tmp_path, *fit, "unbroken"))
    jax.tree.map(
        assert_array_equal, *(jp.load(tmp_path / each).network.weights for each in ("resumed", "unbroken"))
    )
    assert not list(tmp_path.glob(".*.checkpoints"))
    predict = "downscale", "predict", "resumed", "in.zarr", "--from", FROM, "--output"
    assert "overwrite an input" in finished(command(tmp_path, *predict, "in.zarr"), 2)
    finished(command(tmp_path, *predict, "out.nc"))
    crps = float(xr.load_dataset(tmp_path / "out.nc")["crps"].mean())
    assert_allclose(jp.labelled.verify(tmp_path / "out.nc").summary["crps"], crps, rtol=1e-5)
