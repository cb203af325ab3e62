import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import jaxpost as jp
from jaxpost.labelled import InputError, score, verify
from tests.labelled.grids import by_issue_time, grid
from tests.labelled.tables import ROLES, station_table

SCHEMES = {"long": "sliding", "short": jp.emos.Sliding(39)}


def crps_of_members(obs, members):
    return (
        np.abs(members - obs[..., None]).mean(-1)
        - np.abs(members[..., None] - members[..., None, :]).mean((-1, -2)) / 2
    )


def test_a_raw_ensemble_needs_no_lead():
    table = station_table()
    table.loc[5, ["m1", "m2", "m3"]] = np.nan
    result, members = verify(table), table[["m1", "m2", "m3"]].to_numpy()
    assert result.summary.loc["raw", "crps"] == pytest.approx(
        np.nanmean(crps_of_members(table["obs"].to_numpy(), members))
    )
    assert result.statuses.to_dict("index") == {"raw": {"ok": 139, "missing_input": 1}}
    np.testing.assert_allclose(
        result._tally.pit["raw"],
        jp.diagnostics.pit_histogram(table["obs"].to_numpy(), jp.distributions.Ensemble(members)),
    )


@pytest.mark.parametrize(
    "method",
    [
        {},
        {"family": "censored_logistic", "transform": "sqrt", "lower": 2.0},
        *(
            pytest.param({"family": family}, marks=pytest.mark.slow)
            for family in ("student", "lognormal", "zero_gamma", "truncated_normal")
        ),
    ],
)
def test_a_written_hindcast_verifies_as_it_scored(method, tmp_path):
    table = station_table(("=1+1", "00123"))
    table[["obs", "m1", "m2", "m3"]] = table[["obs", "m1", "m2", "m3"]].clip(lower=2)
    result = jp.labelled.hindcast(table, **ROLES, schemes=SCHEMES, **method)
    result.write(tmp_path / "out.csv")
    again = verify(tmp_path / "out.csv")
    pd.testing.assert_frame_equal(again.summary.iloc[1:], result.summary.iloc[1:])
    pd.testing.assert_frame_equal(again.statuses, result.statuses)
    assert again.summary_by("station").index.unique("station").tolist() == ["00123", "=1+1"]


@pytest.fixture(scope="module")
def written():
    return jp.labelled.hindcast(station_table(), **ROLES, schemes=SCHEMES, start="2020-02-01").forecasts


def test_corrected_obs_are_scored_afresh_and_the_raw_forecast_by_its_moments(written):
    corrected = written.assign(obs=written["obs"] + 1).sample(frac=1, random_state=0)
    summary, long = verify(corrected).summary, corrected[corrected["scheme"] == "long"]
    for name, loc, scale in (("long", "loc", "scale"), ("raw", "raw_mean", "raw_sd")):
        z = (long["obs"] - long[loc]) / long[scale]
        crps = long[scale] * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5)
        assert summary.loc[name, "crps"] == pytest.approx(crps.mean())
    assert "raw" not in verify(corrected.drop(columns=["raw_mean", "raw_sd"])).summary.index


def test_an_obs_mirrored_about_one_forecast_counts_as_changed(written):
    mirrored = np.tile((2 * written["loc"] - written["obs"])[written["scheme"] == "long"], 2)
    assert "raw" not in verify(written.assign(obs=mirrored).drop(columns="raw_mean")).summary.index


def test_leads_in_words_are_in_order_and_counted_once():
    table = pd.concat(
        station_table((name,), 5).assign(lead=lead)
        for name, lead in zip("ABCD", ["120h", "24h", "6h", "1d"], strict=True)
    )
    assert verify(table).summary_by("lead")["cases"].droplevel("scheme").to_dict() == {
        "6h": 5,
        "24h": 10,
        "120h": 5,
    }
    assert list(verify(table).summary_by("lead").index.unique("lead")) == ["6h", "24h", "120h"]


def test_a_spreadsheet_may_reorder_and_respell_the_columns(written, tmp_path):
    edited = written.iloc[:, ::-1].rename(columns=lambda name: name.replace("_", " ").title()).assign(note="")
    edited.to_csv(tmp_path / "edited.csv", sep=";", decimal=",", index=False)
    pd.testing.assert_frame_equal(verify(tmp_path / "edited.csv").summary, verify(written).summary)


def test_any_group_column_of_ours_stays_text(written, tmp_path):
    written.replace({"A": "007", "B": "NA"}).rename(columns={"station": "region"}).to_csv(
        tmp_path / "o.csv", index=False
    )
    assert verify(tmp_path / "o.csv").summary_by("region").index.unique("region").tolist() == ["007", "NA"]


def test_forecasts_that_saw_their_obs_get_a_warning():
    forecasts = jp.labelled.predict(
        jp.labelled.fit(station_table(), **ROLES, scheme="sliding"), station_table()
    ).forecasts
    with pytest.warns(UserWarning, match="in 140 rows.*in_sample"):
        assert verify(forecasts).summary.index.tolist() == ["raw", "sliding"]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda t: t.assign(obs=np.nan), "holds no obs"),
        (lambda t: t.assign(obs=t.index * 1.0), "differs from the obs of another scheme"),
        (lambda t: t.assign(scale=-1.0), "column 'scale': -1 is impossible"),
        (lambda t: t.assign(family="gauss"), "'family' must be one of"),
        (lambda t: t.assign(family="student"), "no column 'df'"),
        (lambda t: t.drop(columns="family"), "no column 'family'"),
        (lambda t: t.assign(status="fine"), "'fine' is not a status"),
    ],
)
def test_damaged_forecasts_are_refused(written, change, message):
    with pytest.raises(InputError, match=message):
        verify(change(written))


@pytest.mark.parametrize("lazy", [False, True])
def test_scores_match_dimensions_by_name(lazy):
    data = grid()
    members, obs = data["t2m"].transpose("lon", "member", "lat", "time")[..., 5:], data["obs"][::-1]
    members = members.chunk(lon=3, member=1) if lazy else members
    crps, energy = score(obs, members), score(obs, members.isel(lat=[1, 2]), "energy", vector=["lat", "lon"])
    assert (crps.dims, crps.attrs["units"], crps.chunks is not None) == (("lon", "lat", "time"), "degC", lazy)
    obs, members = data["obs"][5:].to_numpy(), data["t2m"][5:].to_numpy()
    np.testing.assert_allclose(crps.T, crps_of_members(obs, np.moveaxis(members, 1, -1)), equal_nan=True)
    np.testing.assert_allclose(
        energy, jp.scores.energy(obs[:, 1:].reshape(55, 8), members[:, :, 1:].reshape(55, 3, 8))
    )
    xr.testing.assert_identical(crps["height"].variable.T, data["height"].variable)


def test_a_calibrated_grid_can_be_scored_in_other_ways():
    forecasts = jp.labelled.hindcast(grid(), schemes="sliding").forecasts
    obs, loc, scale = (forecasts[name] for name in ("obs", "loc", "scale"))
    np.testing.assert_allclose(
        score(obs, forecasts, "log_score"), -stats.norm.logpdf(obs, loc, scale), equal_nan=True
    )
    expected = (stats.norm.sf(8, loc, scale) - (obs > 8).to_numpy()) ** 2
    np.testing.assert_allclose(
        score(obs, forecasts, "brier", threshold=8), expected, atol=1e-12, equal_nan=True
    )


def test_obs_that_do_not_line_up_are_refused():
    data, issued = grid(), by_issue_time()
    with_valid = issued["t2m"].assign_coords(valid_time=issued["init"] + issued["step"])
    for obs, forecast, message in [
        (data["obs"][1:], data["t2m"], "each 'time' of the forecast"),
        (issued["obs"], issued["t2m"], "obs are on time"),
        (issued["obs"].rename(time="init"), with_valid, "its own valid time"),
        (data["obs"], data["t2m"].rename(member="k"), "member_id"),
    ]:
        with pytest.raises(InputError, match=message):
            score(obs, forecast)


def test_a_gross_obs_among_written_forecasts_is_named(written):
    is_spoilt = (written["date"] == "2020-02-05") & (written["station"] == "A")
    with pytest.warns(UserWarning, match="in 1 rows, from row .* looks like a gross error"):
        verify(written.assign(obs=written["obs"].mask(is_spoilt, 9999)))
