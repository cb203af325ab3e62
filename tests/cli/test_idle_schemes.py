"""A scheme that can forecast nothing is reported, and the others are compared without it."""

import json

import numpy as np
import pandas as pd
import pytest

import jaxpost as jp
from jaxpost._io.grids import plan
from jaxpost.cli._printing import print_scores
from tests.cli.test_report import report_of
from tests.labelled.grids import as_table, grid
from tests.labelled.tables import ROLES, station_table

SCHEMES = {"month": jp.emos.Sliding(30), "year": jp.emos.Sliding(365)}
NOTE = "The month scheme is left out of the comparison"


@pytest.fixture(scope="module")
def weekly():
    table = station_table(length=350)[::7]
    return jp.labelled.hindcast(table, **ROLES, schemes=SCHEMES)


def test_the_others_get_the_scores_of_their_own_rows(weekly):
    rows = weekly.forecasts.query("scheme == 'year'").dropna(subset="crps")
    for summary in (weekly.summary, jp.labelled.verify(weekly.forecasts).summary):
        assert summary["cases"].to_dict() == {"raw": 80, "month": 0, "year": 80}
        np.testing.assert_allclose(summary["crps"][["raw", "year"]], rows[["raw_crps", "crps"]].mean())
        assert summary.loc["month"].drop("cases").isna().all()
        assert summary.loc["year"].notna().all()


def test_the_printing_and_the_report_say_so(weekly, capsys):
    print_scores(weekly, 0.9, as_json=False)
    printed = capsys.readouterr().out
    assert NOTE in printed
    assert "Compared on the 80 of 100 rows" in printed
    print_scores(weekly, 0.9, as_json=True)
    assert json.loads(capsys.readouterr().out)["left_out"] == ["month"]
    report = report_of(weekly)
    assert NOTE in report.text
    assert "next best" not in report.text
    assert "nan" not in report.text.replace("%", " ").split()
    assert not any("month" in text for text in report.figures.values())


@pytest.mark.parametrize("daily_cells", [0, 1])
def test_the_blocks_of_a_grid_do_not_change_who_is_compared(daily_cells, monkeypatch):
    monkeypatch.setattr(plan, "VALUES_PER_BLOCK", 1)
    data = grid(2, 2, 120)
    data["t2m"][:, :, 0, 0] = np.nan
    data["obs"] = data["obs"].where((data["height"] <= daily_cells) | (data["time"].dt.dayofweek == 0))
    blocks = jp.labelled.hindcast(data, schemes=SCHEMES)
    table = jp.labelled.hindcast(as_table(data), by=["lat", "lon"], schemes=SCHEMES)
    assert (blocks.summary["cases"] > 0).tolist() == [True, bool(daily_cells), True]
    pd.testing.assert_frame_equal(blocks.summary, table.summary)
    pd.testing.assert_frame_equal(blocks._tally.pit, table._tally.pit)
