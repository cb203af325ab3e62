"""How the time of an adaptive hindcast grows with its predictors, and what pure noise costs it."""

import functools
import time

import numpy as np

import jaxpost as jp
from benchmarks.common import DAY, begin, magdeburg_series, record, verdict

STATIONS, HISTORY, LENGTH = 20, 1461, 2191
MOST_TIME = {20: 3, 80: 10}


def main() -> None:
    begin(f"Adaptive hindcast with predictors, {STATIONS} stations × 2 years")
    *series, times = magdeburg_series()
    rows = np.linspace(0, len(times) - LENGTH, STATIONS).astype(int)[:, None] + np.arange(LENGTH)
    obs, mean, spread = (values[rows] for values in series)
    noise = np.random.default_rng(0).normal(size=(*obs.shape, 80))
    # Three predictors know something of the error, so that the fits have work to do.
    useful = noise + 0.3 * np.nan_to_num(obs - mean)[..., None] * (np.arange(80) < 3)
    replay = functools.partial(
        jp.emos.hindcast, obs, mean, spread, times[:LENGTH], scheme="adaptive", lead=DAY, start=times[HISTORY]
    )

    def run(predictors: np.ndarray | None) -> tuple[float, float]:
        began = time.perf_counter()
        result = replay(predictors=predictors)
        seconds = time.perf_counter() - began
        assert np.asarray(result.converged)[:, HISTORY:][np.isfinite(mean)[:, HISTORY:]].mean() > 0.99
        return seconds, float(np.nanmean(jp.scores.crps(obs, result.forecast)))

    # In turns, as the machine's speed drifts.
    first, *turns = [[run(each) for each in (None, *(useful[..., :k] for k in MOST_TIME))] for _ in range(4)]
    (plain, plain_crps), *medians = np.median(turns, 0)
    for (count, most), (seconds, crps), (cold, _) in zip(MOST_TIME.items(), medians, first[1:], strict=True):
        record(
            f"Adaptive hindcast, {STATIONS} stations × 2 years, with {count} predictors: "
            f"{seconds / plain:.1f}× the time with none",
            seconds,
            accuracy=f"CRPS {crps:.3f}, and {plain_crps:.3f} with none",
            compilation=cold - seconds,
        )
        verdict(f"{seconds / plain:.1f}×", f"at most {most}×", seconds <= most * plain)

    # Any predictor brings in the moments' bends. A constant one shows what those gain by themselves.
    (_, bent_crps), (_, crps) = run(np.ones_like(noise[..., :50])), run(noise[..., :50])
    costs = crps / plain_crps - 1, crps / bent_crps - 1
    figure = "CRPS {:+.2%} against none, and {:+.2%} against constant ones".format(*costs)
    record("The same with 50 predictors of pure noise", None, accuracy=figure)
    verdict(figure, "costs at most 1%", max(costs) <= 0.01)


if __name__ == "__main__":
    main()
