import numpy as np
import pandas as pd
import xarray as xr

from tests.support import days, linear_series

LEADS = np.array([24, 48], "timedelta64[h]").astype("timedelta64[s]")


def grid(lats=3, lons=4, length=60, seed=0):
    """By valid time, with three members. The first cell is at sea, where there are forecasts and no obs."""
    obs, mean, spread = linear_series(np.random.default_rng(seed), (length, lats, lons))
    obs[:, 0, 0] = np.nan
    members = np.stack([mean + k * spread for k in (-1, 0, 1)], 1)
    stated = {"units": "degC", "long_name": "temperature", "grid_mapping": "crs"}
    return xr.Dataset(
        {
            "obs": (("time", "lat", "lon"), obs, stated),
            "t2m": (("time", "member", "lat", "lon"), members, stated),
            "crs": ((), 0, {"grid_mapping_name": "latitude_longitude"}),
        },
        {
            "time": days(length).astype("datetime64[ns]"),
            "lat": ("lat", 50.1 + np.arange(lats), {"units": "degrees_north"}),
            "lon": 7.3 + np.arange(lons),
            "height": (("lat", "lon"), np.arange(lats * lons).reshape(lats, lons)),
            "lead": LEADS[0],
        },
        {"title": "a test"},
    )


def by_issue_time(length=60):
    """Two leads, and the obs on a time axis of their own."""
    near, far = grid(length=length), grid(length=length, seed=1)
    forecasts = [near["t2m"][2:], (near["t2m"] + 0.1 * far["t2m"])[2:].shift(time=-1)]
    t2m = xr.concat([each.drop_vars("lead") for each in forecasts], pd.Index(LEADS, name="step")).rename(
        time="init"
    )
    return xr.Dataset(
        {"t2m": t2m.assign_coords(init=t2m["init"] - LEADS[0]), "obs": near["obs"].drop_vars("lead")}
    )


def as_table(dataset):
    """Members in rows, and no cell at sea."""
    table = dataset[["obs", "t2m"]].to_dataframe().reset_index()
    return table[table["height"] > 0].drop(columns="height")
