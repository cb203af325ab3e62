"""Read 1,000 daily files beside pandas and xarray, and show how the cost grows with the files."""

import gc
import tempfile
import time
import tracemalloc
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from benchmarks.common import begin, record, verdict
from jaxpost._io.grids.source import read_block
from jaxpost._io.opening import open_input
from jaxpost._io.options import options_of

FILES, STATIONS, MEMBERS, LEADS = 1000, 100, 11, [24, 48]
Reader = Callable[[list[Path]], np.ndarray]


def run_of(day: int) -> xr.Dataset:
    rng, init = np.random.default_rng(day), np.datetime64("2020-01-01", "ns") + np.timedelta64(day, "D")
    coords = {
        "step": pd.to_timedelta(LEADS, "h"),
        "station": [f"S{k:03}" for k in range(STATIONS)],
        "init": init,
    }
    values = rng.normal(280, 3, (len(LEADS), STATIONS, MEMBERS + 1)).round(2)
    variables = {
        "obs": (("step", "station"), values[..., 0]),
        "t2m": (("step", "station", "number"), values[..., 1:]),
    }
    return xr.Dataset(variables, coords)


def write(folder: Path, suffix: str) -> list[Path]:
    paths = [folder / f"{day:04}{suffix}" for day in range(FILES)]
    for day, path in enumerate(paths):
        run = run_of(day)
        if suffix == ".nc":
            run.to_netcdf(path, engine="h5netcdf")
            continue
        table = run["obs"].to_dataframe().reset_index().assign(step=np.repeat(LEADS, STATIONS))
        table[[f"m{k}" for k in range(MEMBERS)]] = run["t2m"].to_numpy().reshape(-1, MEMBERS)
        table.to_csv(path, index=False) if suffix == ".csv" else table.to_parquet(path, index=False)
    return paths


def with_jaxpost(paths: list[Path]) -> np.ndarray:
    """To one table or grid in memory, with its roles found."""
    opened = open_input(paths, dict.fromkeys(option.name for option in options_of("hindcast")))
    source: Any = opened.source
    if opened.layout is None:
        return source.frame[list(opened.columns.members)].to_numpy()
    return read_block("", {name: source.variable(name) for name in ("t2m", "obs")}, {})["t2m"].to_numpy()


def with_pandas(paths: list[Path]) -> np.ndarray:
    read = pd.read_csv if paths[0].suffix == ".csv" else pd.read_parquet
    return pd.concat(map(read, paths), ignore_index=True).filter(regex=r"^m\d").to_numpy()


def with_xarray(engine: str) -> Reader:
    """With no check that the files' coordinates agree, which is xarray's fastest way."""

    def read(paths: list[Path]) -> np.ndarray:
        runs = [xr.load_dataset(path, engine=engine, decode_timedelta=True) for path in paths]
        whole = xr.concat(runs, "init", data_vars="all", coords="minimal", compat="override", join="override")
        return whole["t2m"].to_numpy()

    return read


def seconds(reader: Reader, paths: list[Path]) -> float:
    gc.collect()
    began = time.perf_counter()
    reader(paths)
    return time.perf_counter() - began


def peak_bytes(paths: list[Path]) -> int:
    tracemalloc.start()
    with_jaxpost(paths)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def main() -> None:
    begin(f"Reading {FILES:,} daily files")
    pandas = {f"pandas {pd.__version__}": with_pandas}
    engines = [name for name in ("netcdf4", "h5netcdf") if name in xr.backends.list_engines()]
    xarray = {f"xarray {xr.__version__} with {name}": with_xarray(name) for name in engines}
    for name, suffix, peers in (
        ("CSV", ".csv", pandas),
        ("Parquet", ".parquet", pandas),
        ("NetCDF", ".nc", xarray),
    ):
        with tempfile.TemporaryDirectory() as folder:
            paths = write(Path(folder), suffix)
            title = min(peers, key=lambda key: min(seconds(peers[key], paths[:30]) for _ in range(2)))
            np.testing.assert_array_equal(with_jaxpost(paths), peers[title](paths))
            # In turns, as the machine's speed drifts.
            jobs = (peers[title], paths), (with_jaxpost, paths), (with_jaxpost, paths[: FILES // 4])
            theirs, ours, quarter = np.median([[seconds(*job) for job in jobs] for _ in range(3)], 0)
            growth = ours / quarter, peak_bytes(paths) / peak_bytes(paths[: FILES // 4])
        record(f"Open and join {FILES:,} {name} files", ours, peer=(title, theirs), accuracy="Equal")
        verdict(f"{ours / theirs:.2f}× as long", "at most 1.5× as long", ours <= 1.5 * theirs)
        figure = f"4× the files take {growth[0]:.1f}× the time and {growth[1]:.1f}× the memory"
        verdict(figure, "linear, so at most 5×", max(growth) <= 5)


if __name__ == "__main__":
    main()
