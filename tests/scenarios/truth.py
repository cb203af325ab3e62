"""Archives whose errors have a known correlation."""

import numpy as np
import pandas as pd

from jaxpost._scenarios.history import Scores


def autoregressive(rho, count):
    return rho ** np.abs(np.arange(count)[:, None] - np.arange(count))


def latent(rng, runs, places, leads):
    """(runs, places, leads), for those two correlation matrices."""
    noise = rng.normal(size=(runs, len(places), len(leads)))
    return np.linalg.cholesky(places) @ noise @ np.linalg.cholesky(leads).T


def scores_of(values, lower=-5.2, upper=5.2):
    """NaN is missing."""
    clipped = np.broadcast_arrays(np.clip(values, lower, upper), lower, upper)
    return Scores(*(np.where(np.isnan(values), 0, each) for each in clipped))


def archive(runs=260, stations=5, leads=3, seed=0, rain=False):
    """Stations on a line, 0.1° apart. The error has a variance of 1, and the raw members too little."""
    rng = np.random.default_rng(seed)
    error = latent(rng, runs, autoregressive(0.8, stations), autoregressive(0.6, leads))
    run, station, lead = np.indices(error.shape).reshape(3, -1)
    obs = rng.normal(0.3, 2 if rain else 10, (runs + leads, stations))[run + lead, station]
    members = (obs - error.ravel())[:, None] + 0.2 * rng.normal(size=(len(obs), 4))
    if rain:
        obs, members = np.maximum(obs, 0) ** 2, np.maximum(members, 0) ** 2
    labels = {
        "valid": np.datetime64("2020-01-02") + run + lead,
        "lead_h": 24 * (lead + 1),
        "station": np.char.add("S", station.astype(str)),
        "lon": 8 + 0.1 * station,
        "lat": 50.0,
    }
    return pd.DataFrame(labels | {"obs": obs} | {f"m{k + 1:02}": each for k, each in enumerate(members.T)})
