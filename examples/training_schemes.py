"""Rerun the comparison of training schemes in Lang et al. (2020), doi:10.5194/npg-27-23-2020.

With no file, it runs the paper's three experiments on a change of weather model, simulated so that
the change is known.

    python examples/training_schemes.py [FILE --lead 24h --from 2012-01-01] [--figures FOLDER] [--quick]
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


def main() -> None:
    parser = argparse.ArgumentParser(description="Compare the training schemes.")
    parser.add_argument("file", nargs="?", type=Path, help="an archive that `jaxpost hindcast` reads")
    parser.add_argument("--lead", help="such as 24h, if the file has no column for it")
    parser.add_argument("--from", dest="start", help="the first day to score")
    parser.add_argument("--figures", type=Path, help="a folder to draw figures in")
    parser.add_argument("--stations", type=int, default=15, help="how many to simulate")
    parser.add_argument("--quick", dest="stations", action="store_const", const=4, help="simulate four")
    options = parser.parse_args()
    if options.figures is not None:
        options.figures.mkdir(parents=True, exist_ok=True)
    if options.file is None:
        print("Mean CRPS round a simulated change of weather model")
        print(model_change(options.stations, options.figures).round(4).to_string())
        return
    try:
        result = jp.labelled.hindcast(options.file, lead=options.lead, start=options.start, schemes=SCHEMES)
    except jp.labelled.InputError as error:
        parser.error(str(error))
    print(result.summary.round(4).to_string())
    if options.figures is not None:
        jp.plots.skill(result).savefig(options.figures / "skill.png")


if __name__ == "__main__":
    main()
