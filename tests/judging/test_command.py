import contextlib
import json

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

from jaxpost.cli._app import app
from jaxpost.cli._report.figures import broken_at_gaps
from jaxpost.labelled import InputError, compare
from tests.judging.systems import cases, ensemble, labels


@pytest.fixture(autouse=True)
def _files(tmp_path, monkeypatch):
    monkeypatch.setattr("jaxpost.cli._app.running", contextlib.nullcontext)  # it sets up the whole process
    monkeypatch.chdir(tmp_path)
    table = cases().replace({"station": {"B": "<b>x</b>"}})
    ensemble(table, "poor").to_csv("ops.csv", index=False)
    ensemble(table, "good").to_parquet("ours.parquet")
    labels(table).assign(p_above_12=(table["good"] > 12) * 0.9).to_csv("chances.csv", index=False)


def command(line):
    return CliRunner().invoke(app, line.split(), catch_exceptions=False).stdout


def test_compare_writes_the_scorecard_and_a_report(tmp_path):
    text = command(
        "compare old=ops.csv new=ours.parquet --threshold 12 --split station,season --output card.csv "
        "--report r.html"
    )
    expected = compare(
        {"old": "ops.csv", "new": "ours.parquet"}, thresholds=[12], split="station,season"
    ).scorecard
    card = pd.read_csv("card.csv")
    assert list(card) == list(expected)
    np.testing.assert_allclose(card.iloc[:, 4:], expected.iloc[:, 4:])
    report = (tmp_path / "r.html").read_text()
    assert "new is better than old: its CRPS is" in text
    for words in (
        "<h2>new is better than old",
        "▲",
        "Reliability above 12",
        "Skill of new",
        "worst misses of new",
    ):
        assert words in report
    assert "<b>x" not in report


def test_files_name_themselves_and_an_option_may_name_a_system():
    found = json.loads(command("compare ops.csv one=ops.csv persistence --forecast one=m2 --json"))
    assert [row["system"] for row in found["scorecard"]] == ["ops", "one", "persistence"]
    assert found["verdict"].startswith("one is worse than ops")


def test_the_scorecard_never_replaces_an_input():
    with pytest.raises(InputError, match="would overwrite an input"):
        command("compare a=ops.csv b=ours.parquet --output ops.csv")


def test_verify_scores_probabilities_alone(tmp_path):
    text = command("verify chances.csv --split month --report r.html")
    assert text.startswith("score")
    assert "cannot give crps" in text
    assert "The forecast has a Brier score above 12 of" in (tmp_path / "r.html").read_text()


def test_lines_break_at_gaps_in_time():
    times = pd.date_range("2020-06-01", periods=60).append(pd.date_range("2021-06-01", periods=60))
    drawn = broken_at_gaps(pd.Series(1.0, times))
    assert np.flatnonzero(drawn.isna()).tolist() == [60]
    assert broken_at_gaps(pd.Series(1.0, pd.date_range("2020", periods=30, freq="MS"))).notna().all()
