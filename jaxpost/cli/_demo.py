"""The hindcast of a simulated network, which needs no data."""

from pathlib import Path

import jax
import numpy as np
import pandas as pd

from jaxpost import labelled, scores, synthetic
from jaxpost.cli._files import check_paths, finish_scores
from jaxpost.cli._runtime import on_terminal

_STATIONS, _DAYS, _FIRST_TEST_DAY, _CHANGE_DAY = 20, 2192, 1461, 1642


def run_demo(output: Path | None, report: Path | None, as_json: bool) -> None:
    check_paths([], output, report)
    network = synthetic.stations(jax.random.key(0), _STATIONS, _DAYS, change=_CHANGE_DAY)
    time = network.time
    frame = pd.DataFrame(np.reshape(network.members, (_STATIONS * _DAYS, -1))).add_prefix("m")
    frame["station"] = np.repeat([f"S{number + 1:02}" for number in range(_STATIONS)], _DAYS)
    frame["date"], frame["obs"] = np.tile(time, _STATIONS), np.ravel(network.obs)
    if not as_json:
        print(
            f"Simulated 24 h temperature forecasts at {_STATIONS} stations, {time[0]} to {time[-1]}.\n"
            f"The bias follows the seasons, and the weather model changes on {time[_CHANGE_DAY]}.\n"
            f"Scored from {time[_FIRST_TEST_DAY]}.\n",
            flush=True,
        )
    result = labelled.hindcast(
        frame,
        obs="obs",
        members="m*",
        time="date",
        lead="24h",
        by="station",
        start=time[_FIRST_TEST_DAY],
        progress=on_terminal(),
    )
    if output is not None:
        result.write(output)
    finish_scores(result, "a simulated network", 0.9, report, as_json)
    if not as_json:
        best = np.asarray(scores.crps(network.obs, network.truth))[:, _FIRST_TEST_DAY:].mean()
        print(f"\nThe true distribution, which no forecast can beat on average, has a CRPS of {best:.4f}.")
