"""Text as R, verif, NumPy, Open-Meteo and `cat` write it."""

import csv
import logging

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxpost._io import formats
from jaxpost._io.columns import Columns
from jaxpost._io.source import InputError
from tests.labelled.tables import read, station_table
from tests.support import shared_file

HEADER = "date,station,obs,m1,m2\n"


@pytest.fixture(scope="module")
def table_of(tmp_path_factory):
    path = tmp_path_factory.mktemp("text") / "table.txt"

    def read_text(text):
        path.write_text(text, encoding="utf-8")
        return formats.read_table(path, formats.format_of(path), Columns(), None)

    return read_text


def clean_table():
    table = station_table(("00123", "#12"), 4).assign(lead=24)
    table.loc[2, "obs"] = np.nan
    return table


def assert_reads_as(table, expected):
    pd.testing.assert_frame_equal(
        table.frame.reset_index(drop=True), expected.reset_index(drop=True), check_dtype=False
    )
    assert table.frame["lead"].dtype.kind == "i"


@given(
    separator=st.sampled_from([",", ";", "\t", " ", "   "]),
    style=st.sampled_from(["plain", "quoted", "row names", "bare row names", "commented header"]),
    station_first=st.booleans(),
    top=st.sampled_from(
        ["", "# obs and forecast by date, lead and station\n", '# 5" gauge\n' * 300, "Our runs\n\n"]
    ),
    extras=st.lists(
        st.tuples(
            st.integers(1, 9), st.sampled_from(["", "   ", "\t", "# checked, 3 times", "#note", "header"])
        ),
        max_size=3,
    ),
)
def test_any_layout_reads_as_the_clean_table(table_of, separator, style, station_first, top, extras):
    clean = clean_table()
    clean = clean[["station", *clean.columns.drop("station")]] if station_first else clean
    written = clean.set_axis(range(1, 9)).to_csv(
        sep="~",
        na_rep="NA",
        index="row names" in style,
        index_label=False,
        quoting=csv.QUOTE_ALL if style in ("quoted", "row names") else csv.QUOTE_MINIMAL,
    )
    lines = written.replace("~", separator).splitlines()
    if style == "commented header" and " " in separator:
        lines[0] = "# " + lines[0]
    for position, extra in extras:
        lines.insert(position, lines[0] if extra == "header" else extra)
    table = table_of(top + "\n".join(lines) + "\n")
    assert_reads_as(table, clean)
    for row, value in table.frame["m1"].items():
        assert str(value) in (top.splitlines() + lines)[row - 1]


def test_columns_that_are_lined_up_may_hold_clock_times_and_quoted_names(table_of):
    table = table_of(' date              station      obs\n 2024-01-01 06:00  "Bad Harzburg"  1,5 \n')
    assert table.frame.to_numpy().tolist() == [["2024-01-01 06:00", "Bad Harzburg", 1.5]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("date station obs m1\n20240101 A 1 2\n20240102 A 2\n", "row 3: it has 3 cells"),
        ("date station obs m1\n20240101 Bad Harzburg 1 2\n", "row 2: it has 5 cells"),
        ("date,obs,m1\n20240101,1,5,2\n20240102,1,5,2\n", "row 2: it has 4 cells"),
        ("station,obs,m1\n10338,1,5,2\n10361,1,5,2\n", "row 2: it has 4 cells"),
        ("# units: K\ndate obs\n20240101 1\n# units: C\ndate obs\n20240102 1\n", "units as K, C"),
        ("# nothing\n# yet\n", "no rows"),
    ],
)
def test_cells_never_slip_under_other_names(table_of, text, message):
    with pytest.raises(InputError, match=message):
        table_of(text)


@pytest.mark.parametrize("start", ["#N/A", "########"])
def test_a_row_that_starts_with_an_excel_error_is_no_comment(table_of, start):
    table = table_of(f"{HEADER}2024-01-01,A,1,2,3\n{start},A,1,2,3\n#2024-01-03,A,1,2,3\n")
    assert table.frame["date"].tolist() == ["2024-01-01", start]


def test_joined_files_are_matched_by_their_own_headers(table_of):
    clean = clean_table()
    turned = clean[4:][["date", "station", "m3", "m2", "m1", "obs", "lead"]].rename(columns=str.upper)
    parts = ("\ufeffOur runs\n" + part.to_csv(index=False) for part in (clean[:2], turned, clean[2:4]))
    table = table_of("".join(parts))
    assert_reads_as(table, clean.iloc[[0, 1, 4, 5, 6, 7, 2, 3]])
    assert table.frame.index.tolist() == [3, 4, 7, 8, 9, 10, 13, 14]


@pytest.mark.parametrize("lacking", ["m3", "obs"])
@pytest.mark.parametrize("short_first", [False, True])
def test_joined_files_may_lack_a_column(table_of, lacking, short_first):
    clean = clean_table()
    parts = [clean[:2].drop(columns=lacking), clean[2:]][:: 1 if short_first else -1]
    with pytest.warns(UserWarning, match=f"Not every header has {lacking}"):
        table = table_of("".join(part.to_csv(index=False) for part in parts))
    assert_reads_as(table, pd.concat(parts))


@pytest.mark.parametrize(("separator", "other"), [(";", "2.781"), ("\t", "998")])
def test_a_point_that_may_mark_thousands_gets_a_warning(table_of, separator, other):
    text = "date;obs\n20240101;1.013\n20240102;{}\n".replace(";", separator)
    with pytest.warns(UserWarning, match=r"1\.013 is read as a decimal point"):
        table_of(text.format(other))
    assert table_of(text.format("0.998")).frame["obs"].tolist() == [1.013, 0.998]


def test_empty_rows_change_no_type(table_of):
    frame = table_of("date,lead,obs,wet\n20240101,24,1.0,True\n,,,\n20240102,24,2.0,False\n\n").frame
    assert [frame[name].dtype.kind for name in ("lead", "obs", "wet")] == ["i", "f", "b"]


def test_verif_states_its_variable_and_units(table_of):
    table = table_of("# variable: T\n# units: $^oC$\ndate leadtime obs fcst\n20120101 0 -6.5 -6.8\n")
    assert table.stated == {None: {"long_name": "T", "units": "$^oC$"}}


def test_the_published_verif_table_reads_as_in_pandas():
    path = shared_file("data/native/verif.txt")
    expected = pd.read_csv(path, sep=r"\s+", comment="#", dtype={"date": str, "location": str})
    frame = formats.read_table(path, "text", Columns(), None).frame
    pd.testing.assert_frame_equal(frame.reset_index(drop=True), expected, check_dtype=False)


OPEN_METEO = "latitude,longitude,utc_offset_seconds,timezone\n52.0,11.5,{},Europe/Berlin\n\n"


@pytest.mark.parametrize(
    ("top", "written", "expected"),
    [
        (OPEN_METEO.format(3600), "2024-01-02T00:00", "2024-01-01T23:00"),
        (OPEN_METEO.format(-12600), "2024-01-02T00:00", "2024-01-02T03:30"),
        (OPEN_METEO.format(0), "2024-01-02T00:00", "2024-01-02T00:00"),
        (OPEN_METEO.format(3600) + "Our runs,,,,\n", "31.01.2024 06:00", "2024-01-31T05:00"),
        (OPEN_METEO.format(3600).replace(",", ", "), "45293.25", "2024-01-02T05:00"),
        (OPEN_METEO.format(3600), "1704153600", "2024-01-02T00:00"),
        (OPEN_METEO.format(3600), "2024-01-02T00:00+02:00", "2024-01-01T22:00"),
        ("# Time zone: UTC+5:30\n", "2024-01-02 06:00", "2024-01-02T00:30"),
        ("# Time zone: UTC\n", "2024-01-02 06:00", "2024-01-02T06:00"),
    ],
)
def test_an_offset_above_the_header_gives_utc(table_of, caplog, top, written, expected):
    with caplog.at_level(logging.INFO, "jaxpost"):
        frame = table_of(f"{top}{HEADER}{written},A,1,2,3\n").frame
    assert read(frame).labels.time[0] == np.datetime64(expected)
    assert ("turned into UTC" in caplog.text) == (frame["date"].item() != written)


def test_each_place_has_its_own_offset(table_of):
    top = "location_id,latitude,utc_offset_seconds\n0,52.0,3600\n1,40.7,-18000\n\n"
    frame = table_of(f"{top}location_id,time,obs\n1,2024-01-02T00:00,1\n0,2024-01-02T00:00,2\n").frame
    assert frame["time"].tolist() == ["2024-01-02T05:00Z", "2024-01-01T23:00Z"]


@pytest.mark.parametrize(
    ("top", "written"), [("Time zone: CET\n", "2024-01-02 06:00"), (OPEN_METEO.format(3600), "2024-01-02")]
)
def test_a_zone_that_is_not_applied_gets_a_warning(table_of, top, written):
    with pytest.warns(UserWarning, match="'date' is read as UTC"):
        assert table_of(f"{top}{HEADER}{written},A,1,2,3\n").frame["date"].item() == written
