"""`forecast`, `predictors` and `other_members` on tables and grids."""

import inspect
import json
import logging

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from typer.testing import CliRunner

import jaxpost as jp
from jaxpost._io.grids import plan
from jaxpost._io.options import INPUT_OPTIONS
from jaxpost.cli._app import app
from jaxpost.cli._report import page
from jaxpost.labelled import InputError
from tests.labelled.tables import read_unaided
from tests.support import DAY, days

LENGTH, START = 90, "2020-03-20"
ROLES = {"lead": "24h", "members": "m?", "predictors": "hres,wind", "other_members": "egrr_*"}


def table(stations=("A", "B")):
    """Rain, of which a second ensemble and a high-resolution run know what the first does not."""
    rng, count = np.random.default_rng(0), len(stations) * LENGTH
    first, second, third = rng.normal(size=(3, count))

    def rain(root):
        return np.round(np.maximum(2 + root + rng.normal(0, 0.3, count), 0) ** 2, 2)

    frame = {"date": np.tile(days(LENGTH), len(stations)), "station": np.repeat(stations, LENGTH)}
    frame |= {
        "obs": rain(first + (second + third) / 2),
        "hres": rain(first + third),
        "wind": rng.normal(size=count),
    }
    frame |= {f"m{k}": rain(first) for k in (1, 2, 3)} | {f"egrr_{k}": rain(first + second) for k in (1, 2)}
    return pd.DataFrame(frame)


def as_grid(frame):
    data = frame.set_index(["date", "station"]).to_xarray()
    ensembles = {
        "rain": data[["m1", "m2", "m3"]].to_dataarray("member"),
        "egrr": data[["egrr_1", "egrr_2"]].to_dataarray("egrr_run"),
    }
    return data[["obs", "hres", "wind"]].assign(ensembles)


@pytest.fixture(scope="module")
def replayed():
    return jp.labelled.hindcast(table(), **ROLES, schemes="sliding", transform="sqrt", start=START)


def test_amounts_take_the_transform_and_each_coefficient_has_its_column(replayed):
    frame = table()

    def arrays(pattern):
        return np.sqrt(frame.filter(regex=pattern).to_numpy()).reshape(2, LENGTH, -1)

    members, others = arrays(r"^m\d"), arrays("egrr")
    predictors = {"hres": arrays("hres")[..., 0], "wind": frame["wind"].to_numpy().reshape(2, -1)}
    predictors |= {"egrr_mean": others.mean(2), "egrr_sd": others.std(2, ddof=1)}
    series = arrays("obs")[..., 0], members.mean(2), members.std(2, ddof=1), days(LENGTH)
    run = jp.emos.hindcast(*series, scheme="sliding", lead=DAY, start=START, predictors=predictors)
    assert replayed.forecasts.columns[-len(run.names) - 2 :].tolist() == [*run.names, "raw_mean", "raw_sd"]
    assert_allclose(replayed.forecasts[list(run.names)], run.coef[:, -11:].reshape(22, -1), atol=1e-7)
    assert replayed.forecasts[["b_hres", "b_egrr_mean"]].mean().between(0.25, 0.65).all()


def test_the_report_names_each_coefficient_also_from_a_written_file(replayed, tmp_path):
    replayed.write(tmp_path / "out.csv")
    again = jp.labelled.verify(tmp_path / "out.csv")
    assert_allclose(again.summary["crps"], replayed.summary["crps"])
    assert again._tally.paths.names == replayed._tally.paths.names
    report = page(replayed, "rain", 0.9)
    for title in (
        "b_hres: location slope on hres",
        "g_egrr_sd: log scale slope on egrr_sd",
        "b0: location intercept",
    ):
        assert f">{title}</td>" in report


def test_a_grid_and_a_row_for_each_member_give_the_same(replayed, monkeypatch):
    monkeypatch.setattr(plan, "VALUES_PER_BLOCK", 10_000)
    settings = {"lead": "24h", "schemes": "sliding", "transform": "sqrt", "start": START, "predictors": "*"}
    data = as_grid(table()).chunk(station=1)
    on_grid = jp.labelled.hindcast(data, members="rain", other_members="egrr", **settings).forecasts
    long = pd.wide_to_long(table(), ["m", "egrr_"], ["date", "station"], "member").reset_index()
    long = long.rename(columns={"egrr_": "egrr"}).sort_values(["station", "date"])
    by_member = jp.labelled.hindcast(long, members="m", other_members="egrr", **settings).forecasts
    for name in "q95", "b_hres", "g_egrr_sd":
        assert_allclose(
            on_grid[name][0].transpose("station", ...).values.ravel(), replayed.forecasts[name], atol=1e-7
        )
        assert_allclose(by_member[name], replayed.forecasts[name], atol=1e-7)


@pytest.mark.parametrize(
    "scheme",
    [
        "sliding",
        "adaptive",
        *(pytest.param(each, marks=pytest.mark.slow) for each in ("regularized", "plus", "smooth")),
    ],
)
def test_a_saved_model_forecasts_as_the_hindcast_does(scheme, tmp_path):
    frame, last = table(), "2020-03-30"
    expected = jp.labelled.hindcast(frame, **ROLES, schemes=scheme, transform="sqrt", start=last).forecasts
    model = jp.labelled.fit(frame[frame["date"] < last], **ROLES, scheme=scheme, transform="sqrt")
    jp.save(model, tmp_path / "model")
    model, today = jp.load(tmp_path / "model"), frame[frame["date"] == last]
    found = jp.labelled.predict(model, today.rename(columns=str.upper)).forecasts
    numbers = expected.select_dtypes(float).columns
    assert_allclose(found[numbers], expected[numbers], rtol=1e-6, atol=1e-8)

    with pytest.warns(UserWarning, match="the model uses hres, which this lacks"):
        without = jp.labelled.predict(model, today.drop(columns="hres")).forecasts
    assert (without["status"] == "ok").all()
    assert (without["b_hres"] == 0).all()
    assert (without["scale"] > found["scale"]).all()
    with pytest.warns(UserWarning, match="'hres' is negative .* counts as missing"):
        assert_allclose(jp.labelled.predict(model, today.assign(hres=-3.0)).forecasts["q95"], without["q95"])
    with pytest.warns(UserWarning, match="far outside its training range"):
        jp.labelled.predict(model, today.assign(hres=900.0, date="2021-03-30"), keep_gross_errors=True)


def test_neither_later_rows_nor_a_stray_value_change_what_takes_the_transform():
    frame = table()
    frame.loc[3, "hres"] = -0.005
    frame.loc[frame["date"] > START, ["hres", "wind"]] -= [50, -50]
    for data, roles in (frame, ROLES), (as_grid(frame), ROLES | {"members": "rain", "other_members": "egrr"}):
        with pytest.warns(UserWarning, match="'hres' is negative"):
            model = jp.labelled.fit(data, **roles, scheme="sliding", transform="sqrt", until=START)
        assert model._rooted == ("hres", "egrr")


def test_an_absent_predictor_is_not_taken_for_another_in_a_different_letter_case():
    frame = table().rename(columns={"hres": "T", "wind": "t"})
    model = jp.labelled.fit(frame, **ROLES | {"predictors": "T,t"}, scheme="sliding")
    with pytest.warns(UserWarning, match="the model uses T, which this lacks"):
        assert (jp.labelled.predict(model, frame[-1:].drop(columns="T")).forecasts["b_T"] == 0).all()


def test_a_deterministic_forecast_is_scored_by_its_absolute_error(tmp_path):
    frame = table()
    frame.to_csv(tmp_path / "in.csv", index=False)
    recent = frame[frame["date"] >= START]
    error = (recent["obs"] - recent["hres"]).abs()
    for data in frame, as_grid(frame):
        assert_allclose(jp.labelled.verify(data, forecast="hres", start=START).summary["crps"], error.mean())
    flags = ["--forecast", "hres", "--lead", "24h", "--scheme", "sliding", "--from", START, "--json"]
    done = CliRunner().invoke(
        app, ["hindcast", str(tmp_path / "in.csv"), *flags, "--output", str(tmp_path / "out.csv")]
    )
    assert_allclose(json.loads(done.stdout)["summary"][0]["crps"], error.mean())
    written = pd.read_csv(tmp_path / "out.csv")
    assert_allclose(written["raw_crps"], error)
    assert written.columns[-5:].tolist() == ["b0", "b1", "g0", "raw_mean", "raw_sd"]
    assert (written["status"] == "ok").all()


def test_a_pattern_skips_other_roles_and_text_and_says_so(caplog):
    frame = table().assign(kind="gauge", day="31.01.2020", wet=lambda rows: rows["hres"] > 1)
    with caplog.at_level(logging.INFO, "jaxpost"):
        archive = read_unaided(frame, lead="24h", members="m?", predictors=["*", "m1"], other_members=["e*"])
    assert sorted(archive.predictors) == ["egrr_mean", "egrr_sd", "hres", "m1", "wet", "wind"]
    assert "takes hres, wind, wet. Skipped: kind, day" in caplog.text


def test_several_models_are_named_by_their_columns():
    frame = table().assign(a=1.0, b=2.0)
    archive = read_unaided(frame, lead="24h", members="m?", other_members=["egrr_1,egrr_2", ["a", "b"]])
    assert list(archive.predictors) == ["egrr_mean", "egrr_sd", "other2_mean", "other2_sd"]
    assert_allclose(
        [archive.predictors["other2_mean"][0], archive.predictors["other2_sd"][0]], [1.5, 0.5**0.5]
    )


@pytest.mark.parametrize("disguise", [lambda obs: obs, lambda obs: np.round(obs / 25.4, 3) + 7])
def test_the_obs_under_another_name_get_a_warning(disguise):
    with pytest.warns(UserWarning, match="'gauge_2' is the obs under another name"):
        read_unaided(
            table().assign(gauge_2=lambda rows: disguise(rows["obs"])), **ROLES | {"predictors": "*"}
        )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"predictors": "obs"}, "names the obs"),
        ({"predictors": "hrse"}, "no column 'hrse' for --predictors. Did you mean 'hres'"),
        ({"predictors": "m*"}, "has another role"),
        (
            {
                "predictors": "*",
                "data": {"wind": lambda rows: rows["wind"].astype(object).mask(rows.index == 4, "calm")},
            },
            "row 4, column 'wind': 'calm' is not a number",
        ),
        ({"predictors": "*", "data": {"wind": "101,325.5"}}, "'101,325.5' is not a number"),
        ({"transform": "sqrt", "data": {"egrr_1": -99.0}}, "'egrr_1': -99 is negative"),
        ({"data": {"wind": -9999.0}}, "looks like a code"),
        ({"other_members": "hres", "predictors": ()}, "A single forecast goes in --predictors"),
        ({"other_members": "m1,m2"}, "given two roles"),
        (
            {"predictors": "egrr_sd", "other_members": "egrr_?", "data": {"egrr_sd": 1.0}},
            "would be named 'egrr_sd'",
        ),
        ({"forecast": "hres"}, "or with --forecast"),
        ({"members": "hres"}, "goes in --forecast"),
        ({"predictors": "wet", "family": "zero_gamma", "data": {"wet": 1.0}}, "two columns 'p_wet'"),
    ],
)
def test_what_cannot_be_a_predictor_is_refused(change, message):
    settings = ROLES | change
    with pytest.raises(InputError, match=message):
        jp.labelled.hindcast(table().assign(**settings.pop("data", {})), **settings)


def test_a_grid_refuses_a_predictor_on_other_dimensions_and_an_ensemble_as_one_forecast():
    data = as_grid(table()).assign(profile=xr.DataArray(np.ones((2, 3)), dims=("station", "level")))
    with pytest.raises(InputError, match=r"'profile' is on \(station, level\)"):
        jp.labelled.fit(data, lead="24h", members="rain", predictors="profile")
    with pytest.raises(InputError, match="has members along 'member'"):
        jp.labelled.fit(data, lead="24h", forecast="rain")


def test_each_function_has_a_keyword_for_its_input_options_and_for_no_other():
    for command in "hindcast", "fit", "verify", "predict", "compare":
        keywords = set(inspect.signature(getattr(jp.labelled, command)).parameters)
        if command in ("hindcast", "fit"):  # there, these choose the model
            keywords -= {"family", "lower", "upper", "transform"}
        assert [
            each.name for each in INPUT_OPTIONS if (each.name in keywords) != (command in each.commands)
        ] == []
