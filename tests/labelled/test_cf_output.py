"""NetCDF and Zarr output follows CF. NetCDF is read back by netCDF4, which did not write it."""

import datetime
import json
import warnings

import cftime
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import jaxpost as jp
from jaxpost._io.grids import store
from jaxpost._io.grids.references import cell_methods
from tests.labelled.grids import by_issue_time, grid

with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # on the NumPy it was built with
    netCDF4 = pytest.importorskip("netCDF4")


def hindcast(data, **options):
    return jp.labelled.hindcast(data, schemes="sliding", **options)


def stored_attributes(path):
    """By variable, and the file's own under None."""
    if path.suffix == ".zarr":
        files = {None if each.parent == path else each.parent.name: each for each in path.rglob(".zattrs")}
        found = {name: json.loads(each.read_text()) for name, each in files.items()}
        for name in found.keys() - {None}:
            if (fill := json.loads((path / name / ".zarray").read_text())["fill_value"]) is not None:
                found[name]["_FillValue"] = fill
        return found
    with netCDF4.Dataset(path) as file:
        return {None: vars(file)} | {name: vars(each) for name, each in file.variables.items()}


@pytest.fixture(scope="module")
def annotated():
    data = by_issue_time().rename(time="day")
    data = data.assign(
        qc=data["obs"] * 0, status=data["obs"] * 0, lat_bounds=data["lat"] + xr.Variable("side", [-0.5, 0.5])
    )
    data["obs"].attrs |= {
        "standard_name": "air_temperature",
        "long_name": "Observed temperature",
        "cell_methods": "day: maximum (interval: 1 hour) member: mean",
        "ancillary_variables": "qc status",
        "cell_measures": "area: absent",
        "actual_range": [-40.0, 40.0],
        "missing_value": -999.0,
        "comment": "from a screen",
    }
    data["lat_bounds"].attrs = {}
    data["lat"].attrs["bounds"], data["lon"].attrs["bounds"] = "lat_bounds", "absent"
    data.attrs = {"Conventions": "CF-1.6, ACDD-1.3", "history": "made", "time_coverage_start": "1990"}
    return data.assign_attrs(institution="ours")


@pytest.mark.parametrize(("name", "lazy"), [("out.nc", False), ("out.zarr", False), ("out.zarr", True)])
def test_each_attribute_is_true(annotated, name, lazy, tmp_path):
    hindcast(annotated.chunk() if lazy else annotated, thresholds=[5]).write(tmp_path / name)
    found = stored_attributes(tmp_path / name)

    def having(key):
        return {name: each[key] for name, each in found.items() if key in each}

    values = ["obs", "loc", "q05", "q25", "q50", "q75", "q95"]
    assert having("standard_name") == dict.fromkeys(values, "air_temperature") | {
        "valid_time": "time",
        "init": "forecast_reference_time",
        "step": "forecast_period",
        "lat": "latitude",
        "lon": "longitude",
        "status": "status_flag",
    }
    assert having("units") == dict.fromkeys(
        [*values, "scale", "crps", "raw_crps", "raw_mean", "raw_sd"], "degC"
    ) | {
        "raw_p_above_5": "1",
        "valid_time": "hours since 1970-01-01",
        "init": "hours since 1970-01-01",
        "step": "hours",
        "lat": "degrees_north",
        "lon": "degrees_east",
        "p_above_5": "1",
        "training_rows": "1",
    }
    differences = dict.fromkeys(["scale", "crps", "raw_crps", "raw_sd"], "temperature: difference")
    assert (
        having("units_metadata")
        == dict.fromkeys([*values, "raw_mean"], "temperature: on_scale") | differences
    )
    assert having("cell_methods") == dict.fromkeys(values, "time: maximum (interval: 1 hour)")
    assert having("ancillary_variables") == dict.fromkeys([*values[1:], "p_above_5"], "status")
    assert having("bounds") == {"lat": "lat_bounds"}
    assert not {"lat", "lon", "init", "step", "valid_time", "lat_bounds"} & set(having("_FillValue"))
    for key in ("actual_range", "missing_value", "cell_measures", "time_coverage_start", "grid_mapping"):
        assert not having(key)
    names = having("long_name")
    assert len(set(names.values())) == len(names)
    assert names["q05"] == "5% quantile of the calibrated forecast of air temperature"
    assert names["p_above_5"] == "probability that air temperature is above 5 degC"
    assert (names["obs"], found["obs"]["comment"]) == ("Observed temperature", "from a screen")
    assert "valid_time" in found["q50"]["coordinates"].split()
    assert (found[None]["Conventions"], found[None]["institution"]) == ("CF-1.11", "ours")
    assert found[None]["history"] == f"made\njaxpost {jp.__version__} hindcast"
    flags = dict(zip(found["status"]["flag_values"], found["status"]["flag_meanings"].split(), strict=True))
    assert flags == {status.value: status.name.lower() for status in jp.Status}
    assert "actual_range" in annotated["obs"].attrs


def test_parameters_of_square_roots_have_no_units_and_a_bound_has():
    data = grid()
    for name in ("obs", "t2m"):
        data[name] = abs(data[name]).assign_attrs(units="mm", standard_name="thickness_of_rainfall_amount")
    found = hindcast(data.chunk(), family="censored_normal", transform="sqrt").forecasts
    for name in ("loc", "scale", "b0"):
        assert not {"units", "standard_name"} & set(found[name].attrs)
    assert "square root" in found["loc"].attrs["long_name"]
    assert [found[name].attrs["units"] for name in ("q50", "crps", "lower")] == ["mm"] * 3
    plain = hindcast(data.chunk(), family="censored_normal").forecasts["loc"].attrs
    assert (plain["units"], plain.get("standard_name")) == ("mm", None)


@pytest.mark.parametrize(
    ("name", "step", "stated", "units"),
    [("step", 24, {}, "hours"), ("lead_days", 1, {}, "days"), ("step", 86400, {"units": "s"}, "s")],
)
def test_a_lead_in_numbers_states_its_own_unit(name, step, stated, units):
    data = by_issue_time().assign_coords(step=("step", [step, 2 * step], stated)).rename(step=name)
    lead = hindcast(data.chunk()).forecasts[name]
    assert lead.attrs == {"units": units, "standard_name": "forecast_period"}
    assert lead.to_numpy().tolist() == [step, 2 * step]


@pytest.mark.parametrize(
    ("stated", "kept"),
    [
        ("realization: mean time: sum", "time: sum"),
        ("lat: lon: mean (comment: a b) number: mean", "lat: lon: mean (comment: a b)"),
        ("area: mean where land time:point", "area: mean where land time: point"),
    ],
)
def test_only_the_cell_methods_of_known_axes_are_kept(stated, kept):
    assert cell_methods(stated, {}, {"lat", "lon"}) == kept


@given(
    calendar=st.sampled_from(["noleap", "360_day", "julian", "standard"]),
    minutes=st.lists(st.sampled_from([0, 1, 360, 1440, 59 * 1440, 40_000 * 1440]), min_size=1, unique=True),
)
def test_times_and_their_bounds_are_written_in_their_own_calendar(tmp_path_factory, calendar, minutes):
    dates = cftime.num2date(sorted(minutes), "minutes since 2000-01-01", calendar)
    edges = np.stack([dates - datetime.timedelta(minutes=30), dates], 1)
    as_given = (lambda each: each.astype(str).astype("M8[s]")) if calendar == "standard" else np.asarray
    data = xr.Dataset({"edges": (("time", "side"), as_given(edges))}, {"time": as_given(dates)})
    data["time"].attrs["bounds"] = "edges"
    data["time"].encoding = {"units": "days since 2000-01-01", "calendar": calendar, "dtype": "int16"}
    store.write_whole(data, {}, path := tmp_path_factory.getbasetemp() / "times.nc")
    with netCDF4.Dataset(path) as file:
        time = file["time"]
        assert time.calendar == calendar
        for name, expected in (("time", dates), ("edges", edges)):
            assert cftime.num2date(file[name][:], time.units, calendar).tolist() == expected.tolist()


@pytest.mark.parametrize("name", ["out.nc", "out.zarr"])
def test_the_types_of_pandas_are_written_as_plain_values(name, tmp_path):
    noon = pd.date_range("2024-03-30 12:00", periods=2, tz="Europe/Berlin")
    given_and_read = {
        "zoned": (noon, pd.to_datetime(["2024-03-30 11:00", "2024-03-31 10:00"])),
        "category": (pd.CategoricalIndex(["b", "a"]), ["b", "a"]),
        "numbered": (pd.CategoricalIndex([7, 3]), [7, 3]),
        "nullable": (pd.array([1, None], "Int64"), [1, np.nan]),
        "month": (pd.period_range("2024-01", periods=2, freq="M"), pd.to_datetime(["2024-01", "2024-02"])),
        "band": (pd.interval_range(0, 2), ["(0, 1]", "(1, 2]"]),
        "mixed": (np.array([1, "a"], object), ["1", "a"]),
        "gap": (np.array([None, "Łódź"], object), ["", "Łódź"]),
        "lat": ([50.0, 51.0], [50.0, 51.0]),
    }
    data = xr.Dataset({"loc": ("cell", [1.0, 2.0])}, {k: ("cell", v) for k, (v, _) in given_and_read.items()})
    store.write_whole(data.set_xindex("lat", xr.indexes.NDPointIndex), {}, tmp_path / name)
    written = xr.load_dataset(tmp_path / name)
    for key, (_, expected) in given_and_read.items():
        pd.testing.assert_index_equal(
            pd.Index(list(written.coords[key].data)), pd.Index(expected), exact=False
        )


def test_stacked_cells_are_written_by_their_levels(tmp_path):
    hindcast(grid().stack(cell=["lat", "lon"])).write(tmp_path / "out.nc")
    written = xr.load_dataset(tmp_path / "out.nc").set_index(cell=["lat", "lon"]).unstack()
    xr.testing.assert_allclose(written["q50"], hindcast(grid()).forecasts["q50"])


@pytest.mark.filterwarnings("ignore:.*calendar lacks")
@pytest.mark.parametrize(("calendar", "first"), [("noleap", "2020-02-01"), ("360_day", "2021-03-01")])
@pytest.mark.parametrize("name", ["out.nc", "out.zarr"])
def test_valid_times_that_were_worked_out_are_in_the_calendar_of_the_input(calendar, first, name, tmp_path):
    dates = xr.date_range(first, periods=60, calendar=calendar, use_cftime=True)
    result = hindcast(by_issue_time().assign_coords(init=dates[1:-1], time=dates).isel(init=slice(-1)))
    result.write(tmp_path / name)
    written = xr.load_dataset(tmp_path / name, decode_times=False)
    assert written["valid_time"].attrs["calendar"] == written["init"].attrs["calendar"] == calendar
    hours = written["valid_time"] - written["init"]
    assert (hours == xr.Variable("step", [24, 48])).all()
    pd.testing.assert_frame_equal(jp.labelled.verify(tmp_path / name).summary[1:], result.summary[1:])
