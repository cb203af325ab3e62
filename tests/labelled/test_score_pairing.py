"""`labelled.score` on obs and members that were stored or labelled in different ways."""

import numpy as np
import pytest
import xarray as xr

from jaxpost.labelled import InputError, score

LON = np.array([-9.9, 0.1, 8.3])
OBS = xr.DataArray([1.0, 2, 4], {"lon": LON})
MEMBERS = xr.DataArray(np.zeros((3, 1)), {"lon": LON}, ("lon", "member"))


def stored(values, **encoding):
    """As xarray reads them from a file with this encoding."""
    variable = xr.Variable("lon", values, encoding=encoding)
    return xr.decode_cf(xr.Dataset({"v": xr.conventions.encode_cf_variable(variable)}, {"lon": LON}))["v"]


PACKED = {"dtype": "i2", "_FillValue": -32767}


@pytest.mark.parametrize(
    "encoding",
    [
        {"dtype": "f4"},
        {**PACKED, "scale_factor": 0.1},
        {**PACKED, "scale_factor": np.float32(0.01), "add_offset": np.float32(100)},
        {**PACKED, "scale_factor": 0.00183271, "add_offset": 31.4159},
    ],
)
def test_a_value_stored_as_the_threshold_is_no_event(encoding):
    for limit in (0, 0.1, 0.3, 0.7, 1.1, 2.3):
        values = stored([limit, limit + 0.1, 0], **encoding)
        assert score(values, MEMBERS, "brier", threshold=limit).values.tolist() == [0, 1, 0]
        members = values.expand_dims("member")
        assert score(0 * OBS, members, "brier", threshold=limit).values.tolist() == [0, 1, 0]


def test_a_threshold_between_two_round_steps_splits_them():
    obs = stored([0, 0.1, 0.2], **PACKED, scale_factor=0.1)
    assert score(obs, MEMBERS, "brier", threshold=0.09).values.tolist() == [0, 1, 1]


def test_places_are_found_in_float32_and_under_the_other_kind_of_longitude():
    obs = OBS.assign_coords(lon=(LON % 360).astype("f4"))
    xr.testing.assert_equal(score(obs.sortby("lon"), MEMBERS), OBS)
    sites = [each.swap_dims(lon="site") for each in (obs, MEMBERS, OBS)]
    xr.testing.assert_equal(score(*sites[:2]), sites[2])
    with pytest.raises(InputError, match="each 'lon'"):
        score(OBS.assign_coords(lon=LON + 0.01), MEMBERS)


def test_members_are_converted_to_the_units_of_the_obs():
    with pytest.warns(UserWarning, match="from K to degC"):
        crps = score(OBS.assign_attrs(units="degC"), (MEMBERS + 273.15).assign_attrs(units="K"))
    np.testing.assert_allclose(crps, OBS)
    assert crps.attrs["units"] == "degC"
    with pytest.raises(InputError, match="cannot be converted"):
        score(OBS.assign_attrs(units="degC"), MEMBERS.assign_attrs(units="m/s"))


def test_obs_are_converted_to_the_units_of_written_forecasts():
    written = xr.Dataset({"loc": OBS + 273.15, "scale": 0 * OBS + 1, "q50": OBS.assign_attrs(units="K")})
    written = written.assign(family="normal").assign_attrs(family="normal")
    with pytest.warns(UserWarning, match="from degC to K"):
        brier = score(OBS.assign_attrs(units="degC"), written, "brier", threshold=2)
    np.testing.assert_allclose(brier, [0.158655**2, 0.25, 0.022750**2], atol=1e-6)


@pytest.mark.parametrize(
    ("name", "ours", "theirs"),
    [("lat", 50.0, 60.0), ("station", "A", "B"), ("time", *np.array(["2020-01-01", "2020-01-02"], "M8[ns]"))],
)
def test_another_place_or_day_in_a_scalar_coordinate_gets_a_warning(name, ours, theirs):
    obs = OBS.assign_coords({name: ours})
    score(obs, MEMBERS.assign_coords({name: ours}))
    with pytest.warns(UserWarning, match="of the same thing"):
        score(obs, MEMBERS.assign_coords({name: theirs}))
