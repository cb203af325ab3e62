"""500 stations × 10 leads × 365 days of sliding-window fits, beside a tenth of them."""

import json
import sys

import numpy as np

import jaxpost as jp
from benchmarks.common import (
    DAY,
    begin,
    data_file,
    in_new_process,
    magdeburg_series,
    peak_gigabytes,
    timed,
    verdict,
)

LEADS, DAYS, SPIN_UP = 10, 365, 50


def measure(stations: int) -> dict[str, float]:
    """Each series is a stretch of the complete Magdeburg rows."""
    series = np.stack(magdeburg_series()[:3])
    series = series[:, np.isfinite(series).all(0)]
    first = np.random.default_rng(0).integers(series.shape[1] - DAYS - SPIN_UP, size=(stations, LEADS, 1))
    obs, mean, spread = (values[first + np.arange(DAYS + SPIN_UP)] for values in series)
    time, lead = np.datetime64("2020-01-01") + np.arange(DAYS + SPIN_UP), DAY * np.arange(1, LEADS + 1)
    run = timed(
        lambda: jp.emos.hindcast(obs, mean, spread, time, scheme="sliding", lead=lead, start=time[SPIN_UP]), 3
    )
    # A standard error exists only at an optimum.
    assert np.isfinite(np.asarray(run.result.se)[:, :, SPIN_UP:]).all()
    return {"seconds": run.seconds, "compilation": run.compilation, "gigabytes": peak_gigabytes()}


def main() -> None:
    begin("1.8 million sliding-window fits")
    data_file("magdeburg_24h.csv")
    tenth, whole = (in_new_process("benchmarks.scaling", stations) for stations in (50, 500))
    print(f"  {whole['seconds']:.1f} s, after {tenth['compilation']:.1f} s of compilation; all converged")
    ratio = whole["seconds"] / tenth["seconds"]
    verdict(f"{ratio:.1f}× the time of a tenth", "at most 11×", ratio <= 11)
    verdict(f"{whole['gigabytes']:.2f} GB", "under 2 GB", whole["gigabytes"] < 2)


if __name__ == "__main__":
    if sys.argv[1:]:
        import jax

        jax.config.update("jax_enable_x64", True)
        print(json.dumps(measure(int(sys.argv[1]))))
    else:
        main()
