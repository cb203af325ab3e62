"""Downscaling on Iberia: the models, the copula, the gauges, cells withheld, and the length of training.

`python -m benchmarks.iberia [PART...]` runs some of: models, withheld, lengths.
"""

import dataclasses
import sys
import time

import jax
import numpy as np
import pandas as pd
import xarray as xr

import jaxpost as jp
from benchmarks import convcnp
from benchmarks.common import begin, data_file, peak_gigabytes, record, verdict
from jaxpost.distributions import Distribution, Ensemble, ZeroGamma

TEST_FROM, KEY = np.datetime64("1997-12-01"), jax.random.key(0)
KERNEL = jp.spatial.Matern(0.5, nugget=True)
BRIEF = {"networks": 1, "epochs": 20, "patience": 8}
"""For the studies that train again and again."""

begin("Downscaling on Iberia, in float32")
jax.config.update("jax_enable_x64", False)
DATA = xr.load_dataset(data_file("iberia_winter.nc"))
OBS, TIME = DATA["pr"].to_numpy(), DATA["time"].to_numpy()
COARSE = np.stack([DATA[name] for name in ("hus850", "ta850", "psl")], -1)
GRID = jp.downscaling.Grid(*(DATA[name].to_numpy() for name in ("lat", "lon", "lat_coarse", "lon_coarse")))
SPLIT, CELLS = np.searchsorted(TIME, TEST_FROM), np.isfinite(OBS).all(0)
HELD_OUT, TEST = slice(int(SPLIT * (1 - jp.downscaling.Training().validation)), SPLIT), slice(SPLIT, None)


def train(obs: np.ndarray = OBS, first: int = 0, **settings: int) -> tuple[jp.downscaling.Model, float]:
    began, past = time.perf_counter(), slice(first, SPLIT)
    return jp.downscaling.fit(
        KEY, obs[past], COARSE[past], TIME[past], GRID, training=jp.downscaling.Training(**settings)
    ), time.perf_counter() - began


def predict(
    model: jp.downscaling.Model | jp.downscaling.GLM, days: slice = TEST, cells: object = CELLS
) -> ZeroGamma:
    forecast = jp.downscaling.predict(model, COARSE[days], TIME[days])
    return jax.tree.map(lambda leaf: np.asarray(leaf).reshape(len(leaf), -1)[:, np.ravel(cells)], forecast)


def climatology(obs: np.ndarray) -> Ensemble:
    members = np.nanquantile(obs[:SPLIT], (np.arange(200) + 0.5) / 200, axis=0).T.astype("f4")
    return Ensemble(np.broadcast_to(members, (len(obs) - SPLIT, *members.shape)))


def marginal(forecast: Distribution, obs: np.ndarray = OBS[TEST][:, CELLS]) -> dict[str, float]:
    errors = jp.diagnostics.median_error(obs, forecast)
    above = np.broadcast_to(1 - forecast.cdf(10.0), obs.shape).ravel()
    return {
        "CRPS": np.nanmean(jp.scores.crps(obs, forecast)),
        "RMSB": np.sqrt(np.mean(errors.rmsb**2)),
        "MAB": np.mean(errors.mab),
        "ROC area, 10 mm": jp.diagnostics.roc_area(np.where(np.isnan(obs), np.nan, obs > 10).ravel(), above),
    }


def show(rows: dict[str, dict[str, float]]) -> pd.DataFrame:
    print((table := pd.DataFrame(rows).T.astype(float)).round(3).to_string(), flush=True)
    return table


def joint(
    obs: np.ndarray, past: ZeroGamma, forecast: ZeroGamma, coords: np.ndarray, **height: np.ndarray
) -> pd.DataFrame:
    fit = jp.copula.fit(KEY, obs[HELD_OUT], past, coords, kernel=KERNEL, distance="chordal", **height)
    print(f"  range {fit.range:.0f} km, nugget {fit.nugget:.3f}, height scale {fit.height_scale}")
    print(f"  status {jp.Status(int(fit.status)).name}")
    distance, obs, rng = (
        np.asarray(jp.spatial.distances(coords, distance="chordal")),
        obs[TEST],
        np.random.default_rng(0),
    )
    ensembles = {"copula": jp.copula.sample(jax.random.key(1), fit, forecast, coords, **height)}
    for name, places in (("independent", len(coords)), ("perfect dependence", 1)):
        ensembles[name] = forecast.quantile(rng.random((50, len(obs), places), np.float32)).swapaxes(0, 1)
    rows, total = {}, obs.mean(1)
    for name, members in ensembles.items():
        low, high = np.quantile(members.mean(-1), [0.05, 0.95], axis=1, method="weibull")
        rows[name] = {
            "CRPS of members": np.nanmean(jp.scores.crps_ensemble(obs, members.swapaxes(1, 2), fair=True)),
            "energy": np.nanmean(jp.scores.energy(obs, members, fair=True)),
            "variogram": np.nanmean(
                jp.scores.variogram(obs, members, 1.0, 1 / np.where(distance > 0, distance, np.inf))
            ),
            "area CRPS": np.nanmean(jp.scores.crps_ensemble(total, members.mean(-1), fair=True)),
            "area cover": np.mean(((low <= total) & (total <= high))[np.isfinite(total)]),
        }
    return show(rows)


def gauges(model: jp.downscaling.Model) -> None:
    print("  At the gauges, from the nearest land cell")
    stations = xr.load_dataset(data_file("iberia_stations.nc"))
    obs, coords = stations["pr"].to_numpy(), np.column_stack([stations["lon"], stations["lat"]])
    distance = np.asarray(jp.spatial.distances(coords, GRID.coords, distance="chordal"))
    nearest = np.where(CELLS.ravel(), distance, np.inf).argmin(1)
    past, forecast = (predict(model, days, nearest) for days in (HELD_OUT, TEST))
    show({"JGNM": marginal(forecast, obs[TEST]), "climatology": marginal(climatology(obs), obs[TEST])})
    joint(obs, past, forecast, coords, height=stations["altitude"].to_numpy())


def models() -> None:
    model, seconds = train()
    job = "Training the JGNM on Iberia in float32, compilation included"
    record(job, seconds, accuracy="See [Downscaling](#downscaling)", memory=peak_gigabytes())
    forecast, obs = predict(model), OBS[:, CELLS]
    rivals = {
        "JGNM, uncalibrated": predict(dataclasses.replace(model, calibration=0 * model.calibration)),
        "ConvCNP": convcnp.forecast(obs[:SPLIT], COARSE, TIME, GRID, CELLS),
        "JGLM": predict(jp.downscaling.fit_glm(OBS[:SPLIT], COARSE[:SPLIT], TIME[:SPLIT], GRID)),
        "climatology": climatology(obs),
    }
    crps = show({name: marginal(each) for name, each in {"JGNM": forecast, **rivals}.items()}).loc[
        "JGNM", "CRPS"
    ]
    verdict(
        f"CRPS {crps:.3f} after {seconds / 60:.1f} minutes",
        "CRPS 0.87 in 20 minutes",
        crps <= 0.87 and seconds <= 1200,
    )
    table = joint(obs, predict(model, HELD_OUT), forecast, GRID.coords[CELLS.ravel()])
    cover, scores = table.loc["copula", "area cover"], table[["energy", "variogram", "area CRPS"]]
    verdict(f"the area's 90% interval holds on {cover:.1%}", "area cover 85 to 95%", 0.85 <= cover <= 0.95)
    better = (scores.iloc[0] < scores.iloc[1]).all() and scores["area CRPS"].idxmin() == "copula"
    verdict("the copula's scores", "the copula beats independence", better)
    gauges(model)


def withheld() -> None:
    print("  In a fifth of the cells, withheld from training")
    cells = np.zeros_like(CELLS)
    cells.flat[np.random.default_rng(0).choice(np.flatnonzero(CELLS), CELLS.sum() // 5, replace=False)] = True
    forecasts = {
        "JGNM": predict(train(np.where(cells, np.nan, OBS), **BRIEF)[0], cells=cells),
        "climatology": climatology(OBS[:, cells]),
    }
    crps = show({name: marginal(each, OBS[TEST][:, cells]) for name, each in forecasts.items()})["CRPS"]
    verdict(f"CRPS {crps['JGNM']:.3f}", "withheld cells beat climatology", crps.idxmin() == "JGNM")


def lengths() -> None:
    print("  Trained on the last few winters before the test, with no calibration, as in the paper")
    firsts = {
        winters: np.searchsorted(TIME, np.datetime64(f"{1997 - winters}-12-01")) for winters in (4, 6, 8, 10)
    }
    show(
        {
            f"{winters} winters": marginal(predict(train(first=first, calibrate=False, **BRIEF)[0]))
            for winters, first in firsts.items()
        }
    )


if __name__ == "__main__":
    for part in sys.argv[1:] or ("models", "withheld", "lengths"):
        {"models": models, "withheld": withheld, "lengths": lengths}[part]()
