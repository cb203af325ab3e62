"""What several test modules share."""

import contextlib
import functools
import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

ROOT = Path(__file__).resolve().parents[1]
SHARED = ROOT.parent / "shared"
DAY = np.timedelta64(24, "h")


def shared_file(name):
    path = SHARED / name
    if not path.exists():
        pytest.skip(f"../shared/{name} is absent")
    return path


@functools.cache
def read_shared(name):
    return pd.read_csv(shared_file(name), parse_dates=["date"])


def real_series(name, members=r"^m\d", transform=lambda values: values):
    """Obs, mean, spread and time of a file in ../shared/data."""
    table = read_shared(f"data/{name}.csv")
    values = transform(table.filter(regex=members))
    columns = transform(table["obs"]), values.mean(axis=1), values.std(axis=1), table["date"]
    return tuple(column.to_numpy() for column in columns)


def linear_series(rng, shape, coef=(1.0, 0.9, -0.3, 0.5)):
    """Obs, mean and spread that follow the normal model."""
    mean, spread = rng.normal(10, 5, shape), rng.uniform(0.3, 2, shape)
    return rng.normal(coef[0] + coef[1] * mean, np.exp(coef[2] + coef[3] * spread)), mean, spread


def days(count, first="2020-01-01"):
    return np.datetime64(first) + np.arange(count)


def central_difference(function, at, direction, step=1e-5):
    return (function(at + step * direction) - function(at - step * direction)) / (2 * step)


@contextlib.contextmanager
def counting_compilations():
    """Yields a list that gains the name of each function that XLA compiles."""
    names = []

    def listen(event, _duration, **details):
        if event.endswith("backend_compile_duration"):
            names.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


@functools.cache
def real_storms():
    """A row for each storm of storms.csv, whose cells are arrays."""
    rows = {
        name: {
            "region": pixels["region"].iloc[0],
            "coords": pixels[["x_km", "y_km"]].to_numpy(float),
            "forecast": pixels["forecast"].to_numpy(),
            "obs": pixels["obs"].to_numpy(),
            "errors": (np.sqrt(pixels["obs"]) - np.sqrt(pixels["forecast"])).to_numpy(),
        }
        for name, pixels in pd.read_csv(shared_file("data/storms.csv")).groupby("storm")
    }
    return pd.DataFrame.from_dict(rows, orient="index")


def python(*arguments, folder=None):
    paths = filter(None, [str(ROOT / "tests/startup"), os.environ.get("PYTHONPATH")])
    environment = {**os.environ, "PYTHONPATH": os.pathsep.join(paths)}
    command = [sys.executable, *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, cwd=folder, env=environment)
    assert done.returncode == 0, done.stderr
    return done.stdout
