"""Workbooks, Parquet folders and SQLite databases as they are found in practice."""

import contextlib
import shutil
import sqlite3
import tracemalloc
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

from jaxpost._io import formats
from jaxpost._io.columns import Columns
from jaxpost._io.source import InputError
from tests.labelled.tables import assert_same, read, station_table

TABLE = station_table(("00123", "00456"), 5)


def workbook(path, **cells):
    TABLE.to_excel(path, index=False)
    book = openpyxl.load_workbook(path)
    for place, value in cells.items():
        book.active[place] = value
    book.save(path)
    return path


def rewritten(path, *replacements):
    with zipfile.ZipFile(path) as book:
        parts = {name: book.read(name) for name in book.namelist()}
    for old, new in replacements:
        assert any(old in content for content in parts.values())
        parts = {name: content.replace(old, new) for name, content in parts.items()}
    with zipfile.ZipFile(path, "w") as book:
        for name, content in parts.items():
            book.writestr(name, content)
    return path


def test_stray_cells_far_away_cost_no_memory(tmp_path):
    path = workbook(tmp_path / "book.xlsx", XFD1=" ", XFC3="checked", A100000=" ", IV100001="x")
    tracemalloc.start()
    try:
        archive, (_, peak) = read(path), tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert_same(archive, read(TABLE))
    assert peak < 20e6


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        ({"D4": "#REF!"}, "row 4, column 'm1': '#REF!' is not a number"),
        ({"C4": "#DIV/0!"}, "row 4, column 'obs': '#DIV/0!'"),
        ({"B4": "#N/A"}, "row 4, column 'station'"),
        ({"D4": "=E4+1"}, "row 4, column 'm1': 'formula with no saved value"),
    ],
)
def test_an_error_or_a_formula_with_no_value_is_named(tmp_path, cells, message):
    with pytest.raises(InputError, match=message):
        read(workbook(tmp_path / "book.xlsx", **cells))


def test_an_error_is_missing_if_it_says_so_or_is_declared(tmp_path):
    archive = read(
        workbook(tmp_path / "book.xlsx", C2="#N/A", C3="#REF!", H1="note", H4="=1/0"), missing=["#REF!"]
    )
    assert np.isnan(archive.obs).nonzero()[0].tolist() == [0, 1]


def test_a_saved_zero_is_a_value_and_a_placeholder_is_not(tmp_path):
    path = workbook(tmp_path / "book.xlsx", C2="=1-1")
    empty = (
        b"<v></v>" if b"<v></v>" in zipfile.Path(path, "xl/worksheets/sheet1.xml").read_bytes() else b"<v />"
    )
    with pytest.raises(InputError, match="no saved value"):
        read(rewritten(path, (empty, b"<v>0</v>")))
    assert read(rewritten(path, (b'fullCalcOnLoad="1"', b""))).obs[0] == 0


def test_an_error_in_an_old_workbook_is_named():
    path = Path(__file__).with_name("errors.xls")  # its C3 is empty on one sheet, and #REF! on the other
    assert np.isnan(read(path, sheet="Sound").obs).tolist() == [False, True]
    with pytest.raises(InputError, match="row 3, column 'obs': '#REF!'"):
        read(path, sheet="Broken")


def test_an_offset_above_the_header_of_a_sheet_gives_utc(tmp_path):
    book = openpyxl.Workbook()
    above = [["latitude", "utc_offset_seconds"], [52.5, 7200], []]
    for row in [*above, list(TABLE), [pd.Timestamp("2024-07-01 12:00"), "A", 1, 2, 3, 4]]:
        book.active.append(row)
    book.save(path := tmp_path / "book.xlsx")
    assert read(path).labels.time[0] == np.datetime64("2024-07-01T10:00")


def test_a_strict_workbook_is_read(tmp_path):
    usual, strict = b"schemas.openxmlformats.org/", b"purl.oclc.org/ooxml/"
    path = rewritten(
        workbook(tmp_path / "book.xlsx"),
        (usual + b"spreadsheetml/2006/main", strict + b"spreadsheetml/main"),
        (usual + b"officeDocument/2006/relationships", strict + b"officeDocument/relationships"),
    )
    assert_same(read(path), read(TABLE))


@pytest.mark.parametrize(
    "types",
    [{"station": "category"}, {"obs": "Int64"}, {"obs": "str"}, {"obs": "float32"}, {"date": "M8[s]"}],
)
def test_the_files_of_a_parquet_folder_may_differ_in_their_types(tmp_path, types):
    table = TABLE.assign(obs=np.r_[1:6, 0.5:5])
    table[:5].astype(types).to_parquet(tmp_path / "1.parquet")
    table[5:].set_index("date").to_parquet(tmp_path / "2.parquet")
    assert_same(read(tmp_path), read(table))


def test_a_partition_may_be_of_a_nullable_type(tmp_path):
    table = TABLE.assign(station=np.repeat([11, 12], 5))
    table.convert_dtypes().to_parquet(tmp_path / "parts", partition_cols=["station"])
    assert_same(read(tmp_path / "parts"), read(table.astype({"station": str})))


def opened(path, sheet=None):
    before = sorted(path.parent.iterdir())
    table = formats.read_table(path, formats.format_of(path), Columns(), sheet)
    assert sorted(path.parent.iterdir()) == before
    return table


@pytest.mark.parametrize("journal", ["delete", "wal"])
def test_sqlite_is_read_and_left_as_it_is(tmp_path, journal):
    table = TABLE.assign(obs=TABLE["obs"].mask(TABLE.index == 3))
    with contextlib.closing(sqlite3.connect(path := tmp_path / "a #1?.db")) as database:
        database.execute(f"PRAGMA journal_mode={journal}")
        table.to_sql("SYNOP", database, index=False)
        pd.DataFrame({"parameter": ["obs"], "units": ["K"]}).to_sql("SYNOP_params", database, index=False)
    content, found = path.read_bytes(), opened(path)
    assert_same(read(found.frame), read(table))
    assert found.attributes("obs") == {"units": "K"}
    assert path.read_bytes() == content


def test_rows_that_are_still_in_the_log_of_sqlite_count(tmp_path):
    (copy := tmp_path / "copy").mkdir()
    with contextlib.closing(sqlite3.connect(path := tmp_path / "a.db")) as database:
        database.execute("PRAGMA journal_mode=wal")
        TABLE.to_sql("FC", database, index=False)
        assert len(opened(path)) == 10
        for name in ("a.db", "a.db-wal"):
            shutil.copy(tmp_path / name, copy)
    assert len(opened(copy / "a.db")) == 10


def test_one_of_several_tables_must_be_chosen(tmp_path):
    with contextlib.closing(sqlite3.connect(path := tmp_path / "a.db")) as database:
        TABLE.to_sql("North", database, index=False)
        TABLE[:3].to_sql("South west", database, index=False)
    with pytest.raises(InputError, match=r"North, South west. Say which with --sheet"):
        opened(path)
    assert len(opened(path, "south west")) == 3
