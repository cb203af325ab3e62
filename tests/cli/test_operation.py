import pandas as pd

from tests.labelled.tables import station_table


def test_fit_then_predict_from_files(jaxpost, tmp_path):
    table = station_table(("00123", "B"), 80)
    table["date"] = pd.to_datetime(table["date"]).dt.strftime("%m/%d/%Y")
    archive, new, model, out = (tmp_path / name for name in ("archive.csv", "new.csv", "model", "out.csv"))
    table[table["date"] < "03/02"].to_csv(archive, index=False)
    # Only the archive shows that the month comes first.
    today = table[table["date"].isin(["03/02/2020", "03/12/2020"])].drop(columns="obs")
    today.replace({"station": {"B": "C"}}).to_csv(new, index=False)

    columns = ["--obs", "obs", "--members", "m*", "--time", "date", "--lead", "24h", "--by", "station"]
    assert (
        "adaptive scheme, trained up to 2020-03-01"
        in jaxpost("fit", archive, *columns, "--output", model).stdout
    )
    options = ["--threshold", 0, "--quantile", 0.025, "--ensemble", 3, "--updated-model", model]
    done = jaxpost("predict", model, new, "--output", out, *options)
    written = pd.read_csv(out)
    assert written["status"].tolist() == ["ok", "stale", "unknown_group", "unknown_group"]
    assert "stale: The model is out of date" in done.stdout
    assert written.loc[0, ["q02.5", "member_1", "member_2", "member_3"]].is_monotonic_increasing
    assert 0 < written.loc[0, "p_above_0"] <= 1

    model.write_bytes(model.read_bytes()[:-9])
    assert "cut short" in jaxpost("predict", model, new, "--output", out, code=2).stderr
    assert "overwrite an input" in jaxpost("predict", model, new, "--output", model, code=2).stderr
