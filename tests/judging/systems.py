"""Two systems of known quality, and scores by their definitions."""

import numpy as np
import pandas as pd

STATIONS = {"03772": (-0.4, 51.5), "B": (2.3, 48.9), "C": (13.4, 52.5)}


def cases(days=120, seed=0):
    """The obs, and the centres of a `good` forecast, whose error is standard normal, and a `poor` one."""
    rng = np.random.default_rng(seed)
    day, station, lead = np.indices((days, len(STATIONS), 2)).reshape(3, -1)
    obs = rng.normal(10, 5, (days + 2, len(STATIONS))).round(1)[day + lead, station]
    lon, lat = np.array(list(STATIONS.values()))[station].T
    return pd.DataFrame(
        {
            "valid": np.datetime64("2021-01-02T12", "s") + (day + lead) * np.timedelta64(1, "D"),
            "lead_h": 24 * (lead + 1),
            "station": np.array(list(STATIONS))[station],
            "lon": lon,
            "lat": lat,
            "obs": obs,
            "good": obs + rng.normal(size=len(obs)),
            "poor": obs + rng.normal(0.5, 2, len(obs)),
        }
    )


def labels(table):
    return table.drop(columns=["good", "poor"])


def ensemble(table, centre, spread=1.0):
    return labels(table).assign(**{f"m{k + 2}": table[centre] + k * spread for k in (-1, 0, 1)})


def crps(obs, members):
    obs, members = np.asarray(obs), np.asarray(members)
    return (
        np.abs(members - obs[:, None]).mean(1)
        - np.abs(members[:, None] - members[..., None]).mean((1, 2)) / 2
    )


def ensemble_scores(table, threshold):
    obs, members = table["obs"].to_numpy(), table.filter(regex=r"^m\d").to_numpy()
    return pd.DataFrame(
        {
            "crps": crps(obs, members),
            f"brier_{threshold}": ((members > threshold).mean(1) - (obs > threshold)) ** 2,
            f"twcrps_{threshold}": crps(np.maximum(obs, threshold), np.maximum(members, threshold)),
        },
        table.index,
    )


def values_of(card, system):
    return card[card["system"] == system].set_index("score")["value"]


def as_grid(table, member="member"):
    """Each station is a cell on the diagonal of a grid, and the other cells are empty."""
    table = table.assign(init=table["valid"] - pd.to_timedelta(table["lead_h"], "h"))
    grid = table.set_index(["init", "lead_h", "lat", "lon"]).filter(regex=r"^(obs|m\d)$").to_xarray()
    return grid[["obs"]].assign(t2m=grid.drop_vars("obs").to_dataarray(member).drop_vars(member))
