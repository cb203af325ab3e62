"""A calibrator of your own: an analog ensemble.

Its forecast is no parametric family. The members are today's raw forecast plus the errors of the past
forecasts that were most like it. jaxpost decides which obs it may see, scores it, and saves it.
"""

import dataclasses
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import jaxpost as jp


@jp.calibration.register
@dataclasses.dataclass(frozen=True)
class Analogs(jp.calibration.Calibrator):
    name = "analogs"

    members: int = 25
    min_rows: int = 100

    def fit(self, cases: jp.calibration.Cases) -> dict[str, np.ndarray]:
        """Keep each series' past. Every array of a state has the series as its first axis."""
        return {"mean": np.where(cases.complete, cases.mean, np.nan), "error": cases.obs - cases.mean}

    def predict(
        self, state: dict[str, np.ndarray], cases: jp.calibration.Cases
    ) -> tuple[jp.distributions.Distribution, jp.Status]:
        distance = np.abs(cases.mean[:, :, None] - state["mean"][:, None, :])  # (series, rows, past rows)
        nearest = np.argsort(distance)[..., : self.members]  # NaN goes last
        errors = np.take_along_axis(state["error"][:, None, :], nearest, -1)
        return jp.distributions.Ensemble(cases.mean[..., None] + errors), jp.Status.OK


def simulate(days: int = 900) -> pd.DataFrame:
    """Two stations whose forecasts miss the cold of clear nights, which no straight line can mend."""
    rng = np.random.default_rng(0)
    dates = pd.date_range("2020-01-01", periods=days)
    table = pd.DataFrame({"date": dates.repeat(2), "station": ["valley", "hollow"] * days})
    table["forecast"] = rng.normal(3, 5, len(table))
    frost = np.where(table["forecast"] < 0, rng.gamma(4, 1, len(table)), 0)
    table["obs"] = table["forecast"] - frost + rng.normal(0, 0.7, len(table))
    return table


def main() -> None:
    table = simulate()
    roles = {"time": "date", "lead": "24h", "by": "station", "forecast": "forecast"}
    result = jp.labelled.hindcast(table, **roles, schemes=["sliding", Analogs()], start="2021-06-01")
    print(result.summary[["crps", "skill", "coverage"]].round(3))

    past, today = table[:-2], table[-2:].drop(columns="obs")
    with tempfile.TemporaryDirectory() as folder:
        jp.save(jp.labelled.fit(past, **roles, scheme=Analogs(members=40)), Path(folder, "analogs.jaxpost"))
        model = jp.load(Path(folder, "analogs.jaxpost"))
    print(f"\nForecasts of the saved {model.scheme}:")
    forecasts = jp.labelled.predict(model, today, thresholds=[0]).forecasts
    print(forecasts[["station", "q05", "q50", "q95", "p_above_0", "status"]].round(2))


if __name__ == "__main__":
    main()
