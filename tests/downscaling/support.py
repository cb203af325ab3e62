"""A simulated archive as a Dataset, and a small model of it, which the tests share."""

import contextlib
import dataclasses
import functools
from unittest import mock

import jax
import numpy as np
import xarray as xr

import jaxpost as jp
from jaxpost.downscaling import Architecture
from jaxpost.labelled.downscale import _fit

LATE = Architecture(channels=8, memory=2, heads=2, coarse_kernel=3, embedding=2, days=4, upsample="last")
FINE, COARSE = ("lat", "lon"), ("lat_coarse", "lon_coarse")
UNTIL, FROM = "2016-02-04", "2016-02-05"


@functools.cache
def archive():
    """The simulation, and its Dataset, which has one corner at sea and straddles the meridian."""
    with jax.enable_x64(False):
        run = jp.synthetic.rain(jax.random.key(0), 560, (7, 9))
    obs = run.obs.copy()
    obs[:, :2, :2] = np.nan
    origins = zip(FINE + COARSE, (40, -1) * 2, run.grid, strict=True)
    variables = {
        "pr": (("time", *FINE), obs, {"units": "mm"}),
        "height": (FINE, run.height, {"units": "m"}),
        "humidity": (("time", *COARSE), run.coarse[:, 0, ..., 0]),
        "wind": (("time", *COARSE), run.coarse[:, 0, ..., 1], {"units": "m s-1"}),
    }
    return run, xr.Dataset(
        variables, {"time": run.time, **{name: at + axis / 100 for name, at, axis in origins}}
    )


@contextlib.contextmanager
def small():
    """The commands, with a network that compiles and trains in seconds."""
    training = dataclasses.replace(_fit.TRAINING, epochs=12, networks=2, learning_rate=0.02, crps_weight=0)
    with mock.patch.multiple(_fit, ARCHITECTURE=LATE, TRAINING=training):
        yield


@functools.cache
def trained():
    with small():
        return jp.labelled.downscale.fit(archive()[1], until=UNTIL)
