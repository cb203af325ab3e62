import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxpost as jp
from jaxpost._io.output import atomic, write_table
from jaxpost.labelled import InputError
from tests.labelled.tables import ROLES, station_table
from tests.support import DAY, days


def hindcast(table, **changes):
    return jp.labelled.hindcast(table, **{**ROLES, "schemes": "sliding", **changes})


def test_a_shuffled_table_gives_the_forecasts_of_the_arrays_in_its_own_order():
    table = station_table()
    members = table.filter(like="m").to_numpy().reshape(2, 70, 3)
    obs = table["obs"].to_numpy().reshape(2, 70)
    run = jp.emos.hindcast(
        obs, members.mean(-1), members.std(-1, ddof=1), days(70), scheme="sliding", lead=DAY
    )
    shuffled = table.sample(frac=1, random_state=0)
    untouched = shuffled.copy()
    with jax.enable_x64(False):
        forecasts = hindcast(shuffled).forecasts
        assert not jax.config.read("jax_enable_x64")
    pd.testing.assert_frame_equal(shuffled, untouched)
    assert list(forecasts.columns[:6]) == ["date", "station", "scheme", "obs", "loc", "scale"]
    assert forecasts["date"].tolist() == shuffled["date"].tolist()
    np.testing.assert_allclose(
        forecasts["loc"], np.ravel(run.forecast.loc)[shuffled.index], atol=1e-9, equal_nan=True
    )
    np.testing.assert_allclose(
        forecasts["q95"], stats.norm.ppf(0.95, forecasts["loc"], forecasts["scale"]), equal_nan=True
    )


def test_the_summary_is_of_the_cases_that_every_scheme_forecasts():
    table = station_table().drop(index=range(30, 45))
    table.loc[100, "obs"] = np.nan
    result = hindcast(table, schemes={"long": "sliding", "short": jp.emos.Sliding(15)}, level=0.5)
    long, short = (part.reset_index() for _, part in result.forecasts.groupby("scheme"))
    shared = short["crps"].notna()
    assert shared.sum() < long["crps"].notna().sum()
    assert result.summary["cases"].tolist() == [shared.sum()] * 3
    assert result.statuses.loc["short", "too_few_rows"] == short["loc"].isna().sum()

    long, members = long[shared], table.filter(like="m").to_numpy()[shared]
    raw = (
        np.abs(members - long[["obs"]].to_numpy()).mean()
        - np.abs(members[:, None] - members[..., None]).mean() / 2
    )
    summary = result.summary.loc["long"]
    assert result.summary.loc["raw", "crps"] == pytest.approx(raw)
    assert summary["skill"] == pytest.approx(1 - long["crps"].mean() / raw)
    assert summary["skill_lower"] < summary["skill"] < summary["skill_upper"]
    assert summary["bias"] == pytest.approx((long["loc"] - long["obs"]).mean())
    assert summary["coverage"] == pytest.approx(long["obs"].between(long["q25"], long["q75"]).mean())
    assert summary["width"] == pytest.approx((long["q75"] - long["q25"]).mean())
    by_station = result.summary_by("station").xs("long", level="scheme")["crps"]
    np.testing.assert_allclose(by_station, long.groupby("station")["crps"].mean())


def test_the_skill_interval_is_that_of_the_scores_module():
    result = hindcast(station_table(("A",), 600), start="2020-03-01")
    cases = result.forecasts
    expected = jp.scores.skill_interval(jax.random.key(0), cases["crps"], cases["raw_crps"])
    ends = result.summary.loc["sliding", ["skill_lower", "skill_upper"]]
    np.testing.assert_allclose(ends, expected[1:], atol=0.06 * float(expected.upper - expected.lower))


def test_each_lead_is_fitted_alone_with_its_own_delay():
    near, far = station_table(seed=1).assign(hours=24), station_table(seed=2).assign(hours=120)
    both = hindcast(pd.concat([near, far]), lead="hours").forecasts
    np.testing.assert_allclose(both["loc"][140:], hindcast(far, lead="5d").forecasts["loc"], equal_nan=True)


def test_pooled_stations_share_their_coefficients():
    forecasts = hindcast(station_table(), by=(), pool="station", start="2020-03-01").forecasts
    assert (forecasts["training_rows"] == 80).all()
    assert (forecasts.groupby("date")["b0"].nunique() == 1).all()
    assert len(forecasts) == 20


def test_too_short_a_table_gives_statuses_and_an_empty_summary():
    result = hindcast(station_table(length=5))
    assert result.summary["cases"].tolist() == [0, 0]
    assert result.statuses.to_dict("index") == {"sliding": {"too_few_rows": 10}}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"start": "2031"}, "the last row is at 2020-03-10"),
        ({"start": "01/02/2020"}, "not a clear time"),
        ({"schemes": "rolling"}, "--scheme must be one of"),
        ({"schemes": [jp.emos.Sliding(20), "sliding"]}, "Name them in a dict"),
        ({"family": "gauss"}, "--family must be one of"),
        ({"level": 90}, "--level must lie between 0 and 1"),
        ({"by": "status"}, "its own column 'status'"),
    ],
)
def test_bad_settings_are_named(change, message):
    table = station_table()
    with pytest.raises(InputError, match=message):
        hindcast(table.assign(status=table["station"]), **change)


def test_an_interrupted_write_leaves_the_old_file_whole(tmp_path):
    path = tmp_path / "out.csv"
    path.write_text("old")

    def interrupted():
        with atomic(path) as file:
            file.write(b"half")
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        interrupted()
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [("out.csv", "old")]


@pytest.mark.parametrize(("name", "separator"), [("out.csv", ","), ("out.tsv.gz", "\t")])
def test_names_stay_text_in_a_spreadsheet(tmp_path, name, separator):
    write_table(pd.DataFrame({"station": ["=1+1", "-5", "@x", "Köln"], "loc": -1.5}), tmp_path / name)
    written = pd.read_csv(tmp_path / name, sep=separator)
    assert written.to_dict("list") == {"station": ["'=1+1", "-5", "'@x", "Köln"], "loc": [-1.5] * 4}
