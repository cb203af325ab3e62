"""500 stations × 10 leads × 365 days of sliding-window fits, beside a tenth of them."""

import statistics
import time

import numpy as np

import jaxpost as jp
from benchmarks.common import DAY, begin, magdeburg_series, peak_gigabytes, record, verdict

LEADS, DAYS, SPIN_UP = 10, 365, 50


def seconds(series: list[np.ndarray], stations: int) -> float:
    times, lead = np.datetime64("2020-01-01") + np.arange(DAYS + SPIN_UP), DAY * np.arange(1, LEADS + 1)
    began = time.perf_counter()
    some = (values[:stations] for values in series)
    run = jp.emos.hindcast(*some, times, scheme="sliding", lead=lead, start=times[SPIN_UP])
    se = np.asarray(run.se)
    duration = time.perf_counter() - began
    assert np.isfinite(se[:, :, SPIN_UP:]).all()  # a standard error exists only at an optimum
    return duration


def main() -> None:
    begin("1.8 million sliding-window fits")
    rows = np.stack(magdeburg_series()[:3])
    rows = rows[:, np.isfinite(rows).all(0)]
    first = np.random.default_rng(0).integers(rows.shape[1] - DAYS - SPIN_UP, size=(500, LEADS, 1))
    series = [values[first + np.arange(DAYS + SPIN_UP)] for values in rows]
    compilation = seconds(series, 50) - seconds(series, 50)
    # The two sizes take turns, so that a drift in the machine's speed touches both alike.
    rounds = [[seconds(series, stations) for stations in (50, 50, 500, 50, 50)] for _ in range(5)]
    whole = statistics.median(each[2] for each in rounds)
    ratio = statistics.median(4 * each[2] / (sum(each) - each[2]) for each in rounds)
    job = f"Sliding fits, 500 stations × 10 leads × 365 days: {ratio:.1f}× the time of a tenth"
    record(job, whole, accuracy="All converge", compilation=compilation, memory=peak_gigabytes())
    verdict(f"{ratio:.1f}× the time of a tenth", "at most 11×", ratio <= 11)
    verdict(f"{peak_gigabytes():.2f} GB", "under 2 GB", peak_gigabytes() < 2)


if __name__ == "__main__":
    main()
