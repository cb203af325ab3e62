"""Every 40-day window of the Magdeburg archive, against a loop over SciPy's BFGS."""

import time

import numpy as np
from scipy import optimize

import jaxpost as jp
from benchmarks.common import DAY, begin, magdeburg_series, record, timed, verdict


def loss_and_gradient(
    coef: np.ndarray, y: np.ndarray, m: np.ndarray, s: np.ndarray
) -> tuple[float, np.ndarray]:
    log_scale = coef[2] + coef[3] * s
    precision = np.exp(-log_scale)
    z = (y - coef[0] - coef[1] * m) * precision
    by_loc, by_scale = -z * precision, 1 - z * z
    return log_scale.sum() + z @ z / 2, np.array([by_loc.sum(), by_loc @ m, by_scale.sum(), by_scale @ s])


def scipy_fit(y: np.ndarray, m: np.ndarray, s: np.ndarray) -> np.ndarray:
    """The peer gets what helps it: centred predictors and a least-squares start."""
    m_centre, s_centre = m.mean(), s.mean()
    m, s = m - m_centre, s - s_centre
    intercept, slope = y.mean(), m @ y / (m @ m)
    start = [intercept, slope, np.log(np.std(y - slope * m)), 0]
    b0, b1, g0, g1 = optimize.minimize(loss_and_gradient, start, (y, m, s), method="BFGS", jac=True).x
    return np.array([b0 - b1 * m_centre, b1, g0 - g1 * s_centre, g1])


def main() -> None:
    begin("Sliding-window fits")
    obs, mean, spread, times = magdeburg_series()
    rows = np.flatnonzero((times >= times[0] + 40 * DAY) & np.isfinite(mean))
    ours = timed(
        lambda: jp.emos.hindcast(obs, mean, spread, times, scheme="sliding", lead=DAY, start=times[rows[0]]),
        15,
    )
    assert ours.result.converged[rows].all()

    complete = np.isfinite(obs + mean)
    windows = [complete & (times < times[row]) & (times >= times[row] - 40 * DAY) for row in rows]
    data = [(obs[window], mean[window], spread[window]) for window in windows]
    began = time.perf_counter()
    theirs = np.array([scipy_fit(*window) for window in data])
    peer_seconds = time.perf_counter() - began
    difference = np.abs(theirs - ours.result.coef[rows]).max()
    assert difference < 1e-3

    record(
        "A fit of a 40-day window",
        ours._replace(seconds=ours.seconds / len(rows)),
        peer=("SciPy's BFGS, with an analytic gradient", peer_seconds / len(rows)),
        accuracy=f"Coefficients within {difference:.0e}",
    )
    verdict(f"{peer_seconds / ours.seconds:.0f}× faster", "100×", peer_seconds >= 100 * ours.seconds)


if __name__ == "__main__":
    main()
