"""`python -m benchmarks.release [NAME...]` times each benchmark beside the same one at the last release.

By default it runs those of station calibration, scores and files.
"""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks import table
from benchmarks.common import DATA, begin, record, skip, verdict

RELEASE, ROOT = "921d2e0", Path(__file__).resolve().parents[1]
NAMES = [
    "sliding",
    "scaling",
    "smooth",
    "adaptive",
    "ensemble_crps",
    "imports",
    "cold_start",
    "reading",
    "grid",
]
SLOWEST, MOST_TURNS = 1.1, 3


def rows_of(checkout: Path, name: str) -> list[dict]:
    with tempfile.TemporaryDirectory() as folder:
        rows, paths = Path(folder, "rows.json"), [str(checkout), os.environ.get("PYTHONPATH", "")]
        environment = {
            **os.environ,
            "BENCHMARK_ROWS": str(rows),
            "PYTHONPATH": os.pathsep.join(filter(None, paths)),
        }
        subprocess.run(
            [sys.executable, "-m", f"benchmarks.{name}"],
            cwd=checkout,
            env=environment,
            check=True,
            stdout=subprocess.DEVNULL,
        )
        return json.loads(rows.read_text()) if rows.exists() else []


def ratios_of(released: Path, name: str) -> np.ndarray:
    """Of each row's best time to the release's. The machine's speed drifts, so a slow one gets more turns."""
    turns = []
    while len(turns) < MOST_TURNS:
        sides = [rows_of(checkout, name) for checkout in (released, ROOT)]
        turns.append([[row["seconds"] for row in rows] for rows in sides])
        theirs, ours = np.min(turns, 0)
        if (ours <= SLOWEST * theirs).all():
            break
    for row, now, then in zip(sides[1], ours, theirs, strict=True):
        job, turn = row["job"].split(":")[0].split(";")[0], f"best of {len(turns)}"
        print(
            f"  {job}: {table.duration(now)} against {table.duration(then)}, {now / then:.2f}× ({turn})",
            flush=True,
        )
    return ours / theirs


def main() -> None:
    begin(f"Beside {RELEASE}")
    archive = subprocess.run(["git", "archive", RELEASE], cwd=ROOT, capture_output=True)
    if archive.returncode:
        skip(f"git cannot find {RELEASE}")
    with tempfile.TemporaryDirectory() as folder:
        (released := Path(folder, "released")).mkdir()
        subprocess.run(["tar", "-x"], input=archive.stdout, cwd=released, check=True)
        Path(folder, "shared").symlink_to(DATA.parent)
        found = {name: ratios_of(released, name) for name in sys.argv[1:] or NAMES}
    ratios = np.concatenate(list(found.values()))
    if not len(ratios):
        skip("no benchmark could run")
    names = ", ".join(f"`{name}`" for name, each in found.items() if len(each))
    record(
        f"The {len(ratios)} rows of {names}: {ratios.min():.2f} to {ratios.max():.2f}× the time at {RELEASE}",
        None,
    )
    verdict(f"{ratios.max():.2f}× at most", "within 10%", ratios.max() <= SLOWEST)


if __name__ == "__main__":
    main()
