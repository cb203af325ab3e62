"""`jaxpost fit --scheme smooth` and `predict`, from Zarr to Zarr, on 100 × 140 cells and a tenth."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

import jaxpost as jp
from benchmarks.common import DAY, begin, gigabytes, record, verdict

DAYS, MEMBERS, COLUMNS = 1461, 11, 140


def simulate(path: Path, rows: int) -> None:
    rng, shape, chunks = da.random.default_rng(0), (DAYS, rows, COLUMNS), (-1, 10, 20)
    season = np.cos(2 * np.pi * np.arange(DAYS, dtype="f4") / 365.25)[:, None, None]
    signal, error = (rng.standard_normal(shape, dtype="f4", chunks=chunks) for _ in range(2))
    mean = 10 - 8 * season + 3 * signal
    members = mean + rng.standard_normal((MEMBERS, *shape), dtype="f4", chunks=(-1, *chunks))
    dims = "time", "lat", "lon"
    xr.Dataset(
        {"obs": (dims, mean + season + (1.5 + season / 2) * error), "t2m": (("member", *dims), members)},
        {
            "time": pd.date_range("2020", periods=DAYS),
            "lat": np.arange(rows) / 10,
            "lon": np.arange(COLUMNS) / 10,
        },
    ).to_zarr(path, zarr_format=2)


def command(folder: Path, *arguments: str) -> tuple[float, float]:
    """Its seconds, and its peak memory in GB."""
    began, environment = (
        time.perf_counter(),
        {**os.environ, "JAX_COMPILATION_CACHE_DIR": str(folder.parent / "cache")},
    )
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    with subprocess.Popen(
        [sys.executable, "-m", "jaxpost", *arguments], cwd=folder, env=environment, **quiet
    ) as run:
        _, status, usage = os.wait4(run.pid, 0)
    assert status == 0
    return time.perf_counter() - began, gigabytes(usage.ru_maxrss)


def run(folder: Path) -> tuple[float, float, float]:
    fit = command(folder, "fit", "in.zarr", "--lead", "24h", "--scheme", "smooth", "--output", "model")
    predict = command(folder, "predict", "model", "in.zarr", "--output", "out.zarr")
    return fit[0], predict[0], max(fit[1], predict[1])


def check(folder: Path) -> None:
    """The last cell's last forecast is that of the array layer."""
    cell, written = (
        xr.open_zarr(folder / name).isel(lat=-1, lon=-1).compute() for name in ("in.zarr", "out.zarr")
    )
    members, times = cell["t2m"].to_numpy().astype(float), cell["time"].to_numpy()
    series = cell["obs"].to_numpy().astype(float), members.mean(0), members.std(0, ddof=1)
    # Four years on, the season is the same, and the hindcast trains on the whole archive.
    later = times[0] + DAYS * DAY
    replay = jp.emos.hindcast(
        *(np.append(each, each[0]) for each in series),
        np.append(times, later),
        scheme="smooth",
        lead=DAY,
        start=later,
    )
    np.testing.assert_allclose(written["loc"][0], replay.forecast.loc[-1], atol=1e-3)


def main() -> None:
    begin("A grid of four years and 11 members, from Zarr to Zarr")
    with tempfile.TemporaryDirectory() as root:
        folders = {rows: Path(root) / str(rows) for rows in (10, 100)}
        for rows, folder in folders.items():
            simulate(folder / "in.zarr", rows)
        cold = run(folders[10])
        tenth, whole = map(run, folders.values())
        check(folders[100])
    ratio, growth = sum(whole[:2]) / sum(tenth[:2]), whole[2] / tenth[2]
    record(
        f"`fit` and `predict` of 100 × 140 cells × 4 years, Zarr to Zarr: {ratio:.1f}× the time of a tenth, "
        f"and {growth:.2f}× its memory",
        sum(whole[:2]),
        accuracy="A cell within 0.001 of the array layer",
        compilation=sum(cold[:2]) - sum(tenth[:2]),
        memory=whole[2],
    )
    verdict(f"{whole[2]:.2f} GB", "3 GB, and about that of a tenth", whole[2] < 3 and growth < 1.3)
    verdict(f"{ratio:.1f}× the time of a tenth", "at most 11×", ratio <= 11)


if __name__ == "__main__":
    main()
