"""Data, timing and reporting for the benchmarks."""

import json
import os
import resource
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple, NoReturn

import jax
import numpy as np
import pandas as pd

from benchmarks import table

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"
DAY = np.timedelta64(24, "h")


class Timing(NamedTuple):
    result: Any
    seconds: float
    """The median of the runs after the first."""
    compilation: float
    """How much longer the first run took."""
    memory: float
    """The peak of the process so far, in GB."""


def begin(title: str) -> None:
    jax.config.update("jax_enable_x64", True)
    print(f"\n{title}", flush=True)


def skip(reason: str) -> NoReturn:
    print(f"  skipped: {reason}")
    sys.exit()


def data_file(name: str) -> Path:
    if not (DATA / name).exists():
        skip(f"../shared/data/{name} is absent")
    return DATA / name


def magdeburg() -> tuple[np.ndarray, ...]:
    """Obs, members and time of the 24 h forecasts."""
    rows = pd.read_csv(data_file("magdeburg_24h.csv"), parse_dates=["date"])
    return rows["obs"].to_numpy(), rows.filter(regex=r"^m\d").to_numpy(), rows["date"].to_numpy()


def magdeburg_series() -> tuple[np.ndarray, ...]:
    """Obs, mean, spread and time."""
    obs, members, time = magdeburg()
    return obs, members.mean(1), members.std(1, ddof=1), time


def timed(function: Callable[[], Any], repeats: int = 5) -> Timing:
    durations = []
    for _ in range(repeats + 1):
        result = None  # two results at once would count against the memory
        began = time.perf_counter()
        result = jax.block_until_ready(function())
        durations.append(time.perf_counter() - began)
    seconds = statistics.median(durations[1:])
    return Timing(result, seconds, max(durations[0] - seconds, 0), peak_gigabytes())


def gigabytes(max_rss: int) -> float:
    return max_rss / (1e9 if sys.platform == "darwin" else 1e9 / 1024)


def peak_gigabytes() -> float:
    return gigabytes(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)


def in_new_process(module: str, *arguments: Any) -> dict[str, float]:
    """Run a module that prints JSON, so that the peak memory is its own."""
    return json.loads(subprocess.check_output([sys.executable, "-m", module, *map(str, arguments)]))


_rows: list[dict[str, Any]] = []


def _save_rows() -> None:
    if "BENCHMARK_ROWS" in os.environ:
        Path(os.environ["BENCHMARK_ROWS"]).write_text(json.dumps(_rows))


def record(
    job: str,
    ours: Timing | float | None,
    *,
    peer: tuple[str, float] | None = None,
    accuracy: str = "",
    compilation: float | None = None,
    memory: float | None = None,
) -> None:
    """A row of the table. The verdicts that follow are its targets."""
    if isinstance(ours, Timing):
        ours, compilation, memory = ours.seconds, ours.compilation, ours.memory
    row = {"job": job, "seconds": ours, "peer": peer, "accuracy": accuracy, "compilation": compilation}
    _rows.append(row | {"memory": memory, "targets": []})
    print("  " + "; ".join(filter(None, table.cells("", _rows[-1])[1:])), flush=True)
    _save_rows()


def verdict(figure: str, target: str, met: bool) -> None:
    print(f"    {figure} (target: {target}): {'met' if met else 'MISSED'}", flush=True)
    if _rows:
        _rows[-1]["targets"].append(f"{target}: {'met' if met else '**missed**'}")
        _save_rows()
