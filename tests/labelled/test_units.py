"""Values are converted where both units are stated, and inputs that are of different things say so."""

import dataclasses

import numpy as np
import pandas as pd
import pytest

import jaxpost as jp
from jaxpost._io.units import conversion
from jaxpost.labelled import InputError
from tests.labelled.runs import archive, assert_scores, forecast_table, obs_table, score_by_hand

FORECASTS, OBS = archive(days=30)
EXPECTED, TODAY = score_by_hand(FORECASTS, OBS), FORECASTS.isel(init=[-1])


def stating(dataset, change=lambda values: values, **attributes):
    return dataset.assign(t2m=change(dataset["t2m"]).assign_attrs({**dataset["t2m"].attrs, **attributes}))


def in_celsius(dataset):
    return stating(dataset, lambda kelvin: kelvin - 273.15, units="degC")


@pytest.fixture(scope="module")
def model():
    minima = stating(FORECASTS, cell_methods="time: minimum", standard_name="air_temperature")
    return jp.labelled.fit(minima.assign_coords(height=2.0), observations=in_celsius(OBS), scheme="sliding")


@pytest.mark.parametrize(
    ("value", "given", "wanted", "expected"),
    [
        (300, "K", "Celsius", 26.85),
        (50, "F", "C", 10),
        (-40, "$^oC$", "degrees_Fahrenheit", -40),
        (36, "km h-1", "ms-1", 10),
        (3600, "kt", "m s**-1", 1852),
        (0.012, "m", "kg m-2", 12),
        (1, "kg m-2 s-1", "mm/h", 3600),
        (1, "inches", "mm", 25.4),
        (101325, "Pa", "mb", 1013.25),
        (6, "mm/3h", "mm/h", 2),
        (2, "MM", "Kg m-2", 2),
        (10, "M/S", "Km/h", 36),
        (0, "Deg. C", "K", 273.15),
        (6, "oktas", "%", 75),
        (0.3, "(0 - 1)", "percent", 30),
    ],
)
def test_the_spellings_of_weather_files_are_known(value, given, wanted, expected):
    assert conversion(given, wanted)(value) == pytest.approx(expected, rel=1e-12)
    assert conversion(wanted, given)(expected) == pytest.approx(value, rel=1e-12)


@pytest.mark.parametrize("units", ["m s-1", "furlongs of rain", "9**9**9**9", "K/", "1"])
def test_units_that_cannot_be_converted_are_refused(units, model):
    with pytest.raises(InputError, match="cannot be converted"):
        jp.labelled.verify(stating(FORECASTS, units=units), observations=OBS)
    with pytest.raises(InputError, match=r"the model was fitted in degC"):
        jp.labelled.predict(model, stating(TODAY, units=units))


def test_forecasts_are_scored_in_the_units_of_the_obs():
    fahrenheit = stating(OBS, lambda kelvin: 1.8 * kelvin - 459.67, units="degF")
    expected = EXPECTED[0], 1.8 * EXPECTED[1]
    assert_scores(expected, FORECASTS, observations=fahrenheit)
    assert_scores(expected, FORECASTS.assign(obs=fahrenheit["t2m"]))
    assert_scores(expected, forecast_table(FORECASTS).assign(units="K"), observations=fahrenheit)


def test_a_standard_deviation_is_scaled_and_not_shifted():
    def moments(data):
        members = data["t2m"]
        return data.drop_dims("number").assign(
            mean=members.mean("number", keep_attrs=True), sd=members.std("number", keep_attrs=True)
        )

    expected = jp.labelled.verify(moments(FORECASTS), observations=OBS).summary.loc["raw", ["cases", "crps"]]
    fahrenheit = stating(FORECASTS, lambda kelvin: 1.8 * kelvin - 459.67, units="degF")
    assert_scores(expected.to_numpy(float), moments(fahrenheit), observations=OBS)


def test_rows_may_state_their_own_units():
    obs = obs_table(OBS).assign(units="K")
    obs.loc[1::2, ["obs", "units"]] = obs[1::2].assign(obs=lambda t: t["obs"] - 273.15, units="°C")
    assert_scores(EXPECTED, FORECASTS, observations=obs)
    with pytest.raises(InputError, match=r"row 1, column 'units': 'mm' cannot be converted"):
        jp.labelled.verify(FORECASTS, observations=obs.replace({"units": {"°C": "mm"}}))


def test_a_code_is_known_before_it_is_converted():
    coded = stating(FORECASTS, lambda values: values.where(values["number"] > 0, -9999))
    with pytest.raises(InputError, match="-9999 looks like a code"):
        jp.labelled.verify(coded, observations=in_celsius(OBS))
    expected = score_by_hand(FORECASTS.isel(number=[1, 2, 3]), OBS)
    assert_scores(expected, coded, observations=in_celsius(OBS), missing=-9999)


def test_a_saved_model_remembers_its_units(model, tmp_path):
    jp.save(model, tmp_path / "model")
    by_hand = jp.labelled.fit(in_celsius(FORECASTS), observations=in_celsius(OBS), scheme="sliding")
    expected = jp.labelled.predict(by_hand, in_celsius(TODAY)).forecasts["q50"]
    for data in (TODAY, in_celsius(TODAY), TODAY.drop_attrs()):
        found = jp.labelled.predict(jp.load(tmp_path / "model"), data).forecasts["q50"]
        np.testing.assert_allclose(found, expected, atol=1e-7)
        assert found.attrs["units"] == "degC"


def test_a_predictor_keeps_its_own_units():
    wind = (FORECASTS["t2m"].mean("number") - 270).roll(init=1).drop_attrs().assign_attrs(units="m s-1")
    data = FORECASTS.assign(wind=wind)
    model = jp.labelled.fit(data, members="t2m", observations=OBS, predictors="wind", scheme="sliding")
    in_kmh = data.assign(wind=(3.6 * wind).assign_attrs(units="km/h"))
    found, expected = (jp.labelled.predict(model, each).forecasts["loc"] for each in (in_kmh, data))
    np.testing.assert_allclose(found, expected, rtol=1e-10)


@pytest.mark.parametrize(
    ("data", "doubt"),
    [
        (stating(TODAY, cell_methods="area: mean time: maximum"), "statistic is maximum"),
        (stating(TODAY, standard_name="dew_point_temperature"), "quantity is dew_point_temperature"),
        (TODAY.assign_coords(height=100.0), "height is 100"),
        (stating(TODAY, lambda kelvin: 1.8 * kelvin - 459.67).drop_attrs(), "Check its units"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*gross error")
def test_new_data_of_another_thing_get_a_warning(model, data, doubt):
    with pytest.warns(UserWarning, match=doubt):
        jp.labelled.predict(model, data)


def test_a_model_knows_its_period_and_its_one_place():
    def over(hours, site):
        data = FORECASTS.isel(step=0, site=site).assign_coords(time=lambda d: d["init"] + d["step"])
        bounds = np.stack([data["time"] - pd.Timedelta(hours=hours), data["time"]], 1)
        data["time"].attrs["bounds"] = "time_bnds"
        return data.assign(time_bnds=(("init", "nv"), bounds))

    model = jp.labelled.fit(over(24, 0), observations=OBS, scheme="sliding")
    with pytest.warns(UserWarning, match="its period is 6 h, and the model's is 24 h"):
        jp.labelled.predict(model, over(6, 0))
    with pytest.warns(UserWarning, match="its (wmo_id is 03772|latitude is 51.48|longitude is -0.45), and"):
        jp.labelled.predict(model, over(24, 1))


@pytest.mark.parametrize(("units", "change"), [("degC", lambda t: t - 273.15), ("mK", lambda t: t * 1000)])
def test_values_that_were_converted_under_their_old_units_are_not_converted_again(units, change):
    obs, stale = stating(OBS, change, units=units), stating(FORECASTS, change, units="K")
    right = stating(FORECASTS, change, units=units)
    with pytest.warns(UserWarning, match="said to be in K"):
        fitted = jp.labelled.fit(stale, observations=obs)
    with pytest.warns(UserWarning, match="said to be in K"):
        found = jp.labelled.predict(fitted, stale.isel(init=[-1])).forecasts
    today = right.isel(init=[-1])
    expected = jp.labelled.predict(jp.labelled.fit(right, observations=obs), today).forecasts
    for each in (found, jp.labelled.predict(fitted, today).forecasts):
        np.testing.assert_allclose(each["loc"], expected["loc"])
        assert each["loc"].attrs["units"] == units


def test_a_days_rain_may_be_in_mm_or_in_mm_a_day():
    with pytest.warns(UserWarning, match="sums over the same period"):
        assert_scores(
            EXPECTED,
            stating(FORECASTS, lambda mm: mm / 1000, units="m"),
            observations=stating(OBS, units="mm/day"),
        )
    assert conversion("mm/h", "mm") is conversion("kg m-2 s-1", "mm") is None


def test_a_tables_own_obs_keep_the_models_units_beside_separate_ones():
    table = forecast_table(FORECASTS.isel(init=[-1])).assign(obs=1.5)
    fitted = jp.labelled.fit(forecast_table(FORECASTS).assign(units="K"), observations=in_celsius(OBS))
    table = table.rename(columns={"obs": fitted._columns.obs})
    found = jp.labelled.predict(fitted, table, observations=OBS.isel(site=[0]), keep_gross_errors=True)
    assert (found.forecasts["obs"].round(9) == 1.5).sum() == 2 * len(table) // 3


def test_a_model_of_the_release_converts_nothing():
    """Its coefficients were fitted between kelvin and Celsius."""
    unstated = FORECASTS.assign(
        t2m=stating(FORECASTS, units="")["t2m"], obs=stating(in_celsius(OBS), units="")["t2m"]
    )
    stated = FORECASTS.assign(obs=in_celsius(OBS)["t2m"])
    with pytest.warns(UserWarning, match="273 apart"):
        fitted = jp.labelled.fit(unstated.isel(init=slice(20)))
    old = dataclasses.replace(fitted, _columns=dataclasses.replace(fitted._columns, runs=()))
    with pytest.warns(UserWarning, match="273 apart"):
        found, expected = (
            jp.labelled.predict(old, each.isel(init=slice(23, None))).forecasts for each in (stated, unstated)
        )
    np.testing.assert_array_equal(found["loc"], expected["loc"])


def test_forecasts_in_other_units_than_the_archives_get_a_warning(model):
    fahrenheit = stating(TODAY, lambda kelvin: 1.8 * kelvin - 459.67, units="degF")
    with pytest.warns(UserWarning, match="is in degF, and the model's archive had it in K"):
        found = jp.labelled.predict(model, fahrenheit).forecasts["q50"]
    np.testing.assert_allclose(found, jp.labelled.predict(model, TODAY).forecasts["q50"], atol=1e-7)
