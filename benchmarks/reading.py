"""Read a clean CSV file of 2 million rows beside `pandas.read_csv`."""

import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.common import begin, peak_gigabytes, record, verdict
from jaxpost._io.archive import Archive, read_archive
from jaxpost._io.columns import Columns
from jaxpost._io.inference import Needs
from jaxpost._io.inputs import Input, with_roles
from jaxpost._io.method import Method
from jaxpost._io.opening import open_source

STATIONS, DAYS = 1000, 2000


def write(path: Path, forecasts: list[str]) -> None:
    rng, rows = np.random.default_rng(0), STATIONS * DAYS
    table = pd.DataFrame(rng.uniform(1, 30, (rows, 1 + len(forecasts))).round(2), columns=["obs", *forecasts])
    table.insert(0, "station", np.tile([f"S{number:04}" for number in range(STATIONS)], DAYS))
    table.insert(0, "date", np.repeat(pd.date_range("2015", periods=DAYS).strftime("%Y-%m-%d"), STATIONS))
    table.loc[rng.random(rows) < 0.01, "obs"] = np.nan
    table.to_csv(path, index=False)


def read(path: Path) -> Input:
    """To a table: the encoding, dialect and header, the check for ragged rows, and the roles."""
    columns = Columns(lead="24h")
    return with_roles(open_source(path, columns, None), columns, Needs())


def prepare(path: Path) -> Archive:
    """All that `hindcast` does before it fits: also dates, groups, the values' checks and the moments."""
    opened = read(path)
    return read_archive(opened.source, opened.columns, Method(), opened.time_is_guessed)


def seconds(reader: Callable[[Path], object], path: Path) -> float:
    began = time.perf_counter()
    reader(path)
    return time.perf_counter() - began


def main() -> None:
    begin(f"Reading {STATIONS * DAYS:,} rows")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "table.csv"
        for forecasts in (["mean", "sd"], [f"m{number}" for number in range(1, 12)]):
            write(path, forecasts)
            table, archive = pd.read_csv(path), prepare(path)
            np.testing.assert_array_equal(archive.obs, table["obs"])
            np.testing.assert_array_equal(archive.labels.time, pd.to_datetime(table["date"]))
            np.testing.assert_allclose(
                archive.mean, table[forecasts if len(forecasts) > 2 else ["mean"]].mean(axis=1)
            )
            del table, archive
            # In turns, as the machine's speed drifts.
            turns = [[seconds(reader, path) for reader in (pd.read_csv, read, prepare)] for _ in range(9)]
            theirs, *ours = np.median(turns, 0)
            for job, taken in zip(("Read", "Read, check and prepare"), ours, strict=True):
                record(
                    f"{job} 2 million rows of {len(forecasts) + 3} columns",
                    taken,
                    peer=(f"`read_csv` of pandas {pd.__version__}", theirs),
                    accuracy="Equal",
                    memory=peak_gigabytes(),
                )
                verdict(f"{taken / theirs:.2f}× as long", "at most 1.5× as long", taken <= 1.5 * theirs)


if __name__ == "__main__":
    main()
