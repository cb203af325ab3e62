import json

import pandas as pd
import pytest

from tests.labelled.tables import station_table
from tests.support import shared_file

COLUMNS = ["--obs", "obs", "--members", "m[0-9]*", "--time", "date", "--lead", "24h"]


def summary(done):
    return pd.DataFrame(json.loads(done.stdout)["summary"]).set_index("scheme")


def test_the_main_job_prints_the_reference_scores(jaxpost):
    done = jaxpost(
        "hindcast", shared_file("data/magdeburg_24h.csv"), *COLUMNS, "--from", "2012-01-01", XLA_FLAGS=""
    )
    lines = {line.split()[0]: line.split()[1:] for line in done.stdout.splitlines() if line}
    assert [lines[name][:2] for name in ("raw", "sliding", "plus")] == [
        ["805", "0.8918"],
        ["805", "0.7412"],
        ["805", "0.7410"],
    ]
    assert "no forecast for 5 (missing_input)" in done.stdout
    assert done.stderr == ""


def test_json_output_and_progress_each_go_their_own_way(jaxpost, tmp_path):
    table = pd.concat([station_table(("00123", "NA"), seed=hours).assign(h=hours) for hours in (24, 48)])
    table.to_csv(tmp_path / "in.csv", index=False)
    options = [
        "--lead",
        "h",
        "--by",
        "station",
        "--scheme",
        "sliding",
        "--json",
        "--output",
        tmp_path / "out.csv",
    ]
    done = jaxpost("hindcast", tmp_path / "in.csv", *COLUMNS[:-2], *options, TTY_COMPATIBLE="1", TERM="xterm")
    report, written = json.loads(done.stdout), pd.read_csv(tmp_path / "out.csv", dtype={"station": str})
    assert "100%" in done.stderr
    assert list(written.columns[:4]) == ["date", "h", "station", "scheme"]
    assert (len(written), written["station"][0]) == (len(table), "00123")
    assert summary(done).loc["sliding", "crps"] == pytest.approx(written["crps"].mean())
    assert [entry["h"] for entry in report["by_lead"]] == [24, 24, 48, 48]
    assert {entry["station"] for entry in report["by_group"]} == {"00123", "NA"}


@pytest.mark.parametrize("grouping", ["--by", "--pool"])
@pytest.mark.slow
def test_a_network_of_short_series_beats_its_raw_ensemble(jaxpost, grouping):
    columns = ["--obs", "observation", "--members", "CMCG,ETA,GASP,GFS,JMA,NGPS,TCWB,UKMO", "--time", "date"]
    options = ["--lead", "48h", grouping, "station", "--scheme", "sliding", "--json"]
    assert (
        summary(jaxpost("hindcast", shared_file("data/pnw_stations.csv"), *columns, *options))["skill"].iloc[
            1
        ]
        > 0.15
    )


def test_bad_input_gets_one_message_and_code_2(jaxpost, tmp_path):
    path = tmp_path / "in.csv"
    station_table().to_csv(path, index=False)
    before = path.read_bytes()
    for arguments, message in [
        ([tmp_path / "absent.csv", *COLUMNS], "absent.csv: there is no such file"),
        ([path, *COLUMNS, "--obs", "truth"], "no column 'truth' for --obs"),
        ([path, *COLUMNS, "--output", path], "would overwrite an input"),
    ]:
        done = jaxpost("hindcast", *arguments, code=2)
        assert (done.stdout, len(done.stderr.splitlines())) == ("", 1)
        assert message in done.stderr
    assert path.read_bytes() == before


def test_the_demo_beats_its_raw_ensemble(jaxpost):
    # The demo runs for longer than it compiles, so optimised code is the cheaper.
    assert (summary(jaxpost("demo", "--json", XLA_FLAGS=""))["skill_lower"].iloc[1:] > 0.1).all()
