"""The daily run from the command line, with folders of files and two runs at once."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd

import jaxpost as jp
from tests.labelled.tables import ROLES, station_table

TABLE = station_table(("A", "B"), 64)
ARCHIVE, NEW = TABLE[TABLE["date"] < "2020-03-01"], TABLE[TABLE["date"].between("2020-03-01", "2020-03-03")]
LAST = TABLE[TABLE["date"] > "2020-03-03"].drop(columns="obs")


def test_two_runs_at_once_lose_no_obs_and_strict_exits_with_3(jaxpost, tmp_path):
    model, path = jp.labelled.fit(ARCHIVE, **ROLES), tmp_path / "model"
    jp.save(model, path)

    def send(station):
        rows, folder = NEW[NEW["station"] == station], tmp_path / station
        folder.mkdir()
        forecasts = pd.concat([rows, rows[:1].assign(station="new")]) if station == "B" else rows
        forecasts.drop(columns="obs").to_csv(folder / "run.csv", index=False)
        for day, (_, obs) in enumerate(rows.groupby("date")):
            obs[["date", "station", "obs"]].to_csv(folder / f"obs{day}.csv", index=False)
        obs = sorted(folder.glob("obs*.csv"))  # as a shell passes a pattern
        options = "--output", folder / "out.csv", "--updated-model", path, "--strict"
        return jaxpost(
            "predict", path, folder / "run.csv", "--observations", *obs, *options, code=3 * (station == "B")
        )

    with ThreadPoolExecutor(2) as pool:
        first, second = pool.map(send, "AB")
    assert "Obs used: 3." in first.stderr
    assert "1 rows have no forecast" in second.stderr
    assert pd.read_csv(tmp_path / "B" / "out.csv")["status"].tolist() == ["ok"] * 3 + ["unknown_group"]
    found, expected = jp.load(path), jp.labelled.predict(model, NEW).model
    np.testing.assert_allclose(
        *(jp.labelled.predict(each, LAST).forecasts["loc"] for each in (found, expected))
    )


def test_an_output_may_not_replace_a_file_that_a_pattern_names(jaxpost, tmp_path):
    for name in ("a", "b"):
        ARCHIVE.to_csv(tmp_path / f"{name}.csv", index=False)
    done = jaxpost("hindcast", tmp_path / "*.csv", "--output", tmp_path / "b.csv", code=2)
    assert "would overwrite an input" in done.stderr
