"""`jaxpost compare` on two large CSV files, beside reading them with pandas."""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.common import begin, record, verdict

DAYS, STATIONS, LEADS, MEMBERS = 1000, 200, 10, 10
THRESHOLDS = (0, 10, 20)
READ = """
import time, pandas as pd
began = time.perf_counter()
tables = pd.read_csv("old.csv"), pd.read_csv("new.csv")
print(time.perf_counter() - began)
"""


def write_systems(folder: Path) -> None:
    rng = np.random.default_rng(0)
    day, station, lead = np.indices((DAYS, STATIONS, LEADS)).reshape(3, -1)
    labels = {
        "valid": (np.datetime64("2020-01-01") + day + lead).astype(str),
        "lead_h": 24 * (lead + 1),
        "station": np.char.add("S", station.astype(str)),
        "obs": rng.normal(10, 8, (DAYS + LEADS, STATIONS)).round(1)[day + lead, station],
    }
    for name, error in (("old", 2.0), ("new", 1.8)):
        centre = labels["obs"] + rng.normal(0, error, len(day))
        members = {f"m{k + 1:02}": (centre + rng.normal(0, error, len(day))).round(2) for k in range(MEMBERS)}
        table = pd.DataFrame(labels | members)
        # The two differ in their order, as the files of two centres would.
        (table if name == "old" else table.iloc[np.argsort(station, kind="stable")]).to_csv(
            folder / f"{name}.csv", index=False
        )


def seconds_of(folder: Path, *arguments: str) -> float:
    began = time.perf_counter()
    subprocess.run([sys.executable, *arguments], cwd=folder, check=True, capture_output=True)
    return time.perf_counter() - began


def check(folder: Path) -> None:
    card, new = pd.read_csv(folder / "card.csv"), pd.read_csv(folder / "new.csv")
    found = card[(card["system"] == "new") & (card["score"] == "brier_20")]
    expected = (((new.filter(regex=r"^m\d") > 20).mean(axis=1) - (new["obs"] > 20)) ** 2).mean()
    assert np.isclose(np.average(found["value"], weights=found["cases"]), expected)
    assert len(card) == 2 * 7 * LEADS * 4
    assert card.notna().all(axis=None)


if __name__ == "__main__":
    begin("Comparing two systems")
    with tempfile.TemporaryDirectory() as name:
        write_systems(folder := Path(name))
        command = [
            "-m",
            "jaxpost",
            "compare",
            "old=old.csv",
            "new=new.csv",
            "--split",
            "lead,season",
            "--output",
            "card.csv",
        ]
        command += [f"--threshold={each}" for each in THRESHOLDS]
        first, turns = seconds_of(folder, *command), []
        for _ in range(3):
            # A new process, like the command's, as the first use of memory is a part of each.
            reading = float(subprocess.check_output([sys.executable, "-c", READ], cwd=folder))
            turns.append(
                (seconds_of(folder, *command), seconds_of(folder, "-c", "import jax, pandas"), reading)
            )
        check(folder)
    whole, start_up, reading = np.median(turns, 0)
    record(
        "`compare` of two CSV files of 2 million rows and 10 members, less start-up",
        whole - start_up,
        peer=("`read_csv` of both", reading),
        compilation=max(first - whole, 0),
    )
    ratio = (whole - start_up) / reading
    verdict(f"{ratio:.1f}× as long", "under 3× as long", ratio < 3)
