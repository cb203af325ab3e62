"""The examples run as they stand."""

import re

import jax
import pandas as pd
import pytest
import xarray as xr

import jaxpost as jp
from tests.labelled.tables import station_table
from tests.support import ROOT, python


def test_training_through_the_fit_improves_a_held_out_year():
    lines = python(ROOT / "examples/train_through_fit.py", "--quick").splitlines()
    plain, trained, truth = (float(line.split()[-1]) for line in lines[1:])
    assert truth < trained < 0.95 * plain


@pytest.mark.slow
def test_the_model_change_experiments_rank_the_schemes_as_the_paper_does(tmp_path):
    lines = python(ROOT / "examples/training_schemes.py", "--quick", "--figures", tmp_path).splitlines()
    before, after = (
        dict(zip(lines[1].split(), map(float, line.split()[-7:]), strict=False)) for line in lines[2:4]
    )
    assert before["smooth"] < before["sliding"] < before["raw"]
    assert after["adaptive"] < after["plus"] < after["smooth"]
    assert after["sliding"] < after["plus"]
    assert (tmp_path / "after_the_change.png").stat().st_size > 0


def test_a_lasting_frost_is_forecast_best_with_its_dependence():
    lines = python(ROOT / "examples/lasting_frost.py").splitlines()
    joint, independent, perfect = ([float(word) for word in line.split()[-3:]] for line in lines[2:])
    assert independent[0] < joint[0] < perfect[0]
    assert joint[2] < independent[2]


def test_the_comparison_of_joint_models_runs(tmp_path):
    output = python(ROOT / "examples/cholesky_regression.py", "--quick", "--figures", tmp_path)
    rows = [re.split(r"\s{2,}", line) for line in output.splitlines()]
    variogram = {row[0]: float(row[2]) for row in rows[-6:]}
    assert variogram["basic"] < variogram["independent"] < variogram["raw ensemble"]
    assert float(rows[3][1]) < float(rows[2][1])
    assert len(list(tmp_path.glob("*.png"))) == 4


def test_storm_maps_come_from_a_file_of_longitudes_and_latitudes(tmp_path):
    run = jp.synthetic.storms(jax.random.key(0), 6, pixels=150)
    table = pd.concat(
        pd.DataFrame(
            {"Storm": f"0{row}", "lon": xy[:, 0] / 100, "lat": xy[:, 1] / 100, "forecast": f, "obs": o}
        )
        for row, (xy, f, o) in enumerate(zip(run.coords, run.forecast, run.obs, strict=True))
    )
    table.to_csv(tmp_path / "storms.csv", sep=";", decimal=",", index=False)
    output = python(ROOT / "examples/storm_risk.py", "storms.csv", "--storm", "03", "--bias", folder=tmp_path)
    assert "Storm 03, from 5 others" in output
    assert f"Observed mean: {run.obs[3].mean():.2f}" in output
    assert len(list(tmp_path.glob("figures/*.png"))) == 3


@pytest.mark.slow
@pytest.mark.parametrize(
    ("example", "options"), [("train_through_fit", ["--quick"]), ("training_schemes", ["--lead", "24h"])]
)
def test_a_station_example_takes_a_file_with_gaps(example, options, tmp_path):
    table = station_table(length=150).drop(index=[7, 200]).eval("mean = m2").eval("sd = m3 - m2")
    table.drop(columns=["m1", "m2", "m3"]).to_csv(tmp_path / "in.csv", index=False)
    output = python(ROOT / f"examples/{example}.py", tmp_path / "in.csv", *options)
    assert "nan" not in output.lower()
    assert len(output.splitlines()) >= 3


def test_downscaling_writes_forecasts_and_members_for_the_test_days(tmp_path):
    arguments = "--test-from", "2015-09-01", "--output", "out.nc", "--quick", "--members", 10
    output = python(ROOT / "examples/downscale_rain.py", *arguments, folder=tmp_path)
    result = xr.load_dataset(tmp_path / "out.nc")
    assert dict(result["members"].sizes) == {"time": 57, "member": 10, "lat": 12, "lon": 16}
    assert abs((result["members"] > 0).mean() - result["p_wet"].mean()) < 0.03
    energy = {line.split()[0]: float(line.split()[-4]) for line in output.splitlines()[-4:-1]}
    assert energy["copula"] < energy["perfect"]
    assert len(list(tmp_path.glob("out_*.png"))) == 5
