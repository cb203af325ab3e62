"""A two-year adaptive hindcast of 100 stations with four years of history, and how its time grows."""

import json
import sys

import jax
import numpy as np

import jaxpost as jp
from benchmarks.common import (
    DAY,
    begin,
    data_file,
    in_new_process,
    magdeburg_series,
    peak_gigabytes,
    record,
    timed,
    verdict,
)

HISTORY = 1461


def measure(stations: int, years: int) -> dict[str, float]:
    """Each station is a stretch of the Magdeburg archive."""
    *series, time = magdeburg_series()
    length = HISTORY + 365 * years
    rows = np.linspace(0, len(time) - length, stations).astype(int)[:, None] + np.arange(length)
    obs, mean, spread = (values[rows] for values in series)
    time = time[:length]
    run = timed(
        lambda: jp.emos.hindcast(obs, mean, spread, time, scheme="adaptive", lead=DAY, start=time[HISTORY]), 2
    )
    assert (np.asarray(run.result.converged) == np.isfinite(mean))[:, HISTORY:].all()
    return {"seconds": run.seconds, "compilation": run.compilation, "gigabytes": peak_gigabytes()}


def main() -> None:
    begin("Adaptive hindcast, 100 stations × 2 years")
    data_file("magdeburg_24h.csv")
    sizes = (100, 2), (25, 2), (25, 8)
    whole, quarter, longer = (in_new_process("benchmarks.adaptive", *size) for size in sizes)
    total = whole["seconds"] + whole["compilation"]
    ratios = {
        name: run["seconds"] / quarter["seconds"] for name, run in (("stations", whole), ("years", longer))
    }
    growth = ", and ".join(f"{ratio:.1f}× the time for 4× the {name}" for name, ratio in ratios.items())
    record(
        f"Adaptive hindcast, 100 stations × 2 years: {growth}",
        whole["seconds"],
        accuracy="All converge",
        compilation=whole["compilation"],
        memory=whole["gigabytes"],
    )
    verdict(f"{total:.1f} s in all", "under 30 s", total < 30)
    verdict(f"{whole['gigabytes']:.2f} GB", "under 2 GB", whole["gigabytes"] < 2)
    verdict(growth, "linear, within a fifth", max(ratios.values()) < 4.8)


if __name__ == "__main__":
    if sys.argv[1:]:
        jax.config.update("jax_enable_x64", True)
        print(json.dumps(measure(*map(int, sys.argv[1:]))))
    else:
        main()
