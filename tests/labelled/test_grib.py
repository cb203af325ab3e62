"""GRIB files, written with ecCodes and compared with the values that went in."""

import pickle

import eccodes
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from jaxpost._io import formats
from jaxpost._io.source import InputError
from tests.support import shared_file

GRID = {
    "Ni": 3,
    "Nj": 2,
    "latitudeOfFirstGridPointInDegrees": 60,
    "latitudeOfLastGridPointInDegrees": 50,
    "longitudeOfFirstGridPointInDegrees": 0,
    "longitudeOfLastGridPointInDegrees": 20,
    "iDirectionIncrementInDegrees": 10,
    "jDirectionIncrementInDegrees": 10,
}
CFGRIB = {"engine": "cfgrib", "indexpath": "", "ignore_keys": ["dataType"], "decode_timedelta": True}
POINTS = np.arange(6.0)
BULLETIN = b"\x01\r\r\n777\r\r\nHTXA50 ECMF 010000\r\r\n"


def message(offset=0.0, name="2t", number=None, edition=2, values=POINTS, **keys):
    handle = eccodes.codes_grib_new_from_samples(f"regular_ll_sfc_grib{edition}")
    member = {}
    if number is not None and edition == 2:
        member = {"productDefinitionTemplateNumber": 1, "number": number}
    elif number is not None:
        member = {"localDefinitionNumber": 1, "stream": "enfo", "number": number}
    if number is not None:
        member["dataType"] = "pf" if number else "cf"
    settings = GRID | member | {"shortName": name, "dataDate": 20240101, "dataTime": 0}
    for key, value in (settings | ({} if "stepRange" in keys else {"step": 24}) | keys).items():
        eccodes.codes_set(handle, key, value)
    eccodes.codes_set_values(handle, values + offset)
    content = eccodes.codes_get_message(handle)
    eccodes.codes_release(handle)
    return content


@pytest.fixture
def opened(tmp_path):
    def open_messages(*messages):
        path = tmp_path / "run"
        path.write_bytes(b"".join(messages))
        assert formats.format_of(path) == "grib"
        dataset = formats.open_grid(path, "grib")
        dataset = pickle.loads(pickle.dumps(dataset))  # as on its way to a worker
        dataset.compute()
        assert list(tmp_path.iterdir()) == [path]
        return dataset

    return open_messages


def first_points(variable):
    return variable.isel(latitude=0, longitude=0).to_numpy()


@pytest.mark.parametrize("edition", [1, 2])
def test_an_ensemble_with_its_control_opens_as_in_cfgrib(opened, tmp_path, edition):
    ours = opened(
        *(
            message(100 * number + 10 * day + step, "2t", number, edition, dataDate=20240100 + day, step=step)
            for number in (2, 0, 1)
            for day in (2, 1)
            for step in (6, 24)
        )
    )
    theirs = xr.open_dataset(tmp_path / "run", **CFGRIB)
    xr.testing.assert_equal(ours, theirs)
    for name in ours.variables:
        unknown = {"standard_name": "unknown"}  # which cfgrib writes, and we leave out
        assert unknown | ours[name].attrs == unknown | theirs[name].attrs
    assert ours["t2m"][2, 1, 0, 1, 2] == 200 + 20 + 6 + 5
    xr.testing.assert_equal(ours["t2m"][1:, 0, ::-1, :, [2, 0]], theirs["t2m"][1:, 0, ::-1, :, [2, 0]])


def test_the_published_ensemble_opens_as_in_cfgrib():
    path = shared_file("data/native/ens_50.grib")
    theirs = xr.open_dataset(path, **CFGRIB)
    xr.testing.assert_equal(formats.open_grid(path, formats.format_of(path)), theirs)


def test_variables_may_differ_in_levels_steps_and_members(opened):
    pressure = {"typeOfLevel": "isobaricInhPa"}
    dataset = opened(
        *(message(10 * number + step, "2t", number, step=step) for number in (0, 1) for step in (0, 6)),
        message(1, "10u", step=6),
        message(2, "t", **pressure, level=850, step=6),
        message(3, "t", **pressure, level=500, step=6),
        message(4, "tp", stepRange="0-6"),
    )
    assert_array_equal(first_points(dataset["t2m"]), [[0, 6], [10, 16]])
    for value, name in enumerate(["u10", "t_850", "t_500", "tp"], 1):
        assert_array_equal(first_points(dataset[name]), [np.nan, value])
    assert dataset["tp"].attrs["cell_methods"] == "time: sum"


def test_levels_that_all_variables_share_are_a_dimension(opened):
    levels = [{"typeOfLevel": "isobaricInhPa", "level": level} for level in (500, 850)]
    dataset = opened(*(message(each["level"], name, **each) for name in "tu" for each in levels))
    assert first_points(dataset["u"].sel(isobaricInhPa=500)) == 500


def test_fields_with_the_same_labels_do_not_hide_each_other(opened):
    dataset = opened(
        message(1, "tp", stepRange="0-12"),
        message(2, "tp", stepRange="6-12"),
        *(message(3 + number, "2t", number, 1, step=12) for number in (0, 1)),
        message(5, "2t", 0, 1, step=12, dataType="em"),
    )
    found = {name: first_points(each).tolist() for name, each in dataset.items()}
    assert found == {"tp_total": 1, "tp_6h": 2, "t2m": [3, 4], "t2m_em": 5}


def test_a_repeat_counts_once_and_a_contradiction_is_refused(opened):
    assert first_points(opened(message(1), message(1))["t2m"]) == 1
    with pytest.raises(InputError, match="member 3 of 't2m' is there twice"):
        opened(message(1, number=3), message(2, number=3))


def test_a_field_keeps_its_own_grid(opened):
    moved = {"latitudeOfFirstGridPointInDegrees": 40, "latitudeOfLastGridPointInDegrees": 30}
    dataset = opened(
        message(1, "sp", step=6), message(2, "sp", shapeOfTheEarth=1), message(3, "sp", step=30, **moved)
    )
    assert_array_equal(first_points(dataset["sp"]), [1, 2, np.nan])
    assert dataset["sp_grid2"].sel(latitude_grid2=40, longitude_grid2=0)[2] == 3


@pytest.mark.parametrize("edition", [1, 2])
def test_points_outside_the_bitmap_are_missing(opened, edition):
    values = np.array([1, 9999, 3, 4, 5, 9999.0])
    dataset = opened(
        message(edition=edition, values=values, bitmapPresent=1),
        message(9999, "2d", None, edition, 0 * POINTS),
    )
    assert_array_equal(dataset["t2m"], [[1, np.nan, 3], [4, 5, np.nan]])
    assert_allclose(dataset["d2m"], 9999)


WESTWARD = {
    "iScansNegatively": 1,
    "longitudeOfFirstGridPointInDegrees": 20,
    "longitudeOfLastGridPointInDegrees": 0,
}
NORTHWARD = {
    "jScansPositively": 1,
    "latitudeOfFirstGridPointInDegrees": 50,
    "latitudeOfLastGridPointInDegrees": 60,
}


@pytest.mark.parametrize(
    ("scanning", "expected"),
    [
        (WESTWARD, [[2, 1, 0], [5, 4, 3]]),
        (NORTHWARD, [[3, 4, 5], [0, 1, 2]]),
        ({"jPointsAreConsecutive": 1}, [[0, 2, 4], [1, 3, 5]]),
        ({"alternativeRowScanning": 1}, [[0, 1, 2], [5, 4, 3]]),
    ],
)
def test_values_are_at_their_points_in_any_scanning_order(opened, scanning, expected):
    assert_array_equal(
        opened(message(**scanning))["t2m"].sel(latitude=[60, 50], longitude=[0, 10, 20]), expected
    )


@pytest.mark.parametrize(
    ("first", "last", "expected"),
    [(350, 10, [-10, 0, 10]), (10, 350, [10, 0, -10]), (340, 0, [-20, -10, 0]), (170, 190, [170, 180, 190])],
)
def test_a_grid_may_cross_a_meridian(opened, first, last, expected):
    ends = {"longitudeOfFirstGridPointInDegrees": first, "longitudeOfLastGridPointInDegrees": last}
    dataset = opened(message(iScansNegatively=int(expected[0] > expected[1]), **ends))
    assert_array_equal(dataset["t2m"].sel(latitude=60, longitude=expected), [0, 1, 2])


def test_steps_in_minutes_are_kept(opened):
    assert opened(message(step="90m"))["step"] == pd.Timedelta("90min")


def test_bulletin_headers_and_padding_are_passed_over(opened):
    dataset = opened(BULLETIN, message(1, step=6), b"\r\r\n\x03" + BULLETIN, message(2), bytes(100))
    assert_array_equal(first_points(dataset["t2m"]), [1, 2])


@pytest.mark.parametrize("is_last", [False, True])
@pytest.mark.parametrize(
    "damage",
    [
        lambda whole: whole[:-9],
        lambda whole: whole[:30],
        lambda whole: whole[:2],
        lambda whole: whole[40:],
        lambda whole: b"GRIP" + whole[4:],
        lambda whole: whole[:-4] + b"7770",
        lambda whole: whole[:7] + b"\x07" + whole[8:],
        lambda whole: bytes(len(whole)),
    ],
)
def test_a_damaged_message_is_never_passed_over(opened, damage, is_last):
    with pytest.raises(InputError, match="damaged or cut short"):
        opened(message(number=0), damage(message(number=1)), b"" if is_last else message(number=2))


def test_text_that_speaks_of_grib_is_text(tmp_path):
    (path := tmp_path / "table.csv").write_text("GRIB_name,obs\nGRIB,1\n")
    assert formats.format_of(path) == "text"
