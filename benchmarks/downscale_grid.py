"""The downscaling commands on a grid with a hundred times Iberia's cells: their time and their memory.

The rain is Iberia's, from the winters before the test, interpolated to a tenth of its spacing.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import xarray as xr

from benchmarks.common import begin, data_file, gigabytes, record, verdict

SHORT = "--until", "1996-11-30", "--epochs", "4", "--networks", "8"


def run(*arguments: object) -> tuple[float, float]:
    """The seconds and the peak memory of one command."""
    began = time.perf_counter()
    with subprocess.Popen([sys.executable, "-m", "jaxpost", "downscale", *map(str, arguments)]) as process:
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit("the command failed")
    print(f"  {usage.ru_utime + usage.ru_stime:.0f} s of processor time", flush=True)
    return time.perf_counter() - began, gigabytes(usage.ru_maxrss)


def write_archives(folder: Path) -> int:
    """The number of land cells of the finer."""
    data = xr.load_dataset(data_file("iberia_winter.nc")).sel(time=slice(None, "1997-11-30"))
    data.to_netcdf(folder / "usual.nc")
    axes = {
        name: np.linspace(*data[name].data[[0, -1]], 10 * data.sizes[name] - 9) for name in ("lat", "lon")
    }
    rain = xr.concat([day.interp(axes).astype("f4") for _, day in data["pr"].groupby("time.year")], "time")
    data.drop_dims(axes).assign(pr=rain).to_netcdf(folder / "fine.nc")
    return int(rain.notnull().any("time").sum())


def main() -> None:
    begin("The downscaling commands on a finer grid")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        cells = write_archives(folder)
        usual, _ = run("fit", folder / "usual.nc", *SHORT, "--output", folder / "usual")
        seconds, memory = run("fit", folder / "fine.nc", *SHORT, "--output", folder / "fine")
        job = f"`downscale fit` for 4 epochs on {cells:,} cells: {usual:.0f} s on Iberia's 328"
        record(job, seconds, memory=memory)
        verdict(f"{seconds / usual:.1f} times as long", "2× the time", seconds < 2 * usual)
        winter = folder / "fine.nc", "--from", "1996-12-01", "--ensemble", 50, "--output", folder / "out.nc"
        seconds, memory = run("predict", folder / "usual", *winter)
        record(
            f"`downscale predict` on those {cells:,} new cells: 90 days, 50 members", seconds, memory=memory
        )
        verdict(f"{memory:.1f} GB", "2 GB", memory < 2)


if __name__ == "__main__":
    main()
