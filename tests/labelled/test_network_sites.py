"""Calibrators that learn across series, where the stations and leads change from one run to the next."""

import dataclasses

import numpy as np
import pandas as pd
import pytest

import jaxpost as jp
from jaxpost.labelled import fit, hindcast, predict
from jaxpost.labelled._sites import Sites

ROLES = {"time": "date", "lead": "lead_h", "forecast": "raw", "keep_gross_errors": True}
DATES = pd.date_range("1969-11-01", periods=120)


def stations():
    frame = pd.MultiIndex.from_product([DATES, list("ABC"), [24, 48]], names=["date", "station", "lead_h"])
    frame, rng = frame.to_frame(index=False), np.random.default_rng(0)
    obs = np.repeat(rng.normal(10, 3, len(frame) // 2), 2)
    lon = frame["station"].map({"A": 1.0, "B": 2.0, "C": 3.0})
    return frame.assign(obs=obs, raw=obs + rng.normal(1, 1, len(frame)), lon=lon, lat=50.0)


TABLE = stations()
PAST, LATER = TABLE[TABLE["date"] < DATES[60]], TABLE[TABLE["date"] >= DATES[62]]


@dataclasses.dataclass(frozen=True)
class Pooled(jp.calibration.Calibrator):
    """One bias for all series. `seen` keeps the cases of each daily run."""

    seen: list = dataclasses.field(default_factory=list)

    learns_across_series = True

    def fit(self, cases):
        return {"bias": np.nanmean(cases.obs - cases.mean)}

    def update(self, state, cases):
        return state

    def predict(self, state, cases):
        return jp.distributions.Logistic(cases.mean + state["bias"], 1.0), jp.Status.OK

    def _follow(self, state, cases, wanted=None):
        self.seen.append(cases)
        return super()._follow(state, cases, wanted)


class Longitude(Pooled):
    """It forecasts each site's longitude."""

    _serves_new_sites = True

    def predict(self, state, cases):
        return jp.distributions.Normal(cases.coords[cases.site, 0], 1.0), jp.Status.OK


@pytest.mark.filterwarnings("ignore:.*has no fit for the lead")
def test_a_new_sites_name_may_stand_for_another_place_the_next_day():
    model = fit(PAST, **ROLES, by="station", coords="lon,lat", scheme=Longitude())
    for day, lon in enumerate([np.nan, 7.0, 8.0]):
        result = predict(model, LATER[6 * day :][:1].assign(station="ship", lon=lon))
        assert result.forecasts["loc"].fillna(-1).tolist() == [-1 if day == 0 else lon]
        model = result.model


def test_a_position_that_comes_late_is_taken_and_a_known_one_stays():
    sites = Sites((("A",), ("B",)), np.array([[1.0, 50, 0], [np.nan] * 3]))
    found = sites.with_keys([("B",)], {("A",): np.array([5.0, 5, 5]), ("B",): np.array([2.0, 50, 9])})
    np.testing.assert_array_equal(found.coords, [[1, 50, 0], [2, 50, 9]])


def test_a_file_of_one_lead_is_seen_with_the_runs_earlier_leads_and_no_empty_series():
    scheme, rows = Pooled(), LATER[LATER["station"] == "C"].drop(columns="obs")
    model = predict(fit(PAST, **ROLES, by="station", scheme=scheme), rows[:1]).model
    predict(model, rows[3:4])
    assert scheme.seen[-1].lead.astype("timedelta64[h]").astype(int).tolist() == [48, 24]
    assert scheme.seen[-1].mean.ravel().tolist() == rows["raw"].iloc[[3, 0]].tolist()


def test_an_unknown_station_does_not_undo_anothers_update_in_a_blend():
    @dataclasses.dataclass(frozen=True)
    class Counting(jp.calibration.Calibrator):
        def fit(self, cases):
            return np.zeros(len(cases.lead))

        def update(self, state, cases):
            return state + cases.complete.sum(1)

        def predict(self, state, cases):
            return jp.distributions.Normal(cases.mean, 1.0), jp.Status.OK

    model = fit(PAST, **ROLES, by="station", scheme=jp.blend.Blend([Counting(), Pooled()]))
    unknown = LATER[LATER["station"] == "A"].assign(station="Z")
    counts = predict(model, pd.concat([LATER, unknown])).model._state.parts[0].state
    assert counts.tolist() == [25] * 6  # those over 31 days before the last issue time


def test_a_station_under_two_labels_is_withheld_as_one():
    table = pd.concat([TABLE.assign(source="x"), TABLE.assign(source="y")], ignore_index=True)

    def of_a(table):
        options = {"by": ["station", "source"], "coords": "lon,lat", "withhold": 2, "start": DATES[110]}
        found = hindcast(table, **ROLES, **options, schemes=Pooled()).forecasts
        return found["loc"][found["station"] == "A"].to_numpy()

    changed = table.assign(obs=table["obs"] + 5 * (table["station"] == "A"))
    np.testing.assert_allclose(of_a(changed), of_a(table), equal_nan=False)


def test_a_turn_that_leaves_nothing_to_train_on_has_no_forecasts():
    table = TABLE.assign(obs=TABLE["obs"].where(TABLE["station"] == "A"))
    found = hindcast(table, **ROLES, by="station", withhold=3, start=DATES[110], schemes=Pooled()).forecasts
    assert (found["status"] == np.where(found["station"] == "A", "too_few_rows", "ok")).all()


def test_coords_that_only_the_obs_have_are_not_dropped_in_silence():
    obs = PAST[PAST["lead_h"] == 24][["date", "station", "obs", "lon", "lat"]]
    forecasts = PAST.drop(columns=["obs", "lon", "lat"])
    with pytest.warns(UserWarning, match="knows no positions"):
        fit(forecasts, observations=obs, **ROLES, by="station", coords="lon,lat", scheme=Longitude())


def test_a_pooled_station_that_joins_in_daily_runs_gets_the_usual_blend_after_a_week():
    model = fit(PAST, **ROLES, pool="station", coords="lon,lat", scheme="blend")
    new = LATER[LATER["station"] == "A"].assign(station="new", lon=1.5, obs=LATER["obs"] + 3)
    found = predict(model, pd.concat([new, LATER])).forecasts
    found, known = found[: len(new)], found[found["station"] == "A"]
    assert set(found["status"][:14]) == {"new_site"}
    assert set(found["status"][24:]) == {"ok"}
    assert (found["weight_network"][:14] == 1).all()
    np.testing.assert_allclose(found["weight_network"][24:], known["weight_network"][24:])
