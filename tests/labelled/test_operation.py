import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxpost as jp
from jaxpost.labelled import InputError
from tests.labelled.tables import ROLES, station_table

TABLE = station_table(("A", "B", "C"), 130)
TABLE["obs"] += TABLE["station"].map({"A": 0, "B": 3, "C": -3})
ARCHIVE, NEW = TABLE[TABLE["date"] < "2020-04-01"], TABLE[TABLE["date"] >= "2020-04-01"]
COMPARED = ["loc", "scale", "q95", "b0", "b1", "g0", "g1"]


@pytest.fixture(scope="module")
def model():
    return jp.labelled.fit(ARCHIVE, **ROLES)


def on(table, *dates):
    return table[table["date"].between(dates[0], dates[-1])]


@pytest.mark.parametrize("scheme", ["sliding", "regularized", "plus", "smooth", "adaptive"])
def test_a_saved_model_forecasts_as_a_hindcast_that_refits_that_day(scheme, tmp_path):
    roles, start = {**ROLES, "lead": "30h"}, "2020-03-01" if scheme == "regularized" else "2020-04-02"
    jp.save(jp.labelled.fit(ARCHIVE, **roles, scheme=scheme, start=start), tmp_path / "model")
    result = jp.labelled.predict(jp.load(tmp_path / "model"), on(NEW, "2020-04-02").drop(columns="obs"))
    expected = on(jp.labelled.hindcast(TABLE, **roles, schemes=scheme, start=start).forecasts, "2020-04-02")
    assert result.statuses.to_dict() == {"ok": 3}
    np.testing.assert_allclose(result.forecasts[COMPARED], expected[COMPARED], atol=1e-7)


@pytest.mark.parametrize("grouping", [{}, {"by": (), "pool": "station"}], ids=["by", "pool"])
def test_verified_rows_update_the_running_errors_in_one_file_or_day_by_day(grouping):
    roles, days = {**ROLES, **grouping}, ("2020-04-01", "2020-04-06")
    model = jp.labelled.fit(ARCHIVE, **roles)
    expected = on(jp.labelled.hindcast(TABLE, **roles, schemes="adaptive", start=days[0]).forecasts, *days)
    overlapping = on(TABLE, "2020-03-29", days[1]).iloc[::-1]
    together = jp.labelled.predict(model, overlapping).forecasts.iloc[::-1]
    np.testing.assert_allclose(on(together, *days)[COMPARED], expected[COMPARED], atol=1e-7)
    assert (together["status"] == np.where(together["date"] < days[0], "in_sample", "ok")).all()

    for _, day in on(NEW, *days).groupby("date"):
        result = jp.labelled.predict(model, day)
        model = result.model
    np.testing.assert_allclose(result.forecasts[COMPARED], on(expected, days[1])[COMPARED], atol=1e-7)
    assert model.until == pd.Timestamp(days[1])


def test_running_errors_fade_and_are_reported_stale(model):
    shocked = on(NEW, "2020-04-01").assign(obs=lambda rows: rows["obs"] + 6)
    later = pd.concat(
        [on(NEW, "2020-04-02").assign(date=date) for date in ("2020-04-02", "2020-04-12", "2021-04-12")]
    )
    plain, after = (
        jp.labelled.predict(model, pd.concat([first, later.assign(obs=np.nan)])).forecasts[3:]
        for first in (shocked.assign(obs=np.nan), shocked)
    )
    shift = (after["loc"] - plain["loc"]).to_numpy().reshape(3, 3).mean(1)
    assert min(shift[:2]) > 0.01 > 10 * abs(shift[2])
    assert after["status"].tolist() == ["ok"] * 3 + ["stale"] * 6


def test_an_old_window_is_stale_whatever_else_is_flagged():
    dry = jp.labelled.fit(ARCHIVE.assign(obs=0), **ROLES, scheme="sliding", until="2020-04-20")
    rows = pd.concat([NEW[:1].assign(date=date) for date in ("2020-04-01", "2020-04-25", "2020-05-20")])
    assert jp.labelled.predict(dry, rows).forecasts["status"].tolist() == [
        "in_sample",
        "constant_obs",
        "stale",
    ]


def test_forecasts_in_another_unit_get_a_warning(model):
    kelvin = on(NEW, "2020-04-01").set_index(["date", "station"]).drop(columns="obs") + 273.15
    with pytest.warns(UserWarning, match="Check its units"):
        jp.labelled.predict(model, kelvin)


def test_a_prediction_does_not_change_with_the_callers_table(model):
    table = station_table()
    prediction, first = jp.labelled.predict(model, table), table["obs"][0]
    table.loc[0, "obs"] = 50
    assert prediction.forecasts["obs"][0] == first


def test_a_station_is_one_whether_it_is_a_number_or_text():
    mixed = ARCHIVE.assign(station=[2, "2"] * (len(ARCHIVE) // 2) + [2])[ARCHIVE["station"] == "A"]
    assert jp.labelled.fit(mixed, **ROLES, scheme="sliding").fits["training_rows"].tolist() == [40]


def test_obs_on_a_bound_are_covered_after_a_transform():
    rain = TABLE.assign(**{name: (TABLE[name] - 10).clip(lower=0.5) for name in ("obs", "m1", "m2", "m3")})
    settings = {"family": "censored_logistic", "transform": "sqrt", "lower": 0.5, "schemes": "sliding"}
    assert jp.labelled.hindcast(rain, **ROLES, **settings).summary.loc["sliding", "coverage"] > 0.8


def test_stations_are_matched_by_name_and_a_new_one_gets_a_status(model):
    day = on(NEW, "2020-04-01")
    expected = jp.labelled.predict(model, day).forecasts.set_index("station")["loc"]
    result = jp.labelled.predict(model, day.iloc[::-1].replace({"station": {"A": " A", "B": "Z"}})).forecasts
    assert result["status"].tolist() == ["ok", "unknown_group", "ok"]
    np.testing.assert_allclose(result["loc"], [expected["C"], np.nan, expected["A"]], equal_nan=True)
    assert result.loc[1, ["q50", "b0"]].isna().all()


def test_quantiles_probabilities_members_and_scores_are_in_the_users_units():
    rain = TABLE.assign(**{name: (TABLE[name] - 8).clip(lower=0) ** 2 for name in ("obs", "m1", "m2", "m3")})
    fitted = jp.labelled.fit(
        rain.loc[ARCHIVE.index], **ROLES, scheme="sliding", family="censored_logistic", transform="sqrt"
    )
    rows = jp.labelled.predict(fitted, rain.loc[NEW.index], thresholds=[0, 9], ensemble=9).forecasts
    roots = stats.logistic(rows["loc"].to_numpy(), rows["scale"].to_numpy())
    np.testing.assert_allclose(rows["q95"], roots.ppf(0.95).clip(0) ** 2)
    np.testing.assert_allclose(rows["member_3"], roots.ppf(0.3).clip(0) ** 2)
    np.testing.assert_allclose(rows[["p_above_0", "p_above_9"]].T, roots.sf([[0], [3]]), atol=1e-12)
    draws = roots.ppf((np.arange(20000)[:, None] + 0.5) / 20000).clip(0) ** 2
    np.testing.assert_allclose(
        rows["crps"], jp.scores.crps_ensemble(rows["obs"], draws.T), rtol=1e-3, atol=1e-4
    )


@pytest.mark.parametrize(
    ("table", "change", "message"),
    [
        (ARCHIVE.assign(obs=np.nan), {}, "holds no obs"),
        (ARCHIVE.iloc[:5], {"scheme": "sliding"}, r"nothing could be fitted \(too_few_rows\)"),
        (ARCHIVE.assign(obs=-0.1), {"family": "zero_gamma"}, "row 0, column 'obs': -0.1 is negative"),
        (ARCHIVE.assign(obs=1, m1=-2.0), {"transform": "sqrt"}, "row 0, column 'm1': -2 is negative"),
        (ARCHIVE.assign(obs=0), {"family": "lognormal"}, "impossible for --family lognormal"),
        (
            ARCHIVE.assign(obs=9, m1=1, m2=2, m3=3),
            {"family": "truncated_normal", "upper": 8},
            "outside the bounds 0 and 8",
        ),
        (ARCHIVE.assign(loc=ARCHIVE["station"]), {"by": "loc"}, "its own column 'loc'"),
        (ARCHIVE, {"lower": 0}, "has no bounds"),
        (ARCHIVE, {"transform": "log"}, "--transform must be one of"),
        (
            ARCHIVE.assign(obs=1),
            {"transform": "sqrt", "members": None, "mean": "m1", "sd": "m2"},
            "needs --members",
        ),
    ],
)
def test_what_cannot_be_fitted_is_named(table, change, message):
    with pytest.raises(InputError, match=message):
        jp.labelled.fit(table, **{**ROLES, **change})
