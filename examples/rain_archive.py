"""Coarse fields and fine rain from a NetCDF file, or simulated ones."""

from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
import xarray as xr
from csv_table import looks_like_a_code

import jaxpost as jp

LAYOUT = (
    "a NetCDF file with daily rain on (time, lat, lon), coarse fields on (time, lat_coarse, lon_coarse), "
    "and any static fields on (lat, lon)"
)
FINE, COARSE = ("lat", "lon"), ("lat_coarse", "lon_coarse")


class Archive(NamedTuple):
    obs: xr.DataArray
    coarse: np.ndarray
    static: np.ndarray | None
    grid: jp.downscaling.Grid

    @property
    def time(self) -> np.ndarray:
        return self.obs["time"].to_numpy()


def simulate(days: int) -> xr.Dataset:
    run = jp.synthetic.rain(jax.random.key(0), days)
    fields = {
        name: (("time", *COARSE), run.coarse[:, 0, ..., row]) for row, name in enumerate(("humidity", "wind"))
    }
    axes = {
        name: origin + axis / 100
        for name, origin, axis in zip(FINE + COARSE, (40, 0) * 2, run.grid, strict=True)
    }
    rain = ("time", *FINE), run.obs, {"units": "mm"}
    return xr.Dataset({"pr": rain, "height": (FINE, run.height), **fields}, {"time": run.time, **axes})


def load(path: Path) -> xr.Dataset:
    try:
        return xr.load_dataset(path)
    except ValueError:
        raise ValueError(f"it cannot be read. It must be {LAYOUT}") from None


def lay_out(dataset: xr.Dataset, rain: str | None = None) -> Archive:
    def on(*dims: str) -> list[xr.DataArray]:
        return [each.transpose(*dims) for each in dataset.data_vars.values() if set(each.dims) == set(dims)]

    if absent := [name for name in ("time", *FINE, *COARSE) if name not in dataset.coords]:
        raise ValueError(f"there is no coordinate {absent[0]}. It must be {LAYOUT}")
    if dataset["time"].dtype.kind != "M":
        raise ValueError("time must hold dates of the standard calendar")
    dataset = dataset.sortby("time")
    fine = [each for each in on("time", *FINE) if rain in (None, each.name)]
    coarse, static = on("time", *COARSE), on(*FINE)
    if len(fine) != 1:
        names = ", ".join(str(each.name) for each in on("time", *FINE)) or "none"
        raise ValueError(f"name the rain with --rain. The variables on (time, lat, lon) are: {names}")
    if not coarse:
        raise ValueError(f"there is no coarse field. It must be {LAYOUT}")
    for each in (*fine, *coarse, *static):
        if looks_like_a_code(each.to_numpy()).any():
            raise ValueError(f"{each.name} holds a code for missing values. Declare it as its _FillValue")
    grid = jp.downscaling.Grid(*(dataset[name].to_numpy() for name in FINE + COARSE))
    return Archive(fine[0], np.stack(coarse, -1), np.stack(static, -1) if static else None, grid)
