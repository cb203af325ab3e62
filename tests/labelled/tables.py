import numpy as np
import pandas as pd

from jaxpost._io.archive import read_archive
from jaxpost._io.columns import Columns
from jaxpost._io.inference import Needs
from jaxpost._io.inputs import with_roles
from jaxpost._io.method import Method
from jaxpost._io.opening import open_source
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


def read_unaided(data, sheet=None, **roles):
    columns = Columns(**roles)
    opened = with_roles(open_source(data, columns, sheet), columns, Needs())
    return read_archive(opened.source, opened.columns, Method(), opened.time_is_guessed)


def read(data, **changes):
    return read_unaided(data, **{**ROLES, **changes})


def assert_same(archive, expected):
    for field in ("obs", "mean", "spread"):
        np.testing.assert_allclose(
            getattr(archive, field), getattr(expected, field), rtol=1e-14, atol=1e-14, equal_nan=True
        )
    for field in ("time", "lead", "series"):
        np.testing.assert_array_equal(getattr(archive.labels, field), getattr(expected.labels, field))
    assert archive.labels.frame.iloc[:, -1].tolist() == expected.labels.frame.iloc[:, -1].tolist()
