"""Read a clean CSV file of 2 million rows, with every check, beside `pandas.read_csv`."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.common import begin, timed, verdict
from jaxpost.labelled._archive import Archive, read_archive
from jaxpost.labelled._input import open_source, with_roles
from jaxpost.labelled._method import Method
from jaxpost.labelled._reading.columns import Columns
from jaxpost.labelled._reading.inference import Needs

STATIONS, DAYS = 1000, 2000


def write(path: Path, forecasts: list[str]) -> None:
    rng, rows = np.random.default_rng(0), STATIONS * DAYS
    table = pd.DataFrame(rng.uniform(1, 30, (rows, 1 + len(forecasts))).round(2), columns=["obs", *forecasts])
    table.insert(0, "station", np.tile([f"S{number:04}" for number in range(STATIONS)], DAYS))
    table.insert(0, "date", np.repeat(pd.date_range("2015", periods=DAYS).strftime("%Y-%m-%d"), STATIONS))
    table.loc[rng.random(rows) < 0.01, "obs"] = np.nan
    table.to_csv(path, index=False)


def read(path: Path) -> Archive:
    """All that `hindcast` does before it fits: roles, dates, checks, and the members' moments."""
    columns = Columns(lead="24h")
    opened = with_roles(open_source(path, columns, None), columns, Needs())
    return read_archive(opened.source, opened.columns, Method(), opened.time_is_guessed)


def main() -> None:
    begin(f"Reading {STATIONS * DAYS:,} rows")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "table.csv"
        for forecasts in (["mean", "sd"], [f"m{number}" for number in range(1, 12)]):
            write(path, forecasts)
            theirs, ours = timed(lambda: pd.read_csv(path)), timed(lambda: read(path))
            np.testing.assert_array_equal(ours.result.obs, theirs.result["obs"])
            np.testing.assert_array_equal(ours.result.cases.time, pd.to_datetime(theirs.result["date"]))
            means = theirs.result[forecasts].mean(axis=1) if len(forecasts) > 2 else theirs.result["mean"]
            np.testing.assert_allclose(ours.result.mean, means)
            ratio = ours.seconds / theirs.seconds
            figure = (
                f"{len(forecasts)} forecast columns: {ours.seconds:.2f} s, {ratio:.2f}× as long as pandas"
            )
            verdict(figure, "1.5×", ratio <= 1.5)


if __name__ == "__main__":
    main()
