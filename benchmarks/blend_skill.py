"""The blend on each real archive's test period, beside the figures in ../shared/reference.

Its settings were chosen on the years before those periods.
"""

import json
import sys
import time
import warnings
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

import jaxpost as jp
from benchmarks.common import begin, data_file, in_new_process, peak_gigabytes, record, verdict
from benchmarks.predictor_skill import ARCHIVES

REFERENCES = {
    # LightGBM, the plain network, and the prototype of the blend
    "frankfurt_leads.parquet": (0.795, 0.789, 0.794),
    "seoul_tmax.csv": (0.870, 0.881, 0.775),
    "magdeburg_24h.csv": (0.741, 0.760, 0.706),
    "hannover_covariates.csv": (0.618, 0.633, 0.605),
    "pnw_stations.csv": (1.571, 1.553, 1.402),
    "wroclaw_pangu.parquet": (1.016, 0.977, 0.970),
    "us_cities.parquet": (2.644, 2.628, 2.570),
}
COORDS = {"pnw_stations.csv": "longitude,latitude,elevation", "us_cities.parquet": "lon,lat,alt"}


def hindcast(name: str, **changes: Any) -> tuple[jp.labelled.Hindcast, float]:
    predictors, settings = ARCHIVES[name]
    # The reference figures for Seoul are of its complete rows.
    data = pd.read_csv(data_file(name)).dropna() if name == "seoul_tmax.csv" else data_file(name)
    began = time.perf_counter()
    result = jp.labelled.hindcast(
        data, **settings | {"predictors": predictors, "coords": COORDS.get(name)} | changes
    )
    return result, time.perf_counter() - began


def rain_coverage(rows: pd.DataFrame) -> float:
    """The expected share of the randomised PIT between 0.05 and 0.95, for a censored logistic on roots."""
    high = special.expit((np.sqrt(rows["obs"]) - rows["loc"]) / rows["scale"]).dropna()
    dry = (np.minimum(high, 0.95) - np.minimum(high, 0.05)) / high
    return float(np.where(rows["obs"][high.index] > 0, high.between(0.05, 0.95), dry).mean())


def blend_alone(name: str) -> dict[str, float]:
    result, seconds = hindcast(name, schemes="blend")
    found = result.summary.loc["blend"].to_dict() | {"seconds": seconds, "memory": peak_gigabytes()}
    return found | ({"coverage": rain_coverage(result.forecasts)} if "frankfurt" in name else {})


def skill() -> None:
    wins = 0
    for name, (lightgbm, plain, prototype) in REFERENCES.items():
        data_file(name)
        ours = in_new_process("benchmarks.blend_skill", name)
        adaptive = hindcast(name, schemes="adaptive")[0].summary.loc["adaptive"]
        assert ours["cases"] == adaptive["cases"]
        crps, coverage, seconds, memory = (ours[key] for key in ("crps", "coverage", "seconds", "memory"))
        record(
            f"`blend` on `{name}`, compilation included",
            seconds,
            accuracy=f"CRPS {crps:.4f}; `adaptive` {adaptive['crps']:.4f}, LightGBM {lightgbm:.3f}, "
            f"plain network {plain:.3f}. The 90% interval holds {coverage:.1%}",
            memory=memory,
        )
        verdict(
            f"{crps:.4f} on {ours['cases']:.0f} cases",
            f"at most {1.005 * prototype:.4f}",
            crps <= 1.005 * prototype,
        )
        verdict(
            f"{crps / adaptive['crps'] - 1:+.2%} beside adaptive",
            "at most +0.5%",
            crps <= 1.005 * adaptive["crps"],
        )
        verdict(f"coverage {coverage:.1%}", "87 to 93%", 0.87 <= coverage <= 0.93)
        if name == "seoul_tmax.csv":
            verdict(f"{seconds:.0f} s", "under 90 s", seconds < 90)
        if name == "us_cities.parquet":
            is_met = seconds < 300 and memory < 3
            verdict(f"{seconds:.0f} s and {memory:.1f} GB", "under 5 minutes and 3 GB", is_met)
        wins += crps < min(lightgbm, plain)
    verdict(f"better than LightGBM and the plain network on {wins} archives", "at least 6", wins >= 6)


def heavy_rain() -> None:
    """The recipe for rain is the CRPS as the loss, in place of the likelihood."""
    options = {"schemes": ["adaptive", "blend"], "start": "2013-01-01", "thresholds": [10, 20]}
    for predictors in ((), "hres,ctrl"):
        before, result = (
            hindcast("frankfurt_leads.parquet", **options, predictors=predictors, loss=loss)[0]
            for loss in ("log", "crps")
        )
        for scheme, rows in result.forecasts.dropna(subset="crps").groupby("scheme"):
            earlier = before.forecasts.query("scheme == @scheme").dropna(subset="crps")
            crps, by_log, accuracy = rows["crps"].mean(), earlier["crps"].mean(), ""
            for limit in (10, 20):
                now, then = (each[f"p_above_{limit}"].sum() for each in (rows, earlier))
                accuracy += (
                    f"; over {limit} mm, {now:.0f} ({then:.0f}) expected for {(rows['obs'] > limit).sum()}"
                )
            job = f"Frankfurt's rain from 2013 by `{scheme}`, with {predictors or 'no predictors'}"
            record(
                f"{job} and `--loss crps` (`log`)", None, accuracy=f"CRPS {crps:.4f} ({by_log:.4f}){accuracy}"
            )
            excess = rows["p_above_10"].sum() / (rows["obs"] > 10).sum() - 1
            verdict(f"{excess:+.1%} at 10 mm", "within 20% at 10 mm", abs(excess) <= 0.2)
            verdict(f"{crps / by_log - 1:+.2%}", "no loss of CRPS", crps <= by_log)


def withheld_stations() -> None:
    result, seconds = hindcast("pnw_stations.csv", schemes=["adaptive", "network"], withhold=5)
    raw, adaptive, network = result.summary["crps"]
    accuracy = f"CRPS {network:.3f}; pooled `adaptive` {adaptive:.3f}, raw {raw:.3f}"
    record(
        "`network` on `pnw_stations.csv`, each fifth of the stations withheld in turn",
        seconds,
        accuracy=accuracy,
    )
    verdict(accuracy, "better than both", network < min(adaptive, raw))


def main() -> None:
    begin("Hindcasts of the blend")
    skill()
    heavy_rain()
    withheld_stations()


if __name__ == "__main__":
    warnings.filterwarnings("ignore", ".*gross error")
    print(json.dumps(blend_alone(sys.argv[1]))) if sys.argv[1:] else main()
