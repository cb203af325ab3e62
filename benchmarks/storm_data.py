"""The real storms."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from benchmarks.common import data_file


class Storm(NamedTuple):
    region: str
    coords: np.ndarray
    forecast: np.ndarray
    obs: np.ndarray
    day: str = ""

    @property
    def errors(self) -> np.ndarray:
        return np.sqrt(self.obs) - np.sqrt(self.forecast)


def real_storms() -> list[Storm]:
    return [
        Storm(
            rows["region"].iloc[0],
            rows[["x_km", "y_km"]].to_numpy(float),
            *rows[["forecast", "obs"]].to_numpy().T,
            day=str(name)[:8],
        )
        for name, rows in pd.read_csv(data_file("storms.csv")).groupby("storm")
    ]
