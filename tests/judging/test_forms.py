"""Each form that a forecast may have, in `verify` and `compare`."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

from jaxpost._io.forms import names as form_names
from jaxpost.cli._cards import verdict
from jaxpost.labelled import InputError, compare, verify
from jaxpost.labelled._judging.ensembles import ensemble_scores
from tests.judging.systems import cases, crps, ensemble, labels, values_of

LEVELS = np.array([0.05, 0.25, 0.5, 0.9])
TABLE = cases(30)
OBS = TABLE["obs"].to_numpy()
QUANTILES = stats.norm.ppf(LEVELS, TABLE[["good"]])
CHANCES = stats.norm.sf([-2.5, 12], TABLE[["good"]])


def wide(names, values):
    return labels(TABLE).assign(**dict(zip(names, values.T, strict=True)))


def long(name, steps, values):
    return pd.concat(
        labels(TABLE).assign(**{name: step, "value": each})
        for step, each in zip(steps, values.T, strict=True)
    )


def gridded(name, steps, values):
    table = long(name, steps, values).drop(columns=["lon", "lat"])
    grid = table.set_index(["valid", "lead_h", "station", name]).to_xarray()
    return grid.assign(obs=grid["obs"].isel({name: 0}, drop=True))


def pinball(obs, quantiles):
    return 2 * (((obs[:, None] < quantiles) - LEVELS) * (quantiles - obs[:, None])).mean()


@pytest.mark.parametrize(
    ("data", "options"),
    [
        (wide(["q05", "q25", "q50", "q90"], QUANTILES), {}),
        (wide(["q0.9", "q0.5", "q0.25", "q0.05"], QUANTILES[:, ::-1]), {}),
        (wide(["5%", "25%", "50%", "90%"], QUANTILES).assign(forecast=0.0), {}),
        (wide(["t_050", "t_250", "t_500", "t_900"], QUANTILES), {"quantile_columns": "t_*"}),
        (long("quantile", LEVELS, QUANTILES), {}),
        (long("percentile", 100 * LEVELS, QUANTILES), {}),
        (gridded("quantile", LEVELS.astype(np.float32), QUANTILES), {}),
    ],
)
def test_quantiles_give_the_crps_and_no_brier_score(data, options):
    found = verify(data, thresholds=[12], **options)
    expected = {
        "crps": pinball(OBS, QUANTILES),
        "twcrps_12": pinball(np.maximum(OBS, 12), np.maximum(QUANTILES, 12)),
    }
    assert values_of(found.scorecard, "raw").to_dict() == pytest.approx(expected)
    assert found.summary.loc["raw", "crps"] == pytest.approx(expected["crps"])
    assert "cannot give brier_12" in found._card.notes[0]


def improver():
    grid = gridded("air_temperature", np.float32([270.65, 285.15]), 100 * (1 - CHANCES))
    grid["air_temperature"].attrs = {"units": "K", "spp__relative_to_threshold": "less_than_or_equal_to"}
    grid["obs"].attrs, grid["value"].attrs = {"units": "degC"}, {"units": "%"}
    return grid


@pytest.mark.parametrize(
    ("data", "options"),
    [
        (wide(["p_above_-2.5", "p_above_12"], CHANCES), {}),
        (wide(["prob_below_-2.5", "P(<=12)"], 1 - CHANCES), {}),
        (wide(["a-2.5", "a12"], CHANCES), {"probability_columns": "a*"}),
        (long("threshold", [-2.5, 12], CHANCES), {}),
        (gridded("threshold", [-2.5, 12], CHANCES), {}),
        (improver(), {}),
    ],
)
def test_probabilities_give_the_brier_scores_of_their_own_thresholds(data, options):
    expected = ((CHANCES - (OBS[:, None] > [-2.5, 12])) ** 2).mean(0)
    card = verify(data, **options).scorecard
    assert card["score"].tolist() == ["brier_-2.5", "brier_12"]
    np.testing.assert_allclose(card["value"], expected)


@pytest.mark.parametrize(
    "data", [wide(["prob_12"], CHANCES[:, 1:]), gridded("threshold", [12], CHANCES[:, 1:])]
)
def test_one_probability_is_compared_on_the_one_score_that_it_gives(data):
    found = compare({"old": ensemble(TABLE, "poor"), "new": data}, thresholds=[12, 15])
    assert values_of(found.scorecard, "new").to_dict() == pytest.approx(
        {"brier_12": ((CHANCES[:, 1] - (OBS > 12)) ** 2).mean()}
    )
    assert len(values_of(found.scorecard, "old")) == 5
    assert found.notes == [
        "The form of new cannot give crps, twcrps_12, brier_15, twcrps_15, so it has no row for those."
    ]


def test_beside_quantiles_every_system_has_their_score_too():
    normal = labels(TABLE).assign(mean=TABLE["good"], sd=1.0)
    found = compare({"whole": normal, "few": wide(["q05", "q25", "q50", "q90"], QUANTILES)})
    skill = found.scorecard.set_index(["system", "score"])["skill"]["few"]
    assert skill["quantile_score"] == pytest.approx(0, abs=1e-12)
    assert skill["crps"] == pytest.approx(0.12, abs=0.04)
    assert "12% too low" in found.notes[-1]


def by_quadrature(cdf, obs, threshold):
    def one(row):
        y = max(obs[row], threshold)
        below = integrate.quad(lambda x: cdf(x, row) ** 2, threshold, y, points=[0])[0]
        return below + integrate.quad(lambda x: (1 - cdf(x, row)) ** 2, y, 400, points=[y + 1, y + 10])[0]

    return np.mean([one(row) for row in range(len(obs))])


@pytest.mark.parametrize(
    ("columns", "options", "cdf"),
    [
        ({}, {"family": "gaussian"}, lambda x, loc: stats.norm.cdf(x, loc, 0.7)),
        ({"dist": "student", "df": 6.0}, {}, lambda x, loc: stats.t.cdf(x, 6, loc, 0.7)),
        (
            {"dist": "logistic", "left": 0.0, "right": np.inf},
            {"transform": "sqrt"},
            lambda x, loc: (x >= 0) * stats.logistic.cdf(abs(x) ** 0.5, loc, 0.7),
        ),
        (
            {},
            {"family": "truncated_normal", "lower": "0"},
            lambda x, loc: stats.truncnorm.cdf(x, -loc / 0.7, np.inf, loc, 0.7),
        ),
    ],
)
def test_parameters_are_read_as_crch_writes_them(columns, options, cdf, tmp_path):
    loc, obs = np.array([-0.5, 0.4, 2.0, 1.2]), np.array([0.0, 0.3, 5.0, 2.0])
    table = pd.DataFrame(
        {"date": pd.date_range("2020", periods=4), "obs": obs, "location": loc, "scale": 0.7, **columns}
    )
    table.set_axis(range(1, 5)).to_csv(tmp_path / "crch.csv", quoting=2)
    found = values_of(verify(tmp_path / "crch.csv", thresholds=[1], **options).scorecard, "raw")
    for name, threshold in (("crps", -60), ("twcrps_1", 1)):
        assert found[name] == pytest.approx(
            by_quadrature(lambda x, row: cdf(x, loc[row]), obs, threshold), rel=1e-5
        )
    assert found["brier_1"] == pytest.approx(np.mean((1 - cdf(1, loc) - (obs > 1)) ** 2))


def test_a_value_that_equals_the_threshold_as_it_was_stored_is_not_above_it():
    table = labels(TABLE).assign(obs=np.float32(0.1), forecast=np.float32([0.1, 0.2] * 90))
    assert values_of(verify(table, thresholds=[0.1]).scorecard, "raw")["brier_0.1"] == 0.5


@pytest.mark.parametrize(
    ("names", "levels"),
    [
        (["p10", "p50", "p90"], [0.1, 0.5, 0.9]),
        (["q025", "q975"], [0.025, 0.975]),
        (["q005", "q050", "q095"], [0.05, 0.5, 0.95]),
        (["X2.5.", "X50."], [0.025, 0.5]),
        (["t2m_pct5", "t2m_pct95"], [0.05, 0.95]),
        (["p1", "p2", "p3"], []),
        (["q850"], []),
    ],
)
def test_levels_are_read_from_names(names, levels):
    assert list(form_names.quantile_columns(names).values()) == levels


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (wide(["p_above_1", "p_above_12"], 100 * CHANCES), "no probability. Divide per cents by 100"),
        (long("threshold", [-2.5, 12], 1 - CHANCES), "they rise with the threshold"),
        (wide(["q90", "q10"], QUANTILES[:, :2]), "quantiles fall as their levels rise"),
        (wide(["q10", "quantile_10"], QUANTILES[:, :2]), "for one level"),
        (wide(["location", "scale"], np.abs(QUANTILES[:, :2])), "Name it with --family"),
        (labels(TABLE).assign(mu=1.0, sigma=-1.0, family="normal"), "negative"),
    ],
)
def test_a_form_that_is_not_what_it_says_is_refused(data, message):
    with pytest.raises(InputError, match=message):
        verify(data)


def test_probabilities_in_kelvin_meet_obs_in_celsius():
    old = TABLE.set_index(["valid", "lead_h", "station"])[["obs", "poor"]].to_xarray().rename(poor="forecast")
    old["obs"].attrs = {"units": "degC"}
    found = values_of(compare({"old": old, "new": improver().drop_vars("obs")}).scorecard, "new")
    expected = ((CHANCES - (OBS[:, None] > [-2.5, 12])) ** 2).mean(0)
    assert found.to_dict() == pytest.approx({"brier_-2.5": expected[0], "brier_12": expected[1]})


@pytest.mark.parametrize("name", ["prob_below_12C", "frost_lt_12p0", "cdf_12"])
def test_the_side_of_a_probability_is_read_from_anywhere_in_its_name(name):
    card = verify(wide([name], 1 - CHANCES[:, 1:]).assign(obs=OBS + 0.01), probability_columns=name).scorecard
    assert card["value"].tolist() == pytest.approx([((CHANCES[:, 1] - (OBS + 0.01 > 12)) ** 2).mean()])


def test_a_family_is_used_or_refused():
    moments = labels(TABLE).assign(ensmean=TABLE["poor"], enssd=1.0)
    both = moments.assign(location=TABLE["good"], scale=1.0)
    expected = verify(labels(TABLE).assign(mean=TABLE["good"], sd=1.0)).summary
    pd.testing.assert_frame_equal(verify(both, family="normal").summary, expected)
    card = compare({"raw": moments, "crch": both}, family="normal").scorecard
    assert card["value"][1] == pytest.approx(expected.loc["raw", "crps"])
    with pytest.raises(InputError, match="Name them with --parameter-columns"):
        verify(moments, family="censored_normal")


def test_quantiles_at_other_levels_decide_nothing():
    levels = {"wide": [0.01, 0.99], "narrow": [0.25, 0.75]}
    found = compare(
        {
            name: wide([f"q{each}" for each in own], stats.norm.ppf(own, TABLE[["good"]]))
            for name, own in levels.items()
        }
    )
    assert not found.significant.any()
    assert verdict(found._card)[0] == "The systems have no fair score in common."


def test_a_threshold_beside_an_ensemble_is_only_a_label():
    table = ensemble(TABLE, "good")
    for data in (table, table.melt(list(table.columns[:6]), var_name="member")):
        pd.testing.assert_frame_equal(verify(data.assign(threshold=30.0)).summary, verify(table).summary)


@given(st.integers(0, 2**16), st.integers(1, 12), st.sampled_from([0, 0.4]))
def test_one_sort_gives_the_scores_of_the_definitions(seed, size, missing):
    rng = np.random.default_rng(seed)
    obs, members = rng.normal(size=9).round(1), rng.normal(size=(9, size)).round(1)
    members[rng.random(members.shape) < missing] = np.nan
    (plain, weighted), (above,) = ensemble_scores(obs, members, [0.3], [0.3])
    for row, y in enumerate(obs):
        own, expected = members[row][~np.isnan(members[row])], [np.nan] * 3
        if len(own):
            expected = [
                crps([y], [own])[0],
                crps([max(y, 0.3)], [np.maximum(own, 0.3)])[0],
                (own > 0.3).mean(),
            ]
        assert [plain[row], weighted[row], above[row]] == pytest.approx(expected, nan_ok=True)
