import gzip

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxpost.labelled import InputError
from tests.labelled.tables import assert_same, read, station_table

HEADER = "date,station,obs,m1,m2\n"


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("reading") / "table.csv"


def read_text(path, text, **changes):
    path.write_text(text)
    return read(path, **changes)


@pytest.mark.filterwarnings("ignore:.*read as Windows-1252")
@given(
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]),
    marks=st.sampled_from([",.", ";,", ";.", "\t.", "\t,", "|.", ",,"]),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
    dates=st.sampled_from(["%Y-%m-%d", "%Y%m%d", "%Y%m%d%H", "%d.%m.%Y", "%d/%m/%Y", "%m/%d/%y", "%d-%b-%Y"]),
    title=st.sampled_from(["", "Forecasts, spring; draft\n\n"]),
    zipped=st.booleans(),
)
def test_any_dialect_reads_as_the_clean_table(path, encoding, marks, newline, dates, title, zipped):
    clean = station_table(("Köln", "NA", "00123"), 20)
    clean.loc[3, "obs"] = np.nan
    written = clean.assign(date=pd.to_datetime(clean["date"]).dt.strftime(dates)).rename(
        columns={"obs": " OBS "}
    )
    text = title + written.to_csv(index=False, sep=marks[0], decimal=marks[1]).replace("\n", "\n\n", 5)
    content = text.replace("\n", newline).encode(encoding)
    path.write_bytes(gzip.compress(content) if zipped else content)
    archive, expected = read(path), read(clean)
    assert_same(archive, expected)


@pytest.mark.parametrize(
    "written",
    [
        "2004-01-31T12:00:00Z",
        "2004-01-31 13:30+01:30",
        "2004-01-31 07:00:00-0500",
        "2004013112",
        "200401311200",
        "31.1.2004 12:00",
        "1/31/2004 12:00 PM",
        "38017.5",
        "2004-01-31 11:59:59.999",
        "Jan 31 2004 12:00",
    ],
)
def test_ways_to_write_one_time(path, written):
    assert read_text(path, f"{HEADER}{written},A,1,2,3").labels.time[0] == np.datetime64("2004-01-31T12:00")


def test_a_code_page_is_not_guessed_in_silence(path):
    path.write_bytes(f"{HEADER}2004-01-01,Омск,1,2,3".encode("cp1251"))
    with pytest.warns(UserWarning, match="line 2.*--encoding"):
        read(path)
    assert read(path, encoding="cp1251").labels.frame["station"][0] == "Омск"


def test_day_and_month_are_never_guessed(path):
    text = f"{HEADER}01/02/2004,A,1,2,3\n02/02/2004,A,1,2,3"
    with pytest.raises(InputError, match="--date-order"):
        read_text(path, text)
    assert read_text(path, text, date_order="mdy").labels.time[0] == np.datetime64("2004-01-02")


def test_a_long_file_keeps_names_that_look_like_numbers_for_most_of_it(path):
    """pandas infers the types of such a file piece by piece."""
    rows = [f"2004-01-01,{number:07},1.25,2.25,3.25\n" for number in range(400_000)]
    stations = read_text(path, f"{HEADER}{''.join(rows)}2004-01-01,A,1,2,3\n").labels.frame["station"]
    assert stations.iloc[[7, 399_999, -1]].tolist() == ["0000007", "0399999", "A"]


@pytest.mark.parametrize("name", ["7", "007", "+7", "-07", "7.50", "1e3", "TRUE", "inf", "7" * 30])
def test_a_name_that_looks_like_a_number_stays_as_written(path, name):
    assert read_text(path, f"{HEADER}20040101,{name},1,2,3").labels.frame.iloc[0].tolist() == [
        "20040101",
        name,
    ]


def test_an_accent_is_one_letter_however_it_is_encoded():
    table = station_table(("Köln",), 2).assign(station=["K\u00f6ln", "Ko\u0308ln"])
    assert read(table).labels.series.tolist() == [0, 0]


def test_equal_members_have_no_spread():
    assert not read(station_table().eval("m2 = m1").eval("m3 = m1")).spread.any()


def test_missing_values_and_padded_names(path):
    rows = "2004-01-01,KSEA ,NA,1,3\n2004-01-02,KSEA,,NaN,3\n2004-01-03, KSEA,-999.0,M,3"
    archive = read_text(path, HEADER + rows, missing=("-999", "M"))
    assert np.isnan(archive.obs).all()
    np.testing.assert_array_equal([archive.mean, archive.spread], [[2, 3, 3], [2**0.5, np.nan, np.nan]])
    assert archive.labels.series.tolist() == [0, 0, 0]


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("2004-01-02,A,-9999,2,3", r"row 4, column 'obs': -9999 looks like .* --missing=-9999"),
        ("2004-01-02,A,1,warm,3", "row 4, column 'm1': 'warm' is not a number"),
        ("2004-01-02,A,inf,2,3", "row 4, column 'obs': inf is not a finite"),
        ("2004-02-30,A,1,2,3", "row 4, column 'date': '2004-02-30' is not a time"),
        (",A,1,2,3", "row 4, column 'date': the empty cell is not a time"),
        ("2004-01-02,,1,2,3", "row 4, column 'station'"),
        ("20040101,A,1,2,3", "row 4.*also the time of row 2.*--by.*--pool"),
        ("2004-01-02,A,1,2", "row 4: it has 4 cells"),
        ("2004-01-02,A,1,5,2,3", "row 4: it has 6 cells"),
        ("2004-01-02,A,1,5,2,3\n2004-01-03,A,1,5,2,3,1,1,1", "row 4: it has 6 cells"),
        ('2004-01-02,A,1,2,"3', "quotation mark"),
    ],
)
def test_a_bad_row_is_named(path, row, message):
    with pytest.raises(InputError, match=f"table.csv.*{message}"):
        read_text(path, f"{HEADER}2004-01-01,A,1,2,3\n\n{row}\n")


def test_a_long_row_is_not_hidden_by_a_short_one(path):
    with pytest.raises(InputError, match="row 2: it has 6 cells"):
        read_text(path, f"{HEADER}2004-01-01,A,1,5,2,3\n2004-01-02,A,1,2\n")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "empty"),
        (HEADER.encode(), "no rows"),
        (b"PK\x03\x04abc", "damaged or cut short"),
        (b"GRIB", "damaged or cut short"),
        (b"\x1f\x8bxx", "cannot be read"),
    ],
)
def test_what_is_not_a_table_is_refused(path, content, message):
    path.write_bytes(content)
    with pytest.raises(InputError, match=message):
        read(path)


@pytest.mark.filterwarnings("ignore:.*read as Windows-1252")
@given(st.data())
def test_a_damaged_file_is_read_or_refused_but_never_crashes(path, data):
    content = bytearray(station_table(length=5).to_csv(index=False).encode())
    for _ in range(3):
        position = data.draw(st.integers(0, len(content) - 1))
        content[position : position + data.draw(st.integers(0, 9))] = data.draw(st.binary(max_size=3))
    path.write_bytes(content)
    try:
        outcome = len(read(path).obs) <= 10
    except InputError as error:
        outcome = "table.csv" in str(error)
    assert outcome


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"obs": "obz"}, "no column 'obz' for --obs. Did you mean 'obs'"),
        ({"members": "x*"}, r"no column matches 'x\*'"),
        ({"members": "m1"}, "at least two"),
        ({"members": "obs,m1"}, "two roles"),
        ({"mean": "m1"}, "--members, or with both --mean and --sd"),
        ({"lead": 24}, "neither a duration"),
        ({"lead": "station"}, "not a lead time"),
        ({"members": None, "mean": "m1", "sd": "negative"}, "not a standard deviation"),
    ],
)
def test_wrong_roles_are_named(change, message):
    with pytest.raises(InputError, match=message):
        read(station_table().assign(negative=-1.0), **change)


def test_celsius_beside_kelvin_gets_a_warning():
    table = station_table()
    with pytest.warns(UserWarning, match="kelvin"):
        read(table.assign(obs=table["obs"] + 273.15))


def test_pandas_types_and_index_levels_are_understood():
    table = station_table()
    typed = table.assign(
        date=pd.to_datetime(table["date"], utc=True).dt.tz_convert("Asia/Tokyo"),
        station=table["station"].astype("category"),
        obs=table["obs"].astype("Float64"),
        lead=pd.Timedelta(hours=24),
    ).set_index(["date", "station"])
    archive, expected = read(typed, lead="lead"), read(table)
    assert_same(archive, expected)
