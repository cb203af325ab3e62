"""A user's calibrator in the commands, on tables and grids, and in a model file."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import jaxpost as jp
from jaxpost._io.grids import plan
from jaxpost.calibration._calibrator import CALIBRATORS
from jaxpost.labelled import InputError
from tests.calibration.methods import MeanError, RunningError, SharedError
from tests.labelled.grids import grid
from tests.labelled.tables import ROLES, station_table
from tests.support import ROOT, python


def mean_errors(table):
    return (table["obs"] - table.filter(regex=r"^m\d").mean(axis=1)).groupby(table["station"]).mean()


def test_it_runs_beside_a_linear_scheme_and_its_rows_say_that_they_have_no_family(tmp_path):
    table = station_table()
    result = jp.labelled.hindcast(table, **ROLES, schemes=["sliding", "running_error"], start="2020-03-10")
    assert result.summary.index.tolist() == ["raw", "sliding", "running_error"]
    ours = result.forecasts.query("scheme == 'running_error'").set_index("station")
    last = table.query("date == '2020-03-10'").set_index("station").filter(regex=r"^m\d").mean(axis=1)
    assert_allclose(ours[["loc", "q50"]].T, [last + mean_errors(table.query("date < '2020-03-10'"))] * 2)
    assert (ours["family"] == "none").all()
    assert ours["b0"].isna().all()
    result.write(tmp_path / "out.csv")
    with pytest.raises(InputError, match="of no family"):
        jp.labelled.verify(tmp_path / "out.csv")


def test_a_saved_model_keeps_its_settings_and_updates_each_station_once(tmp_path):
    table = station_table(("A", "B", "C"))
    past, recent, today = (
        table.query("date < '2020-03-01'"),
        table.query("date < '2020-03-10'"),
        table[69::70],
    )
    jp.save(jp.labelled.fit(past, **ROLES, scheme=RunningError(scale=3)), tmp_path / "model")
    model = jp.load(tmp_path / "model")
    assert model.scheme == RunningError(scale=3)
    assert model.fits["training_rows"].tolist() == [60] * 3
    updated = jp.labelled.predict(model, recent.query("station != 'A'")[::-1]).model
    new = pd.concat([today, today[:1].assign(station="D")]).drop(columns="obs")
    forecasts = jp.labelled.predict(updated, new).forecasts
    bias = [mean_errors(past)["A"], *mean_errors(recent)[["B", "C"]]]
    assert_allclose(forecasts["loc"][:3], today.filter(regex=r"^m\d").mean(axis=1) + bias)
    assert forecasts["status"].tolist() == ["stale", "ok", "ok", "unknown_group"]
    assert forecasts[["loc", "q50"]].iloc[3].isna().all()


def test_loading_says_which_name_must_be_registered(tmp_path, monkeypatch):
    jp.save(jp.labelled.fit(station_table(), **ROLES, scheme=MeanError()), tmp_path / "model")
    monkeypatch.delitem(CALIBRATORS, "mean_error")
    with pytest.raises(InputError, match=r"calibrator 'mean_error'.*jaxpost\.calibration\.register"):
        jp.load(tmp_path / "model")
    with pytest.raises(TypeError, match="cannot be saved until it is decorated"):
        jp.save(jp.labelled.fit(station_table(), **ROLES, scheme=MeanError()), tmp_path / "model")


def test_a_state_without_the_series_first_is_refused():
    @dataclasses.dataclass(frozen=True)
    class Faulty(MeanError):
        def fit(self, cases):
            return {"bias": np.zeros(5)}

    with pytest.raises(TypeError, match=r"2 series as its first axis.*state\['bias'\] is \(5,\)"):
        jp.labelled.fit(station_table(), **ROLES, scheme=Faulty())


@pytest.mark.parametrize("calibrator", [RunningError(), SharedError()], ids=["alone", "across"])
def test_on_a_grid_the_blocks_change_nothing(calibrator, tmp_path, monkeypatch):
    monkeypatch.setattr(plan, "VALUES_PER_BLOCK", 20_000)
    data = grid()
    errors = (data["obs"] - data["t2m"].mean("member"))[:-1]
    bias = errors.mean() if calibrator.learns_across_series else errors.mean("time")
    expected = (data["t2m"][-1].mean("member") + bias).where(data["height"] > 0)
    jp.save(jp.labelled.fit(data.isel(time=slice(-1)).chunk(lat=1), scheme=calibrator), tmp_path / "model")
    predicted = jp.labelled.predict(jp.load(tmp_path / "model"), data.isel(time=[-1], lon=[3, 2, 1, 0]))
    replayed = jp.labelled.hindcast(
        data, schemes=[calibrator, "sliding"], start=data["time"][-1].values
    ).forecasts
    assert replayed["family"].values.tolist() == ["none", "normal"]
    for found in predicted.forecasts["loc"][0].sortby("lon"), replayed["loc"][0, 0]:
        xr.testing.assert_allclose(found.reset_coords(drop=True), expected.reset_coords(drop=True))


def test_a_pooled_station_has_one_number_in_every_block_whatever_is_masked(monkeypatch):
    class StationError(jp.calibration.Calibrator):
        def fit(self, cases):
            own = cases.complete[..., None] & (cases.station[..., None] == np.arange(cases.station.max() + 1))
            return np.where(own, (cases.obs - cases.mean)[..., None], 0).sum(1) / np.maximum(own.sum(1), 1)

        def predict(self, state, cases):
            return jp.distributions.Normal(cases.mean + np.take_along_axis(state, cases.station, 1), 1.0), 0

    monkeypatch.setattr(plan, "VALUES_PER_BLOCK", 20_000)
    data = grid()
    data["obs"] = data["t2m"].mean("member") + data["height"]
    data["t2m"][:, :, 0, 0] = data["t2m"][:, :, 1, 3] = np.nan
    for scheme in StationError(), "adaptive":
        model = jp.labelled.fit(data.isel(time=slice(-1)), scheme=scheme, pool="lon")
        found = jp.labelled.predict(model, data.isel(time=[-1])).forecasts["loc"][0]
        expected = data["obs"][-1].where(data["t2m"][-1, 0].notnull())
        assert_allclose(found, expected, atol=0.3 if scheme == "adaptive" else 1e-9, equal_nan=True)


def test_an_ensemble_of_roots_comes_back_in_the_users_units():
    table = pd.DataFrame({"date": pd.date_range("2020", periods=12), "obs": 16.0, "m1": 1.0, "m2": 9.0})
    model = jp.labelled.fit(table[:-1], lead="24h", scheme=SharedError(), transform="sqrt")
    forecast = jp.labelled.predict(model, table[-1:], quantiles=[0.01, 0.99]).forecasts
    assert_allclose(forecast[["q01", "q99", "crps"]], [[9, 25, 4]])


def test_the_example_is_short_and_its_analogs_beat_a_straight_line(tmp_path):
    path = ROOT / "examples/own_calibrator.py"
    assert len(path.read_text().splitlines()) <= 80
    output = python(path, folder=tmp_path)
    crps = {line.split()[0]: float(line.split()[1]) for line in output.splitlines()[2:5]}
    assert crps["analogs"] < 0.8 * crps["sliding"] < crps["raw"]
    assert output.split().count("ok") == 2
    assert not list(tmp_path.iterdir())
