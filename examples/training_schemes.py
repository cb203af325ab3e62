"""Rerun the comparison of training schemes in Lang et al. (2020), doi:10.5194/npg-27-23-2020.

First come the paper's three experiments on a change of weather model, simulated so that the change
is known. Then the real stations, if the folder that holds their files is given.

    python examples/training_schemes.py [--data ../shared/data] [--figures FOLDER]
"""

import argparse
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd

import jaxpost as jp

# As in the paper, `smooth` is fitted once, on the four years before the test period.
SCHEMES: dict[str, Any] = {
    "sliding": jp.emos.Sliding(),
    "regularized": jp.emos.Regularized(),
    "plus": jp.emos.Plus(),
    "smooth": jp.emos.Smooth(refit_days=3650),
    "adaptive": jp.emos.Adaptive(),
}
YEAR, CHANGE = 365, 6 * 365
EXPERIMENTS = {
    "A: before the change": (CHANGE - 2 * YEAR, CHANGE),
    "B: just after it": (CHANGE, CHANGE + 2 * YEAR),
    "C: two years after it": (CHANGE + 2 * YEAR, CHANGE + 3 * YEAR),
}
MEMBERS, MOMENTS = {"members": "m[0-9]*"}, {"mean": "t2m_mean", "sd": "t2m_sd"}
ARCHIVES: dict[str, dict[str, Any]] = {
    "magdeburg_24h": {**MEMBERS, "lead": "24h", "start": "2012-01-01"},
    "magdeburg_48h": {**MEMBERS, "lead": "48h", "start": "2012-01-01"},
    "hannover_leads": {**MOMENTS, "lead": "lead_h", "start": "2019-01-01"},
}


def model_change(stations: int, figures: Path | None) -> pd.DataFrame:
    data = jp.synthetic.stations(jax.random.key(0), stations, CHANGE + 3 * YEAR, change=CHANGE)
    first, last = np.array(list(EXPERIMENTS.values())).T
    # The experiments form one more batch axis, each with its own start.
    obs = np.broadcast_to(np.asarray(data.obs)[:, None], (stations, len(EXPERIMENTS), len(data.time)))
    time = np.where(np.arange(len(data.time)) < last[:, None], data.time, np.datetime64("NaT", "D"))
    start = np.broadcast_to(data.time[first], obs.shape[:-1])
    runs = {
        name: jp.emos.hindcast(
            obs,
            data.mean[:, None],
            data.spread[:, None],
            time,
            scheme=scheme,
            lead=np.timedelta64(1, "D"),
            start=start,
        )
        for name, scheme in SCHEMES.items()
    }
    scores = {
        "raw": jp.scores.crps_ensemble(data.obs, data.members)[:, None],
        **{name: jp.scores.crps(obs, run.forecast) for name, run in runs.items()},
        "true distribution": jp.scores.crps(data.obs, data.truth)[:, None],
    }
    if figures is not None:
        shown = {name: runs[name] for name in ("plus", "smooth", "adaptive")}
        jp.plots.coefficient_paths(data.time, shown, series=(0, 1)).savefig(figures / "after_the_change.png")
    tested = np.asarray(runs["sliding"].converged)
    means = {
        name: np.mean(np.broadcast_to(crps, obs.shape), (0, 2), where=tested) for name, crps in scores.items()
    }
    return pd.DataFrame(means, index=list(EXPERIMENTS))


def real_stations(folder: Path, figures: Path | None) -> pd.DataFrame:
    rows = {}
    for name, settings in ARCHIVES.items():
        result = jp.labelled.hindcast(
            folder / f"{name}.csv", obs="obs", time="date", schemes=SCHEMES, **settings
        )
        rows[name] = result.summary["crps"]
        if figures is not None:
            jp.plots.skill(result).savefig(figures / f"{name}_skill.png")
    return pd.DataFrame(rows).T


def main() -> None:
    parser = argparse.ArgumentParser(description="Compare the training schemes.")
    parser.add_argument("--data", type=Path, help=f"a folder with {'.csv, '.join(ARCHIVES)}.csv")
    parser.add_argument("--figures", type=Path, help="a folder to draw figures in")
    parser.add_argument("--stations", type=int, default=15, help="how many to simulate")
    options = parser.parse_args()
    if options.figures is not None:
        options.figures.mkdir(parents=True, exist_ok=True)
    print("Mean CRPS round a simulated change of weather model")
    print(model_change(options.stations, options.figures).round(4).to_string())
    if options.data is not None:
        print("\nMean CRPS at real stations")
        try:
            print(real_stations(options.data, options.figures).round(4).to_string())
        except jp.labelled.InputError as error:
            parser.error(str(error))


if __name__ == "__main__":
    main()
