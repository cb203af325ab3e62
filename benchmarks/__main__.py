"""`python -m benchmarks [NAME...]` runs each benchmark in a process of its own, and writes its figures."""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks import table

NAMES = [
    "sliding",
    "scaling",
    "smooth",
    "adaptive",
    "predictors",
    "predictor_skill",
    "blend_skill",
    "neural_training",
    "ensemble_crps",
    "imports",
    "cold_start",
    "reading",
    "comparison",
    "daily_files",
    "grid",
    "joint",
    "joint_scaling",
    "scenarios",
    "fields",
    "storm_scaling",
    "storm_grids",
    "storm_commands",
    "copula_fit",
    "rain_members",
    "network_step",
    "storm_skill",
    "iberia",
    "downscale_grid",
    "release",
]


def run(name: str) -> int:
    with tempfile.TemporaryDirectory() as folder:
        rows = Path(folder, "rows.json")
        command = [sys.executable, "-m", f"benchmarks.{name}"]
        code = subprocess.call(command, env={**os.environ, "BENCHMARK_ROWS": str(rows)})
        if code == 0 and rows.exists():
            page = table.updated(table.PAGE.read_text("utf-8"), name, json.loads(rows.read_text()), NAMES)
            table.PAGE.write_text(page, "utf-8")
    return code


if unknown := set(sys.argv[1:]) - set(NAMES):
    sys.exit(f"There is no benchmark {', '.join(unknown)}. They are: {', '.join(NAMES)}")
print(table.machine(), flush=True)
failed = [name for name in sys.argv[1:] or NAMES if run(name)]
sys.exit(f"Failed: {', '.join(failed)}" if failed else 0)
