"""The adaptive scheme with each real archive's predictors and without, on the years after those that chose
its settings.
"""

import time

import pandas as pd

import jaxpost as jp
from benchmarks.common import begin, data_file, record, verdict

PNW = "CMCG,ETA,GASP,GFS,JMA,NGPS,TCWB,UKMO"
RAIN = {"family": "censored_logistic", "transform": "sqrt"}
ARCHIVES = {
    "frankfurt_leads.parquet": (
        "hres,ctrl",
        {"members": "hres,ctrl,m[0-9]*", "time": "valid", "lead": "lead_h", "start": "2015-01-01", **RAIN},
    ),
    "seoul_tmax.csv": (
        "*",
        {
            "forecast": "LDAPS_Tmax_lapse",
            "time": "valid",
            "lead": "24h",
            "by": "station",
            "start": "2016-01-01",
        },
    ),
    "magdeburg_24h.csv": ("hres,ctrl", {"members": "m[0-9]*", "lead": "24h", "start": "2012-01-01"}),
    "hannover_covariates.csv": (
        "*",
        {"mean": "t2m_mean", "sd": "t2m_sd", "lead": "24h", "start": "2019-01-01"},
    ),
    "pnw_stations.csv": (
        f"{PNW},latitude,longitude,elevation",
        {"members": PNW, "lead": "48h", "pool": "station", "missing": -9999, "start": "2004-02-01"},
    ),
    "wroclaw_pangu.parquet": (
        "*",
        {"forecast": "t2m", "time": "valid", "lead": "lead_h", "start": "2022-01-01"},
    ),
    "us_cities.parquet": (
        "*",
        {"forecast": "tmax", "time": "valid", "lead": "lead_h", "by": "station", "start": "2016-09-01"},
    ),
}


def main() -> None:
    begin("Adaptive hindcasts with predictors")
    for name, (predictors, settings) in ARCHIVES.items():
        # The reference figures for Seoul are of its complete rows.
        data = pd.read_csv(data_file(name)).dropna() if name == "seoul_tmax.csv" else data_file(name)
        plain = jp.labelled.hindcast(data, **settings, schemes="adaptive").summary.loc["adaptive"]
        began = time.perf_counter()
        summary = jp.labelled.hindcast(data, **settings, schemes="adaptive", predictors=predictors).summary
        seconds, ours = time.perf_counter() - began, summary.loc["adaptive"]
        assert ours["cases"] == plain["cases"]
        record(
            f"`{name}` from {settings['start']} with its predictors, compilation included",
            seconds,
            accuracy=f"CRPS {ours['crps']:.4f}; {plain['crps']:.4f} with none, and "
            f"raw {summary['crps']['raw']:.3f}. The 90% interval holds {ours['coverage']:.1%}",
        )
        figure, ratio = f"{ours['crps']:.4f} on {ours['cases']:.0f} cases", ours["crps"] / plain["crps"]
        if name.startswith("frankfurt"):
            verdict(figure, "at most 0.800", ours["crps"] <= 0.8)
        elif name.startswith(("seoul", "hannover")):
            verdict(figure, "better than with none", ratio < 1)
        else:
            verdict(figure, "at most 0.5% worse", ratio <= 1.005)


if __name__ == "__main__":
    main()
