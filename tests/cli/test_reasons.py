"""Which inputs matter: in the report, in the tally of a grid, and in the files that are written."""

import contextlib

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from typer.testing import CliRunner

import jaxpost as jp
from jaxpost._io.grids import plan
from jaxpost.cli._app import app
from tests.cli.test_report import Page, report_of
from tests.labelled.grids import grid

CAPTION = "For sliding"
ROLES = {"time": "date", "lead": "24h", "forecast": "t2m", "predictors": "wind,<b>$x$,season"}


def windy_table(days=60):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(days, 4)), columns=["t2m", "wind", "<b>$x$", "season"])
    obs = table["t2m"] + 5 + 2 * table["wind"] + table["season"] + rng.normal(0, 0.2, days)
    return table.assign(obs=obs.mask(table.index % 7 == 0), date=pd.date_range("2020-01-01", periods=days))


@pytest.fixture(scope="module")
def explained():
    return jp.labelled.hindcast(windy_table(), **ROLES, schemes="sliding", explain=True)


def test_the_report_ranks_the_inputs_and_verify_agrees(explained, tmp_path):
    sizes = explained.forecasts.dropna(subset="crps").filter(like="why_").abs().mean()
    wind, season = sizes[["why_wind", "why_predictor_season"]]
    explained.write(tmp_path / "out.csv")
    for report in map(report_of, (explained, jp.labelled.verify(tmp_path / "out.csv"))):
        assert f"most is wind ({wind:.2f}), then the predictor season ({season:.2f})" in report.text
        assert "location or took from it, in the units of the obs" in report.text
        assert f"{sizes['why_bias']:.2f}" in report.figures[CAPTION]
        assert "recent errors" not in report.figures[CAPTION]
        assert "b" not in report.tags
        assert not any("added by" in caption or "why_" in caption for caption in report.figures)


def test_a_report_needs_no_explain_and_leaves_the_output_as_it_is(explained, tmp_path, monkeypatch):
    monkeypatch.setattr("jaxpost.cli._app.running", contextlib.nullcontext)  # it sets up a whole process
    source, out, report = (tmp_path / name for name in ("in.parquet", "out.parquet", "report.html"))
    windy_table().to_parquet(source)
    options = [f"--{name}={each}" for name, each in (ROLES | {"output": out, "report": report}).items()]
    done = CliRunner().invoke(app, ["hindcast", str(source), "--scheme=sliding", *options])
    assert done.exit_code == 0, done.output
    assert Page(report.read_text("utf-8")).figures[CAPTION] == report_of(explained).figures[CAPTION]
    assert list(pd.read_parquet(out)) == [name for name in explained.forecasts if not name.startswith("why_")]


def test_verify_takes_the_best_scheme_that_has_reasons_and_draws_weights(explained):
    table = explained.forecasts
    best = table.drop(columns=table.filter(like="why_").columns).assign(scheme="best", loc=table["obs"])
    worst = table.assign(scheme="worst", loc=table["loc"] + 9, weight_network=0.5)
    figures = report_of(jp.labelled.verify(pd.concat([best, worst, table]))).figures
    assert [caption for caption in figures if caption.startswith("For ")] == [CAPTION]
    assert "Which inputs matter" not in report_of(jp.labelled.verify(best)).text
    few = worst.drop(columns=worst.filter(regex="^[bg]_").columns)
    assert "weight of network" in report_of(jp.labelled.verify(few)).figures


@pytest.mark.parametrize("name", ["out.nc", "out.zarr"])
def test_a_grids_blocks_add_up_and_its_reasons_have_units(name, tmp_path, monkeypatch):
    monkeypatch.setattr(plan, "VALUES_PER_BLOCK", 10_000)
    result = jp.labelled.hindcast(grid().chunk(lat=1), schemes="sliding", explain=True)
    result.write(tmp_path / name)
    assert len(result._outcome.parts) > 1
    with xr.open_dataset(tmp_path / name, engine="zarr" if "zarr" in name else None) as written:
        bias = written["why_bias"].where(written["crps"].notnull()).load()
    for each in (result, jp.labelled.verify(tmp_path / name)):
        assert each._tally.reason_sizes()["sliding"]["why_bias"] == pytest.approx(float(abs(bias).mean()))
    assert bias.attrs == {
        "long_name": "contribution of usual bias to the location of the forecast distribution of temperature",
        "units": "degC",
        "units_metadata": "temperature: difference",
        "grid_mapping": "crs",
    }


@pytest.mark.parametrize(
    ("method", "units"),
    [({"transform": "sqrt"}, None), ({"family": "lognormal"}, None), ({"family": "zero_gamma"}, "1")],
)
def test_reasons_on_another_scale_lack_the_forecasts_units(method, units):
    lazy = jp.labelled.hindcast(abs(grid()).chunk(), schemes="sliding", explain=True, **method)
    assert lazy.forecasts["why_season"].attrs.get("units") == units
