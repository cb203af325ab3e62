"""Scenarios: their intervals on the test periods, and the time of one large run."""

import time
import warnings

import numpy as np
import pandas as pd

import jaxpost as jp
from benchmarks.common import begin, data_file, record, timed, verdict
from benchmarks.predictor_skill import ARCHIVES

RAIN_RECIPE = {"frankfurt_leads.parquet": {"loss": "crps"}}
MEMBERS, STATIONS, LEADS = 50, 1000, 40


def held_by_independent_rows(rows: pd.DataFrame) -> float:
    shuffled, names = rows.copy(), rows.filter(regex="^member_").columns
    shuffled[names] = np.random.default_rng(0).permuted(rows[names].to_numpy(), axis=1)
    return float(jp.labelled.verify(shuffled).scenarios["sum_coverage"].iloc[-1])


def with_ties_split(result: jp.labelled.Hindcast) -> float:
    """An interval that starts at 0 holds every dry run, and so more than 90% of a calibrated forecast."""
    low, high = result._scenario_scores.totals["adaptive"]["sum"].pit
    return float(np.mean((np.clip(high, 0.05, 0.95) - np.clip(low, 0.05, 0.95)) / (high - low)))


def coverage() -> None:
    jobs = {
        "Wrocław's 31 leads": ("wroclaw_pangu.parquet", None),
        "Seoul's 25 stations": ("seoul_tmax.csv", None),
        "Seoul's 25 stations, with `--coords`": ("seoul_tmax.csv", "lon,lat,alt"),
        "Frankfurt's five days of rain, by `--loss crps`": ("frankfurt_leads.parquet", None),
    }
    for title, (name, coords) in jobs.items():
        settings = (
            ARCHIVES[name][1]
            | RAIN_RECIPE.get(name, {})
            | {"schemes": "adaptive", "ensemble": MEMBERS, "coords": coords}
        )
        began = time.perf_counter()
        result = jp.labelled.hindcast(data_file(name), **settings, join="gaussian")
        seconds, held = time.perf_counter() - began, result.scenarios.loc["adaptive", "sum_coverage"]
        shuffle = jp.labelled.hindcast(data_file(name), **settings, join="schaake").scenarios
        record(
            f"`--join gaussian` on {title}, compilation included",
            seconds,
            accuracy=f"The sum's 90% interval holds {held:.1%}, or {with_ties_split(result):.1%} with ties "
            f"split. A single row's holds {result.summary.loc['adaptive', 'coverage']:.1%}. The sum's by "
            f"`schaake` holds {shuffle.loc['adaptive', 'sum_coverage']:.1%}, and by independent rows "
            f"{held_by_independent_rows(result.forecasts):.1%}",
        )
        verdict(f"{held:.1%}", "86 to 94%", 0.86 <= held <= 0.94)


def network(runs: int) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    run, station, lead = np.indices((runs, STATIONS, LEADS)).reshape(3, -1)
    position = rng.uniform([-10, 40], [20, 60], (STATIONS, 2))
    waves = rng.normal(0, 0.3, (2, 30))
    error = np.cos(position @ waves) @ rng.normal(size=(runs, 30, LEADS)).cumsum(2) / 20
    obs = rng.normal(10, 5, (4 * runs + LEADS, STATIONS))[4 * run + lead, station]
    return pd.DataFrame(
        {
            "init": np.datetime64("2024-01-01T00") + 24 * run,
            "lead_h": 6 * (lead + 1),
            "station": station,
            "lon": position[station, 0],
            "lat": position[station, 1],
            "obs": obs,
            "t2m": obs + error.ravel() + rng.normal(0, 0.5, len(obs)),
        }
    )


def speed() -> None:
    table = network(45)
    today = table[table["init"] == table["init"].max()].drop(columns="obs")
    roles = {"issue_time": "init", "lead": "lead_h", "forecast": "t2m", "by": "station", "coords": "lon,lat"}
    for join in ("gaussian", "schaake"):
        model = jp.labelled.fit(table, **roles, scheme="sliding", join=join, until="2024-02-14")

        def members(model: jp.labelled.Model = model) -> np.ndarray:
            rows = jp.labelled.predict(model, today, ensemble=MEMBERS).forecasts
            return rows.filter(regex="^member_").to_numpy()

        ours = timed(members, 3)
        assert np.isfinite(ours.result).all()
        job = f"`predict --join {join}`: {MEMBERS} members of {STATIONS:,} stations × {LEADS} leads"
        record(job, ours.seconds, compilation=ours.compilation)
        verdict(f"{ours.seconds:.2f} s", "under 2 s", ours.seconds < 2)


if __name__ == "__main__":
    begin("Scenarios")
    warnings.simplefilter("ignore", UserWarning)
    speed()
    coverage()
