"""Simulated inputs of the pinned models and commands. A change here invalidates every pin.

They use `RandomState`, whose stream NumPy promises never to change, and nothing of jaxpost.
"""

import numpy as np
import pandas as pd
import xarray as xr

FIRST, LENGTH = np.datetime64("2020-01-01"), 430
"""Over a year, so that `plus` and the seasonal schemes have an earlier year to learn from."""

UNTIL = FIRST + LENGTH - 15
"""The models' last day of training."""


def _weather(shape, seed):
    """Obs (days, ...), and members (days, ..., 2 leads, 3) with a seasonal and a wandering bias."""
    random = np.random.RandomState(seed)
    day = np.arange(LENGTH).reshape(-1, *[1] * len(shape))
    season = np.cos(2 * np.pi * day / 365.25)
    signal = 10 - 4 * season + 3 * random.normal(size=(LENGTH, *shape))
    spread = random.uniform(0.4, 1.6, signal.shape)
    obs = signal + (0.5 + 0.6 * spread) * random.standard_t(6, signal.shape)
    centre = 0.9 * signal + 0.7 * season + 0.5 * np.sin(day / 9) + random.normal(size=shape)
    noise = random.normal(size=(*signal.shape, 2, 3)) * np.array([[1.0], [1.4]])
    return obs, centre[..., None, None] + spread[..., None, None] * noise


def table(variable="temperature"):
    """Two stations and two leads. Some obs and members are missing, also after `UNTIL`."""
    in_units = {
        "temperature": lambda values: values - 5,
        "wind": lambda values: np.exp(values / 8),
        "rain": lambda values: np.maximum(values - 8, 0) ** 2 / 4,
    }[variable]
    obs, members = (in_units(values).round(2) for values in _weather((2,), seed=0))
    obs[[30, 31, LENGTH - 20, LENGTH - 10], 0] = np.nan
    members[[50, LENGTH - 8], 1, 0], members[[60, LENGTH - 7], 0, 1, 2] = np.nan, np.nan
    labels = {"date": (FIRST + np.arange(LENGTH)).astype(str), "station": ["007", "B"], "lead_h": [24, 48]}
    rows = pd.MultiIndex.from_product(labels.values(), names=labels).to_frame(index=False)
    rows["obs"] = np.repeat(obs.ravel(), 2)
    rows[["m1", "m2", "m3"]] = members.reshape(-1, 3)
    return rows


def moments():
    """The first lead of `table`, with a mean and a standard deviation in place of members."""
    rows = table().query("lead_h == 24")
    members = rows[["m1", "m2", "m3"]]
    summary = {"average": members.mean(axis=1).round(2), "deviation": members.std(axis=1).round(2)}
    return rows[["date", "station", "obs"]].assign(**summary)


def grid():
    """Two leads on 2 × 2 cells. The first cell is at sea, where there are forecasts and no obs."""
    obs, members = (values.round(2) - 5 for values in _weather((2, 2), seed=1))
    obs[:, 0, 0], obs[LENGTH - 10, 1, 1] = np.nan, np.nan
    return xr.Dataset(
        {
            "obs": (("time", "lat", "lon"), obs, {"units": "degC"}),
            "t2m": (("time", "lat", "lon", "step", "member"), members, {"units": "degC"}),
        },
        {
            "time": (FIRST + np.arange(LENGTH)).astype("datetime64[ns]"),
            "lat": ("lat", [50.1, 51.1], {"units": "degrees_north"}),
            "lon": ("lon", [7.3, 8.3], {"units": "degrees_east"}),
            "step": np.array([24, 48], "timedelta64[h]").astype("timedelta64[ns]"),
        },
    )


def between(data, first, last):
    """The rows of a table or grid from `first` to `last` days after `UNTIL`."""
    first, last = str(UNTIL + first), str(UNTIL + last)
    if isinstance(data, xr.Dataset):
        return data.sel(time=slice(first, last))
    return data[data["date"].between(first, last)].reset_index(drop=True)


def without_obs(data):
    return data.drop_vars("obs") if isinstance(data, xr.Dataset) else data.drop(columns="obs")
