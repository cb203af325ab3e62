"""Simulated coarse fields and fine rain, laid out as in a NetCDF file."""

import jax
import xarray as xr

import jaxpost as jp

FINE, COARSE = ("lat", "lon"), ("lat_coarse", "lon_coarse")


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
