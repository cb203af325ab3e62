"""`jaxpost storms fit` and `predict`, each in a new process with an empty compilation cache."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from benchmarks.common import begin, data_file, gigabytes, record, verdict


def cold(*arguments: Any) -> tuple[float, float]:
    """The seconds and the peak gigabytes of one command."""
    with tempfile.TemporaryDirectory() as cache:
        environment = {**os.environ, "JAX_COMPILATION_CACHE_DIR": cache}
        command, began = (
            [sys.executable, "-m", "jaxpost", "storms", *map(str, arguments)],
            time.perf_counter(),
        )
        with subprocess.Popen(command, env=environment, stdout=subprocess.DEVNULL) as process:
            _, status, usage = os.wait4(process.pid, 0)
            process.returncode = os.waitstatus_to_exitcode(status)
    assert process.returncode == 0
    print(f"  storms {arguments[0]}: {usage.ru_utime + usage.ru_stime:.1f} s of CPU")
    return time.perf_counter() - began, gigabytes(usage.ru_maxrss)


def main() -> None:
    begin("The storm commands, from a cold start")
    table, grid = data_file("storms.csv"), data_file("storm_4km.nc")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        model, rows, maps = folder / "model.jaxpost", folder / "rain.csv", folder / "rain.nc"
        runs = (
            cold("fit", table, "--output", model),
            cold("predict", model, table, "--output", rows, "--threshold", 10, "--ensemble", 20),
        )
        assert pd.read_csv(rows)["member_20"].notna().all()
        seconds = runs[0][0] + runs[1][0]
        job = "`storms fit` and `predict` of 18 storms, with 20 members, from a cold start"
        record(job, seconds, memory=max(memory for _, memory in runs))
        verdict(f"{seconds:.0f} s", "60 s", seconds < 60)

        with xr.open_dataset(grid) as field:
            field.assign(basin=field["x_km"] // 500 + 10 * (field["y_km"] // 500)).to_netcdf(
                folder / "basins.nc"
            )
        jobs = {
            "maps, and 25 basins from 1,000 fields": (folder / "basins.nc", "--basin", "basin"),
            "maps, and 1,000 fields written out": (grid, "--ensemble", 1000),
        }
        for job, arguments in jobs.items():
            seconds, memory = cold("predict", model, *arguments, "--output", maps, "--threshold", 10)
            with xr.open_dataset(maps) as written:
                assert np.isfinite(written["q95"]).all()
            record(f"`storms predict` on 301,101 pixels: {job}", seconds, memory=memory)
            verdict(f"{memory:.1f} GB", "3 GB", memory < 3)


if __name__ == "__main__":
    main()
