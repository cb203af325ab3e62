"""Downscaling on Iberia: the commands against their rivals, and the studies behind their settings.

`python -m benchmarks.iberia [PART...]` runs some of these parts, or else the first:

    test     Train as `jaxpost downscale fit` does, and score the test winters beside the VAE-GAN.
    rivals   The array functions' default network, a ConvCNP and the JGLM, on the test winters.
    folds    Cross-validate over the winters before the test. Choose settings here, and not by `test`.
    grids    Train on a part of the cells or of the winters, before the test too.
"""

import dataclasses
import sys
import time
from typing import Any

import jax
import numpy as np
import pandas as pd
import xarray as xr

import jaxpost as jp
from benchmarks import convcnp, vae_gan
from benchmarks.common import begin, data_file, peak_gigabytes, record, verdict
from jaxpost.distributions import Distribution, Ensemble, ZeroGamma
from jaxpost.labelled import downscale

TEST_FROM, KEY, MEMBERS = np.datetime64("1997-12-01"), jax.random.key(0), 50
BRIEF: dict[str, Any] = {"networks": 2, "epochs": 40}
"""For the studies that train again and again."""

begin("Downscaling on Iberia, in float32")
jax.config.update("jax_enable_x64", False)
DATA = xr.load_dataset(data_file("iberia_winter.nc"))
_, COARSE, TIME, GRID, _ = downscale.read(DATA)
OBS, COARSE = DATA["pr"].to_numpy(), COARSE[:, 0]
SPLIT, CELLS = np.searchsorted(TIME, TEST_FROM), np.isfinite(OBS).all(0)
COORDS, TEST = GRID.coords[CELLS.ravel()], slice(SPLIT, None)
FOLDS = (TIME[:SPLIT] - TIME[0]).astype(int) // (5 * 365)
"""Three runs of five winters."""


def forecast_of(model: downscale.Model, days: Any, members: int = 0) -> tuple[ZeroGamma, np.ndarray]:
    """What `downscale predict` writes, as (days, rows, columns) and (days, members, rows, columns)."""
    found = downscale.predict(model, DATA.isel(time=days), ensemble=members).forecasts
    drawn = np.array([found[name] for name in found if str(name).startswith("member_")])
    parameters = (found[name].to_numpy() for name in ("p_wet", "wet_mean", "dispersion"))
    return ZeroGamma(*parameters), drawn.reshape(members, *found["obs"].shape).swapaxes(0, 1)


def at(forecast: ZeroGamma, cells: np.ndarray = CELLS) -> ZeroGamma:
    return jax.tree.map(lambda leaf: np.asarray(leaf).reshape(len(leaf), -1)[:, np.ravel(cells)], forecast)


def uncalibrated(model: downscale.Model) -> downscale.Model:
    network = dataclasses.replace(model.network, calibration=0 * model.network.calibration)
    return dataclasses.replace(model, network=network)


def climatology(past: np.ndarray, days: int) -> Ensemble:
    members = np.nanquantile(past, (np.arange(200) + 0.5) / 200, axis=0).T.astype("f4")
    return Ensemble(np.broadcast_to(members, (days, *members.shape)))


def marginal(obs: np.ndarray, forecast: Distribution) -> dict[str, float]:
    errors = jp.diagnostics.median_error(obs, forecast)
    above = np.broadcast_to(1 - forecast.cdf(10.0), obs.shape).ravel()
    return {
        "CRPS": np.nanmean(jp.scores.crps(obs, forecast)),
        "RMSB": np.sqrt(np.mean(errors.rmsb**2)),
        "MAB": np.mean(errors.mab),
        "ROC area, 10 mm": jp.diagnostics.roc_area(np.where(np.isnan(obs), np.nan, obs > 10).ravel(), above),
    }


def joint(obs: np.ndarray, members: np.ndarray) -> dict[str, float]:
    """The variogram score is the paper's: of order 1, weighted by inverse distance."""
    distance, total = np.asarray(jp.spatial.distances(COORDS, distance="chordal")), obs.mean(1)
    low, high = np.quantile(members.mean(-1), [0.05, 0.95], axis=1, method="weibull")
    return {
        "CRPS of members": np.mean(jp.scores.crps_ensemble(obs, members.swapaxes(1, 2), fair=True)),
        "energy": np.mean(jp.scores.energy(obs, members, fair=True)),
        "variogram": np.mean(
            jp.scores.variogram(obs, members, 1.0, 1 / np.where(distance > 0, distance, np.inf))
        ),
        "area CRPS": np.mean(jp.scores.crps_ensemble(total, members.mean(-1), fair=True)),
        "area cover": np.mean((low <= total) & (total <= high)),
    }


def show(rows: dict[Any, dict[str, float]]) -> pd.DataFrame:
    print((table := pd.DataFrame(rows).T.astype(float)).round(3).to_string(), flush=True)
    return table


def gauges(forecast: ZeroGamma) -> None:
    print("  At the gauges, from the nearest land cell")
    stations = xr.load_dataset(data_file("iberia_stations.nc"))
    obs, coords = stations["pr"].to_numpy(), np.column_stack([stations["lon"], stations["lat"]])
    nearest = np.asarray(jp.spatial.distances(coords, COORDS, distance="chordal")).argmin(1)
    forecasts = {"JGNM": at(forecast, nearest), "climatology": climatology(obs[:SPLIT], len(obs[TEST]))}
    show({name: marginal(obs[TEST], each) for name, each in forecasts.items()})


def test() -> None:
    began, used = time.perf_counter(), time.process_time()
    model = downscale.fit(DATA, until=TEST_FROM - 1)
    seconds, used = time.perf_counter() - began, time.process_time() - used
    job = f"`downscale fit` on Iberia, compilation included: {used:.0f} s of processor time"
    record(job, seconds, accuracy="See [Downscaling](#downscaling)", memory=peak_gigabytes())
    print(f"  The copula's range is {model.copula.range:.0f} km; calibration {model.network.calibration}.")
    (forecast, members), obs = forecast_of(model, TEST, MEMBERS), OBS[TEST][:, CELLS]
    forecast, rng = at(forecast), np.random.default_rng(0)
    forecasts = {"JGNM": forecast, "climatology": climatology(OBS[:SPLIT, CELLS], len(obs))}
    crps = show({name: marginal(obs, each) for name, each in forecasts.items()}).loc["JGNM", "CRPS"]
    verdict(f"CRPS {crps:.3f}", "CRPS 0.82", crps <= 0.82)
    gauges(forecast)
    ensembles = {"copula": members[..., CELLS]}
    for name, places in (("independent", len(COORDS)), ("perfect dependence", 1)):
        ensembles[name] = forecast.quantile(rng.random((MEMBERS, len(obs), places), np.float32)).swapaxes(
            0, 1
        )
    table = show({name: joint(obs, each) for name, each in ensembles.items()})
    cover, scores = table.loc["copula", "area cover"], table[["energy", "variogram", "area CRPS"]]
    verdict(f"the area's 90% interval holds on {cover:.1%}", "area cover 87 to 93%", 0.87 <= cover <= 0.93)
    verdict("the copula's scores", "the copula beats independence", (scores.iloc[0] < scores.iloc[1]).all())
    rival = vae_gan.members(OBS[:SPLIT], COARSE, TIME, GRID, CELLS, used, MEMBERS)
    show({"VAE-GAN": joint(obs, rival)})


def rivals() -> None:
    past, obs, used = (OBS[:SPLIT], COARSE[:SPLIT], TIME[:SPLIT], GRID), OBS[:, CELLS], time.process_time()
    models: dict[str, Any] = {"JGNM, upsampling first": jp.downscaling.fit(KEY, *past)}
    print(f"  The network that upsamples first took {time.process_time() - used:.0f} s of processor time")
    models["JGLM"] = jp.downscaling.fit_glm(*past)
    forecasts = {
        name: at(jp.downscaling.predict(each, COARSE[TEST], TIME[TEST])) for name, each in models.items()
    }
    forecasts["ConvCNP"] = convcnp.forecast(obs[:SPLIT], COARSE, TIME, GRID, CELLS)
    show({name: marginal(obs[TEST], each) for name, each in forecasts.items()})


def folds() -> None:
    rows = {}
    for fold in range(3):
        model, days = (
            downscale.fit(DATA.isel(time=np.flatnonzero(fold != FOLDS))),
            np.flatnonzero(fold == FOLDS),
        )
        for name, each in (("calibrated", model), ("not", uncalibrated(model))):
            (forecast, members), obs = forecast_of(each, days, MEMBERS), OBS[days][:, CELLS]
            rows[name, fold] = marginal(obs, at(forecast)) | joint(obs, members[..., CELLS])
    print(show(rows).groupby(level=0).mean().round(3).to_string())


def grids() -> None:
    print("  On the last five winters before the test, in the cells that a grid of twice the spacing lacks")
    early, days, cells = DATA.isel(time=np.flatnonzero(FOLDS < 2)), np.flatnonzero(FOLDS == 2), CELLS.copy()
    cells[::2, ::2], every_other = False, slice(None, None, 2)
    archives = {
        "all cells": early,
        "twice the spacing": early.isel(lat=every_other, lon=every_other),
        "all cells, 4 of the 10 winters": early.sel(time=slice("1988-12-01", None)),
    }
    forecasts: dict[str, Distribution] = {
        name: at(forecast_of(downscale.fit(each, **BRIEF), days)[0], cells) for name, each in archives.items()
    }
    forecasts["climatology"] = climatology(early["pr"].to_numpy()[:, cells], len(days))
    show({name: marginal(OBS[days][:, cells], each) for name, each in forecasts.items()})


if __name__ == "__main__":
    for part in sys.argv[1:] or ("test",):
        {"test": test, "rivals": rivals, "folds": folds, "grids": grids}[part]()
