"""A small archive of runs with its obs apart, and its score by NumPy alone."""

import numpy as np
import pandas as pd
import xarray as xr

import jaxpost as jp

HOUR = np.timedelta64(1, "h")
STATIONS = {"wmo_id": ["03005", "03772", "10361"], "lon": [-1.18, -0.45, 11.6], "lat": [60.14, 51.48, 52.1]}


def archive(days=6, seed=0):
    """Forecasts (init, step, number, site), and obs (time, site) at every valid time."""
    rng = np.random.default_rng(seed)
    init, step = pd.date_range("2021-03-01", periods=days), np.array([24, 48]) * HOUR
    sites = {name: ("site", values) for name, values in STATIONS.items()}
    time = pd.date_range("2021-03-02", periods=days + 1)
    obs = xr.DataArray(rng.normal(280, 2, (days + 1, 3)).round(2), {"time": time, **sites}, ("time", "site"))
    coords = {"init": init, "step": step.astype("m8[ns]"), "number": np.arange(4), **sites}
    values = rng.normal(280, 2, (days, 2, 4, 3)).round(2)
    forecasts = xr.DataArray(values, coords, ("init", "step", "number", "site"), attrs={"units": "K"})
    return forecasts.to_dataset(name="t2m"), obs.assign_attrs(units="K").to_dataset(name="t2m")


def crps(obs, members):
    """The members are along the last axis."""
    spread = np.abs(members[..., None] - members[..., None, :])
    return np.nanmean(np.abs(members - obs[..., None]), -1) - np.nanmean(spread, (-1, -2)) / 2


def score_by_hand(forecasts, obs):
    """The number of cases and their mean CRPS."""
    members = forecasts["t2m"].transpose("init", "step", ..., "number")
    paired = obs["t2m"].reindex(time=np.unique(members["init"] + members["step"]))
    paired = paired.sel(time=members["init"] + members["step"]).transpose(*members.dims[:-1])
    kept = paired.notnull().to_numpy() & members.notnull().any("number").to_numpy()
    return kept.sum(), crps(paired.to_numpy()[kept], members.to_numpy()[kept]).mean()


def assert_scores(expected, data, **options):
    raw = jp.labelled.verify(data, **options).summary.loc["raw"]
    np.testing.assert_allclose([raw["cases"], raw["crps"]], expected, rtol=1e-6)


def forecast_table(forecasts):
    wide = forecasts["t2m"].to_dataframe().reset_index()
    wide = wide.pivot(index=["init", "step", "wmo_id", "lon", "lat"], columns="number", values="t2m")
    table = wide.add_prefix("m").rename_axis(columns=None).reset_index()
    return table.assign(step=table["step"] // HOUR).rename(columns={"step": "lead_hours"})


def obs_table(obs):
    return obs["t2m"].to_dataframe("obs").reset_index()[["time", "wmo_id", "lon", "lat", "obs"]]


def fields(days=6, seed=0):
    """Forecasts (init, step, number, lat, lon) and analyses on a grid that runs from north to south."""
    rng, (forecasts, obs) = np.random.default_rng(seed), archive(days)
    cells = {"lat": [61.0, 56.1, 51.0], "lon": [-2.3, 5.0, 9.7, 12.0]}

    def on_cells(array):
        array = array.isel(site=0, drop=True).expand_dims(cells, (-2, -1))
        return array.copy(data=rng.normal(280, 2, array.shape)).to_dataset(name="t2m")

    return on_cells(forecasts["t2m"]), on_cells(obs["t2m"])
