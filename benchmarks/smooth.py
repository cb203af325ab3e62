"""Seasonal fits of 100 stations × 4 years, smoothing selection included, against a loop over mgcv."""

import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import jaxpost as jp
from benchmarks.common import DAY, begin, magdeburg_series, record, skip, timed, verdict

STATIONS, ROWS = 100, 1461


def mgcv(obs: np.ndarray, data: dict[str, np.ndarray]) -> tuple[jp.distributions.Normal, float]:
    if (
        not shutil.which("Rscript")
        or subprocess.run(["Rscript", "-e", "library(mgcv)"], capture_output=True).returncode
    ):
        skip("the peer, R's mgcv, is not installed (r-cran-mgcv in Debian, or r-mgcv in conda-forge)")
    columns = {"station": np.arange(STATIONS).repeat(ROWS), "obs": obs, **data}
    with tempfile.TemporaryDirectory() as folder:
        given, fitted = Path(folder, "in.csv"), Path(folder, "out.csv")
        pd.DataFrame({name: np.ravel(values) for name, values in columns.items()}).to_csv(given, index=False)
        seconds = float(subprocess.check_output(["Rscript", Path(__file__).with_suffix(".R"), given, fitted]))
        return jp.distributions.Normal(*pd.read_csv(fitted).to_numpy().T.reshape(2, STATIONS, ROWS)), seconds


def main() -> None:
    begin("Smooth fits, 100 stations × 4 years")
    *series, time = magdeburg_series()
    complete = np.flatnonzero(np.isfinite(sum(series)))
    rows = complete[np.linspace(0, len(complete) - ROWS, STATIONS).astype(int)[:, None] + np.arange(ROWS)]
    obs, mean, spread = (values[rows] for values in series)
    data = {"m": mean, "s": spread, "day": (time[rows] - time[0]) / DAY % 365.25}
    terms = {
        "loc": jp.additive.cyclic("day", 365.25, by="m"),
        "scale": jp.additive.cyclic("day", 365.25, by="s"),
    }
    ours = timed(lambda: jp.additive.fit(obs, data, terms))
    assert ours.result.converged.all()

    theirs, peer_seconds = mgcv(obs, data)
    forecast = jp.additive.predict(ours.result, data)
    # The two have their own spline bases, so they agree closely and not exactly.
    apart = float(np.abs(forecast.loc - theirs.loc).mean())
    crps, peer_crps = (float(jp.scores.crps(obs, each).mean()) for each in (forecast, theirs))
    assert apart < 0.1
    assert abs(crps / peer_crps - 1) < 0.005
    record(
        "Seasonal fits, 100 stations × 4 years, smoothing chosen",
        ours,
        peer=("mgcv's `gaulss`", peer_seconds),
        accuracy=f"Locations {apart:.2f} °C apart; CRPS {crps:.4f} and {peer_crps:.4f}",
    )
    verdict(f"{peer_seconds / ours.seconds:.0f}× faster", "50×", peer_seconds >= 50 * ours.seconds)


if __name__ == "__main__":
    main()
