import numpy as np
import pandas as pd

from jaxpost.labelled._archive import read_archive
from jaxpost.labelled._columns import Columns
from jaxpost.labelled._method import Method
from tests.support import days, linear_series

ROLES = {"obs": "obs", "time": "date", "members": "m*", "lead": "24h", "by": "station"}


def station_table(stations=("A", "B"), length=70, seed=0):
    """Three members whose mean and spread follow the normal model."""
    obs, mean, spread = linear_series(np.random.default_rng(seed), len(stations) * length)
    return pd.DataFrame(
        {
            "date": np.tile(days(length).astype(str), len(stations)),
            "station": np.repeat(stations, length),
            "obs": obs,
            **{f"m{k + 2}": mean + k * spread for k in (-1, 0, 1)},
        }
    ).round(2)


def read(data, **changes):
    return read_archive(data, Columns(**{**ROLES, **changes}), Method())
