"""`join` in `hindcast`, `fit`, `predict` and `verify`."""

import contextlib
import json
import runpy
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats
from scipy.spatial.distance import cdist
from typer.testing import CliRunner

import jaxpost as jp
from jaxpost._io.grids import plan
from jaxpost.cli._app import app
from jaxpost.labelled import InputError, _joining, _run_tally
from tests.scenarios.truth import archive, autoregressive
from tests.support import ROOT

ROLES = {"obs": "obs", "time": "valid", "lead": "lead_h", "members": "m[0-9]*"}
START = "2020-07-01"
SCHEME = jp.emos.Sliding(120)
TRUTH = np.kron(autoregressive(0.8, 5), autoregressive(0.6, 3))


def hindcast(table, **changes):
    settings = {"by": "station", "schemes": SCHEME, "start": START, "ensemble": 40, "join": "gaussian"}
    return jp.labelled.hindcast(table, **ROLES, **settings | changes)


def fit(table, **changes):
    return jp.labelled.fit(table, **ROLES, **{"by": "station", "scheme": SCHEME, "until": START} | changes)


def members_of(rows):
    return rows.filter(regex="^member_").to_numpy()


def by_run(rows, size=15):
    """(runs, rows, 1 + members) for the runs that are whole, with the obs first."""
    rows = rows.assign(run=rows["valid"] - pd.to_timedelta(rows["lead_h"], "h"))
    rows = rows.sort_values(["run", "station", "lead_h"])
    rows = rows[rows.groupby("run")["obs"].transform("size") == size]
    values = np.column_stack([rows["obs"], members_of(rows)])
    return values.reshape(-1, size, values.shape[1])


def correlation(rows):
    ranks = stats.rankdata(by_run(rows)[..., 1:], axis=2)
    return np.corrcoef(np.hstack(stats.norm.ppf((ranks - 0.5) / ranks.shape[2])))


@pytest.fixture(scope="module")
def table():
    return archive()


@pytest.fixture(scope="module")
def joined(table):
    return hindcast(table)


@pytest.mark.parametrize(
    "changes", [{}, {"coords": "lon,lat"}, {"join": "schaake"}, {"by": (), "pool": "station"}]
)
def test_members_keep_their_distribution_and_take_the_errors_correlation(table, changes):
    rows = hindcast(table, **changes).forecasts
    plain = hindcast(table, **changes | {"join": None, "ensemble": 0}).forecasts
    pd.testing.assert_frame_equal(rows[plain.columns], plain)
    levels = (np.arange(40) + 0.5) / 40
    expected = stats.norm.ppf(levels, *(plain[[name]].to_numpy() for name in ("loc", "scale")))
    np.testing.assert_allclose(np.sort(members_of(rows)), expected, rtol=1e-9, atol=1e-9)
    assert np.abs(correlation(rows) - TRUTH).mean() < 0.1  # independent rows are 0.43 off
    assert correlation(rows).mean() == pytest.approx(TRUTH.mean(), abs=0.1)


def test_rain_is_joined_as_its_latent_errors_are():
    """Half of all days are dry, and the forecast is the latent mean."""
    table = archive(runs=500, stations=1)
    latent = table.filter(regex="^m").mean(axis=1)
    forecast = np.random.default_rng(1).uniform(0.2, 2, len(table))
    table = table.assign(obs=np.maximum(forecast - 1 + table["obs"] - latent, 0), m=forecast)
    roles = {"obs": "obs", "time": "valid", "lead": "lead_h", "forecast": "m"}
    model = jp.labelled.fit(table, **roles, scheme=SCHEME, family="censored_normal", join="gaussian")
    factors = model._join.lessons[0].dependence.lead_factors
    np.testing.assert_allclose((factors @ factors.swapaxes(1, 2)).mean(0), autoregressive(0.6, 3), atol=0.09)


@pytest.mark.parametrize("join", ["gaussian", "schaake"])
def test_no_order_rests_on_a_later_obs_or_on_the_order_of_rows(table, join):
    day = np.datetime64("2020-08-10")
    changed = table.assign(
        obs=table["obs"].where(table["valid"] <= day, table["obs"] + 0.5 * table["lon"] % 0.1 * 40)
    )
    first, second = (
        hindcast(each, join=join, start=None).forecasts.sort_values(["valid", "lead_h", "station"])
        for each in (table, changed.sample(frac=1, random_state=0))
    )
    is_early = (first["valid"] - pd.to_timedelta(first["lead_h"], "h") <= day).to_numpy()
    np.testing.assert_allclose(members_of(first)[is_early], members_of(second)[is_early], 1e-6, 1e-6, True)
    assert not np.allclose(members_of(first)[~is_early], members_of(second)[~is_early], atol=0.01)
    flagged = first[first["status"] == "not_joined"]
    assert 0 < flagged["valid"].nunique() < 20
    assert flagged["valid"].max() < np.datetime64("2020-02-01")
    assert np.isfinite(members_of(flagged)).all()


@pytest.mark.parametrize("count", [3, 4, 8])
def test_ecc_copies_the_order_of_the_raw_members(table, count):
    gappy = table.assign(m02=table["m02"].where(table.index % 7 > 0))
    rows = hindcast(gappy, join="ecc", ensemble=count).forecasts
    raw = gappy[gappy["valid"] >= START].filter(regex="^m").to_numpy()[:, np.arange(count) % 4]
    ours = members_of(rows)
    assert np.isfinite(ours).all()
    assert (ours[:, :, None] < ours[:, None])[raw[:, :, None] < raw[:, None]].all()


@pytest.mark.parametrize("changes", [{}, {"coords": "lon,lat"}, {"join": "schaake"}])
def test_a_saved_model_joins_new_runs(table, changes, tmp_path):
    jp.save(fit(table, **{"join": "gaussian"} | changes), tmp_path / "model")
    model, new = jp.load(tmp_path / "model"), table[table["valid"] > START].drop(columns=["lon", "lat"])
    result = jp.labelled.predict(model, new, ensemble=40)
    assert np.abs(correlation(result.forecasts) - TRUTH).mean() < 0.1  # independent rows are 0.43 off
    last_run = new["valid"] - pd.to_timedelta(new["lead_h"], "h") == np.datetime64("2020-09-01")
    again, other = (
        members_of(jp.labelled.predict(result.model, new[last_run][::-1], ensemble=40, seed=seed).forecasts)
        for seed in (0, 1)
    )
    np.testing.assert_array_equal(again[::-1], members_of(result.forecasts)[last_run])
    is_one = last_run & (new["station"] == "S3")
    alone = jp.labelled.predict(model, new[is_one], ensemble=40).forecasts
    np.testing.assert_array_equal(members_of(alone), members_of(result.forecasts)[is_one])
    assert (again != other).mean() > 0.8


def test_a_new_station_of_a_pooled_model_shares_the_runs_weather(table):
    model = fit(table[table["station"] != "S4"], by=(), pool="station", join="gaussian", coords="lon,lat")
    rows = jp.labelled.predict(model, table[table["valid"] > START], ensemble=40).forecasts
    assert correlation(rows)[9, 12] == pytest.approx(0.8, abs=0.1)


def test_the_runs_of_each_hour_learn_their_own_join():
    noon = archive(stations=1, seed=1)
    noon["valid"] += pd.Timedelta("12h")
    flipped = noon["lead_h"] == 48
    for name in noon.filter(regex="^m"):
        noon[name] = noon[name].where(~flipped, 2 * noon["obs"] - noon[name])
    model = fit(pd.concat([archive(stations=1), noon]), join="gaussian")
    found = [each.dependence.lead_factors[:, 1, 0].mean() for each in model._join.lessons]
    np.testing.assert_allclose(found, [0.55, -0.4], atol=0.2)


def own_scores(runs):
    """By the definitions, for a list of (rows, 1 + members)."""
    found = []
    for values in runs:
        obs, members = values[:, 0], values[:, 1:].T
        scores = {"energy": cdist(members, [obs]).mean() - cdist(members, members).mean() / 2}
        expected = np.mean(np.abs(members[:, :, None] - members[:, None]) ** 0.5, 0)
        scores["variogram"] = ((np.abs(obs[:, None] - obs) ** 0.5 - expected) ** 2).sum()
        for name, total in {"sum": np.sum, "highest": np.max, "lowest": np.min}.items():
            y, x = total(obs), total(members, axis=1)
            lower, upper = np.quantile(x, [0.05, 0.95], method="weibull")
            scores[f"{name}_crps"] = np.abs(x - y).mean() - np.abs(x[:, None] - x).mean() / 2
            scores[f"{name}_coverage"] = float(lower <= y <= upper)
        found.append(scores)
    return pd.DataFrame(found).mean()


def test_scenarios_are_scored_by_the_definitions_on_the_rows_that_have_an_obs(joined, table):
    rows = joined.forecasts.assign(obs=lambda rows: rows["obs"].where(rows.index % 11 > 0))
    scored = rows.dropna(subset="obs")
    runs = scored.groupby(scored["valid"] - pd.to_timedelta(scored["lead_h"], "h"))
    expected = own_scores([np.column_stack([run["obs"], members_of(run)]) for _, run in runs if len(run) > 1])
    found = jp.labelled.verify(rows.sample(frac=1, random_state=0)).scenarios
    np.testing.assert_allclose(found.loc["sliding", expected.index], expected, rtol=1e-9)
    assert found.loc["sliding", "runs"] == runs.ngroups
    pd.testing.assert_frame_equal(jp.labelled.verify(joined.forecasts).scenarios, joined.scenarios[1:])
    raw = jp.labelled.verify(table, **ROLES, by="station", start=START, scenarios=True).scenarios
    pd.testing.assert_frame_equal(raw, joined.scenarios[:1])
    assert 0.8 < joined.scenarios.loc["sliding", "sum_coverage"] < 0.97
    assert jp.labelled.verify(table, **ROLES, by="station").scenarios is None


def as_grid(axes=("lat", "lon")):
    """Three rows of four cells, whose errors follow the order of the stations. One cell is at sea."""
    table = archive(runs=150, stations=12, leads=2)
    number = table["station"].str[1:].astype(int)
    table = table.assign(**{axes[0]: 50.0 + number % 3 * 0.1, axes[1]: 8.0 + number // 3 * 0.3})
    table = table.assign(
        init=table["valid"] - pd.to_timedelta(table["lead_h"], "h"), obs=table["obs"].where(number > 0)
    )
    grid = table.set_index(["init", "lead_h", *axes]).filter(regex="^(obs|m..)$").to_xarray()
    return xr.Dataset(
        {"obs": grid["obs"], "t2m": grid.drop_vars("obs").to_dataarray("member").drop_vars("member")}
    )


@pytest.mark.parametrize(
    ("join", "axes"), [("gaussian", ("lat", "lon")), ("schaake", ("y", "x")), ("ecc", ("y", "x"))]
)
def test_a_large_grid_goes_block_by_block_and_does_not_depend_on_its_chunks(join, axes, monkeypatch):
    monkeypatch.setattr(_joining, "VALUES_IN_ONE_BLOCK", 0)
    monkeypatch.setattr(_run_tally, "_FEWEST_PLACES", 6)
    monkeypatch.setattr(_run_tally, "MOST_ROWS", 1)
    grid, results = as_grid(axes), []
    for source, room in ((grid, 10**8), (grid.chunk({axes[1]: 2}), 10**5)):
        monkeypatch.setattr(plan, "VALUES_PER_BLOCK", room)
        result = jp.labelled.hindcast(source, schemes=SCHEME, start="2020-05-01", ensemble=20, join=join)
        model = jp.labelled.fit(source, scheme=SCHEME, join=join)
        today = jp.labelled.predict(model, source.isel(init=[-1]), ensemble=20).forecasts.compute()
        results.append((result.forecasts.compute(), today, result.scenarios))
    assert len(result._outcome.parts) > 3
    for whole, cut in list(zip(*results, strict=True))[:2]:
        xr.testing.assert_allclose(whole, cut, atol=1e-6)
    pd.testing.assert_frame_equal(results[0][2], results[1][2], rtol=1e-6)
    pd.testing.assert_frame_equal(jp.labelled.verify(results[1][0]).scenarios, results[0][2][1:], rtol=1e-6)
    assert 0.1 < result._scenario_scores.sampled_share < 0.9
    sums = results[0][2].loc["sliding", "sum_coverage"]
    assert sums < 0.6 if join == "ecc" else sums > 0.7  # the raw members are independent


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda table: hindcast(table, join="copula"), "--join must be one of ecc, schaake, gaussian"),
        (lambda table: hindcast(table, ensemble=0), "needs --ensemble N"),
        (lambda table: hindcast(table, seed=-1), "--seed must be"),
        (lambda table: fit(table, join="gaussian", until="2020-01-18"), "Give a longer archive"),
        (
            lambda table: jp.labelled.predict(fit(table), table, ensemble=5, join="schaake"),
            "again with --join schaake",
        ),
        (
            lambda table: jp.labelled.fit(table, forecast="m01", lead="lead_h", by="station", join="ecc"),
            "order of the raw members, and this forecast has none",
        ),
        (
            lambda table: jp.labelled.verify(
                table, forecast="m01", lead="lead_h", by="station", scenarios=True
            ),
            "this forecast has none",
        ),
    ],
)
def test_what_cannot_be_joined_is_refused_with_its_cure(table, call, message):
    with pytest.raises(InputError, match=message):
        call(table)


def test_the_commands_print_and_report_scenarios(table, tmp_path, monkeypatch):
    def command(*arguments):
        done = CliRunner().invoke(app, list(map(str, arguments)))
        assert done.exit_code == 0, done.output
        return done.stdout

    monkeypatch.setattr("jaxpost.cli._app.running", contextlib.nullcontext)
    monkeypatch.chdir(tmp_path)
    table.to_csv("in.csv", index=False)
    options = ["in.csv", "--by", "station", "--scheme", "sliding", "--coords", "lon,lat"]
    joining = ["--from", START, "--ensemble", 20, "--join", "gaussian"]
    assert "variogram" in command("hindcast", *options, *joining, "--output", "o.csv", "--report", "r.html")
    report = (tmp_path / "r.html").read_text()
    assert all(words in report for words in ("<h2>Scenarios", "at one place", "24 h ahead"))
    assert json.loads(command("verify", "o.csv", "--json"))["scenarios"][0]["runs"] == 81
    command("hindcast", *options[:-2], *joining[:-2], "--output", "sorted.csv")
    assert "they are quantiles and no scenarios" in command("verify", "sorted.csv")


def test_the_example_expects_about_as_many_wet_spells_as_come(tmp_path, monkeypatch, capsys):
    archive(runs=420, stations=1, rain=True).to_csv(tmp_path / "rain.csv", index=False)
    monkeypatch.setattr(
        sys, "argv", ["", str(tmp_path / "rain.csv"), "--from", "2020-09-01", "--above", "10"]
    )
    runpy.run_path(str(ROOT / "examples/five_days_rain.py"))
    passed, expected = capsys.readouterr().out.splitlines()[-2:]
    assert float(expected.split()[-1][:-1]) == pytest.approx(int(passed.split()[3]), rel=0.3)
