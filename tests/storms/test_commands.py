"""`labelled.storms`, and the commands on top of it."""

import dataclasses
import signal

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from typer.testing import CliRunner

import jaxpost as jp
from jaxpost._io.columns import Unit
from jaxpost.cli import _runtime
from jaxpost.cli._app import app
from jaxpost.labelled import InputError, storms
from tests.support import shared_file

AXIS = 12.0 * np.arange(20)
BLOB = 6 * np.exp(-((AXIS[:, None] - 60) ** 2 + (AXIS - 150) ** 2) / 3000)


@pytest.fixture
def field():
    return xr.Dataset({"forecast": (("y_km", "x_km"), BLOB.copy())}, {"y_km": AXIS, "x_km": AXIS})


@pytest.fixture
def table(field):
    return field.to_dataframe().reset_index()


def q95(model, data, **options):
    return storms.predict(model, data, **options).forecasts["q95"]


def test_a_table_comes_back_with_its_own_rows_in_any_order(model, table):
    both = pd.concat([table.assign(storm="a"), table.assign(storm="b", forecast=table["forecast"] / 2)])
    both = both.assign(note=np.arange(800)).sample(frac=1, random_state=0)
    found = storms.predict(model, both, thresholds=[2.5], ensemble=10).forecasts
    pd.testing.assert_frame_equal(found[both.columns], both)
    members = [f"member_{number:02}" for number in range(1, 11)]
    assert list(found)[5:] == ["mean", "q05", "q25", "q50", "q75", "q95", *members, "p_above_2.5", "status"]
    assert (found["status"] == "ok").all()
    alone = storms.predict(model, table, ensemble=10).forecasts
    assert_allclose(found.sort_values("note")[["q95", *members]][:400], alone[["q95", *members]], atol=1e-5)
    expected = jp.storms.maps(model.posterior, table["forecast"], table[["x_km", "y_km"]], 0.95)
    assert_allclose(alone["q95"], expected.quantiles[0])


def test_obs_are_scored_and_change_no_forecast_and_a_past_storm_is_flagged(model, table, archive):
    scored = storms.predict(model, table.assign(obs=1.0))
    assert_array_equal(scored.forecasts["q95"], q95(model, table))
    assert_allclose(scored.summary["raw_crps"], np.abs(BLOB - 1).mean())
    past = archive[archive["storm"] == "001"].assign(storm="renamed")[::-1]
    assert list(storms.predict(model, past).statuses.index) == ["in_sample"]


def test_a_basins_forecast_is_that_of_its_members_mean(model, table):
    table["river"] = np.select([table["x_km"] < 50, table["x_km"] > 150], ["West", "East"], "")
    table.loc[0, "forecast"] = np.nan
    with pytest.warns(UserWarning, match="basin West have no forecast"):
        result = storms.predict(model, table, basin="river", ensemble=40, draws=40, thresholds=[0.5])
    rows = result.forecasts
    assert rows.loc[0, "status"] == "missing_input"
    means = rows[rows["river"] != ""].groupby("river")[list(rows.filter(like="member_"))].mean()
    assert_allclose(result.basins["q75"], means.quantile(0.75, axis=1), rtol=1e-5)
    assert_allclose(result.basins["p_above_0.5"], (means > 0.5).mean(axis=1))
    assert result.basins["pixels"].tolist() == [140, 99]
    assert_array_equal(rows["basin_q75"].isna(), rows["river"] == "")
    assert rows["basin_q75"].iloc[-1] == result.basins["q75"].iloc[0]


def test_a_grid_may_have_any_names_order_and_units(model, field, table):
    expected = q95(model, table).to_numpy().reshape(20, 20)
    assert_allclose(q95(model, field), expected)
    other = field.rename(forecast="tp", x_km="x", y_km="y").isel(y=slice(None, None, -1)).transpose("x", "y")
    other = other.assign_coords({name: (name, 1000 * other[name].data, {"units": "m"}) for name in "xy"})
    other["tp"] = (other["tp"] / 1000).assign_attrs(units="m")
    in_mm = dataclasses.replace(model._columns, units=(Unit("obs", "mm", "mm"),))
    found = q95(
        dataclasses.replace(model, _columns=in_mm), other.expand_dims(time=pd.date_range("2020", periods=2))
    )
    assert (found.dims, found.attrs["units"]) == (("time", "x", "y"), "mm")
    assert_allclose(found[1].T[::-1], expected, rtol=1e-6)
    with pytest.warns(UserWarning, match="Check that the units"):
        storms.predict(model, other)


@pytest.mark.parametrize("west", [-1.0, 359.0])
def test_longitudes_and_latitudes_serve_a_model_of_km(model, field, west):
    degrees = field.rename(x_km="lon", y_km="lat")
    degrees = degrees.assign_coords(lon=west + AXIS / 111.2 * 2, lat=60 + (AXIS - 114) / 111.2)
    degrees["lon"] = degrees["lon"] % 360 if west > 0 else degrees["lon"]
    assert_allclose(q95(model, degrees), q95(model, field), rtol=0.03, atol=0.03)


def test_times_tell_storms_apart_where_nothing_else_does(model, table):
    hours = pd.concat([table.assign(storm="Ida", time=f"2021-08-29 {hour}:00") for hour in (10, 11)])
    assert list(storms.predict(model, hours).summary.index) == [
        "Ida 2021-08-29 10:00",
        "Ida 2021-08-29 11:00",
    ]


def test_one_pixel_a_dry_storm_and_no_forecast_at_all_get_answers(model, table):
    assert np.isfinite(q95(model, table[:1])).all()
    assert storms.predict(model, table.assign(forecast=0.0)).forecasts["q50"].max() == 0
    assert storms.predict(model, table.assign(forecast=np.nan), ensemble=2).statuses.to_dict() == {
        "missing_input": 400
    }


def test_a_gross_value_is_named_and_spoils_no_neighbour(model, table):
    with pytest.warns(UserWarning, match="row 5, column 'forecast' is 9999"):
        found = q95(model, table.assign(forecast=table["forecast"].mask(table.index == 5, 9999)))
    assert_allclose(found.drop(5), q95(model, table).drop(5), rtol=0.03, atol=0.01)


def test_a_lone_cell_in_drizzle_is_forecast(model, table):
    drizzle = table["forecast"] / table["forecast"].max() * 0.05 * model._heavy
    assert q95(model, table.assign(forecast=drizzle.mask(table.index == 5, model._heavy))).idxmax() == 5


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda t: t.assign(forecast=-t["forecast"]), {}, "is negative"),
        (lambda t: t.assign(forecast=-999), {}, "--missing"),
        (lambda t: t.rename(columns={"forecast": "wrf"}), {}, "--forecast"),
        (lambda t: t.drop(columns="x_km"), {}, "--coords"),
        (lambda t: t.assign(x_km=1000 * t["x_km"]), {}, "metres"),
        (lambda t: t.rename(columns={"x_km": "lon", "y_km": "lat"}), {}, "swapped"),
        (lambda t: pd.concat([t, t]), {}, "--storm"),
        (lambda t: t.assign(q95=1), {}, "its own column q95"),
        (lambda t: t.set_index(["x_km", "y_km"]).to_xarray().expand_dims(member=3), {}, "has members"),
        (lambda t: t, {"basin": "river"}, "no column 'river'"),
        (lambda t: t, {"quantiles": [95]}, "between 0 and 1"),
        (lambda t: t, {"draws": 1}, "--draws"),
    ],
)
def test_bad_input_is_named(model, table, change, options, message):
    with pytest.raises(InputError, match=message):
        storms.predict(model, change(table), **options)


def test_a_fit_needs_obs_and_several_storms(table):
    with pytest.raises(InputError, match="--obs"):
        storms.fit(table)
    with pytest.raises(InputError, match="needs 4 storms or more, and this holds 1"):
        storms.fit(table.assign(obs=1.0))
    with pytest.raises(InputError, match="--model must be"):
        storms.fit(table, model="paper")


@pytest.fixture
def command(monkeypatch, tmp_path):
    """In this process, which has compiled what they need."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(_runtime, "_use_compilation_cache", lambda: None)
    monkeypatch.setattr(signal, "signal", lambda *_: None)
    log = _runtime.logging.getLogger("jaxpost")
    for name in ("handlers", "propagate", "level"):
        monkeypatch.setattr(log, name, getattr(log, name))

    def run(line, code=0):
        done = CliRunner().invoke(app, ["storms", *line.split()], catch_exceptions=False)
        assert done.exit_code == code, done.output
        return done.output

    return run


def test_the_commands_go_from_files_to_maps_and_a_report(command, model, archive, field, tmp_path):
    dry = archive.assign(obs=archive["obs"].where(archive["storm"] != "000", 0))
    dry[::-1].to_csv("past.csv", sep=";", decimal=",", index=False)
    assert "the censored model, from 16 storms" in command("fit past.csv --output model.jaxpost")
    pd.testing.assert_frame_equal(jp.load("model.jaxpost").storms, model.storms, atol=1e-4)

    rivers = xr.where(field["x_km"] < 100, "<b>West", "")
    field.assign(obs=field["forecast"] * 2, river=rivers).to_netcdf("new.nc", engine="h5netcdf")
    options = "--ensemble 2 --threshold 2 --basin river --basin-output basins.csv --report report.html"
    assert "400 (ok)" in command(f"predict model.jaxpost new.nc --output rain.nc {options}")
    with xr.open_dataset("rain.nc", engine="h5netcdf") as rain:
        assert_allclose(rain["q95"], q95(model, field), atol=1e-3)
        assert rain["member_2"].dims == ("y_km", "x_km")
    assert pd.read_csv("basins.csv")["pixels"].tolist() == [180]
    report = (tmp_path / "report.html").read_text()
    assert (report.count("<img"), "<b>" in report, "&lt;b&gt;West" in report) == (7, False, True)

    assert "overwrite an input" in command("predict model.jaxpost new.nc --output new.nc", 2)
    jp.save(model.posterior, "arrays.jaxpost")
    assert "storms fit" in command("predict arrays.jaxpost new.nc --output rain.nc", 2)


@pytest.mark.slow
def test_the_gaussian_model_is_the_papers(archive, table):
    model = storms.fit(archive, model="gaussian")
    assert (model.name, list(model.storms)) == ("gaussian", ["sd", "range_km"])
    assert_allclose(storms.predict(model, table).forecasts["q50"], table["forecast"], atol=1e-6)


@pytest.mark.slow
def test_one_wide_field_is_cut_into_parts():
    with pytest.warns(UserWarning) as caught:  # noqa: PT030
        model = storms.fit(shared_file("data/storm_4km.nc"))
    assert "16 parts" in str(caught[0].message)
    assert 20 < model.storms["range_km"].median() < 300
