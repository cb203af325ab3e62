import contextlib
import datetime
import gzip
import logging
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxpost as jp
from jaxpost._io import extras, limits
from jaxpost.labelled import InputError
from tests.labelled.grids import grid
from tests.labelled.tables import assert_same, read, read_unaided, station_table

STATIONS = ("00123", "NA", "<b>x</b>")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("formats")


def in_rows(table):
    return table.melt(["date", "station", "obs", "lead"], var_name="member")


def write(table, path, title=False):
    if path.suffix == ".xlsx":
        with pd.ExcelWriter(path) as book:
            pd.DataFrame({"about": ["Forecasts", "by the hour"]}).to_excel(
                book, sheet_name="Notes", index=False
            )
            table.to_excel(book, sheet_name="Data", index=False, startrow=2 * title, startcol=title)
    elif path.suffix == ".parquet":
        table.to_parquet(path)
    else:
        path.write_text(
            "Forecasts; a draft\n\n" * title + table.to_csv(index=False, sep="\t" if title else ",")
        )
    return path


@given(
    suffix=st.sampled_from([".csv", ".xlsx", ".parquet"]),
    long=st.booleans(),
    title=st.booleans(),
    dates=st.sampled_from(["text", "typed", "compact", "issued", "both"]),
    lead=st.sampled_from(
        [("lead", 48), ("Lead (days)", 2), ("step", "48h"), ("leadtime", "2 days 00:00:00")]
    ),
    shout=st.booleans(),
)
def test_any_format_and_layout_reads_as_the_clean_table_with_no_flags(
    folder, suffix, long, title, dates, lead, shout
):
    clean = station_table(STATIONS, 6).assign(lead=48)
    clean.loc[3, "obs"] = clean.loc[4, "m2"] = np.nan
    table = (
        in_rows(clean).dropna(subset="value").sort_values(["date", "member"], kind="stable")
        if long
        else clean
    )
    valid = pd.to_datetime(table["date"])
    forms = {"text": table["date"], "typed": valid, "compact": valid.dt.strftime("%Y%m%d").astype(int)}
    table = table.drop(columns=["date", "lead"]).assign(**{lead[0]: lead[1]})
    if dates in ("issued", "both"):
        table["init"] = valid - pd.Timedelta(days=2)
    if dates != "issued":
        table = table.assign(date=forms.get(dates, valid)).drop(columns=lead[0] if dates == "both" else [])
    table = table.rename(columns=lambda name: f" {name.upper()}") if shout else table
    expected = read(clean.sort_values("date", kind="stable") if long else clean, lead="48h")
    assert_same(read_unaided(write(table, folder / f"table{suffix}", title)), expected)


def test_the_choices_are_logged_with_what_is_left_out(caplog):
    with caplog.at_level(logging.INFO, "jaxpost"):
        read_unaided(station_table().assign(ctrl=1.0), lead="24h")
        read(station_table())
    assert caplog.messages == [
        "DataFrame: chose --obs obs --time date --members m1,m2,m3 --by station. Not used: ctrl."
    ]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda t: t.rename(columns={"obs": "t2m"}), "no column is clearly the obs. Name it with --obs"),
        (lambda t: t.assign(truth=0.0), "the obs could be obs, truth"),
        (lambda t: t.assign(time="12:00"), "the valid time could be date, time"),
        (lambda t: t.drop(columns="lead"), "Give --lead"),
        (lambda t: t.assign(lead=2), "the unit of 'lead' is not clear"),
        (lambda t: t.assign(lead="2"), "the unit of 'lead' is not clear"),
        (lambda t: t.assign(date=t["date"].str[2:].str.replace("-", "/")), "may have the year first"),
        (lambda t: t.assign(p1=0.0, p2=0.0), "could be m1 to m3, p1 to p2"),
        (lambda t: t.rename(columns={"m1": "fc_24", "m2": "fc_48", "m3": "fc_72"}), "clearly the forecast"),
        (
            lambda t: t.drop(columns=["m1", "m2", "m3"]).assign(a_mean=0, a_sd=1, b_mean=0, b_sd=1),
            "a_mean and a_sd",
        ),
        (
            lambda t: pd.concat([t, t.assign(lead=48, obs=t["obs"] + 1)]),
            "Give --time date if it is the valid",
        ),
        (lambda t: t.drop(columns="lead").assign(init="2021-01-01"), "later than the valid time"),
        (lambda t: in_rows(t).iloc[[0, 0, 140]], "is also the member of row 0"),
        (lambda t: in_rows(t).assign(obs=range(420)), "row 140, column 'obs': 140 differs"),
        (lambda t: t.assign(station=[[1]] * len(t)), "lists or records"),
    ],
)
def test_a_doubt_is_never_settled_by_a_guess(change, message):
    with pytest.raises(InputError, match=message):
        read_unaided(change(station_table().assign(lead=24)))


def test_an_issue_time_given_as_the_valid_time_gets_a_warning():
    with pytest.warns(UserWarning, match="give --issue-time"):
        read(station_table().rename(columns={"date": "init"}), time="init")


def test_a_workbook_names_its_sheet_and_row(tmp_path):
    table = station_table(length=3).astype({"m1": object})
    table["m2"] = table["m2"].astype(str).str.replace(".", ",")
    table["date"] = [datetime.date(2020, 1, 1), "2020-01-02", 43833] * 2
    with pd.ExcelWriter(path := tmp_path / "book.xlsx") as book:
        table.to_excel(book, sheet_name="North", index=False)
        table.assign(m1=[1, "warm"] * 3).to_excel(book, sheet_name="South", index=False)
    assert_same(read(path, sheet="north"), read(station_table(length=3)))
    for sheet, message in [
        (None, "North, South. Say which with --sheet"),
        ("South", "'South', row 3, column 'm1'"),
    ]:
        with pytest.raises(InputError, match=message):
            read(path, sheet=sheet)


def test_the_partitions_of_a_parquet_folder_stay_text(tmp_path):
    table = station_table(("00123", "00456"), 5)
    table.to_parquet(tmp_path / "parts", partition_cols=["station"])
    assert_same(read(tmp_path / "parts"), read(table))


def test_later_files_of_a_parquet_folder_may_have_more_members(tmp_path):
    table = station_table(length=5)
    table.loc[:4, "m3"] = np.nan
    table[:5].drop(columns="m3").to_parquet(tmp_path / "0.parquet", index=False)
    table[5:].to_parquet(tmp_path / "1.parquet", index=False)
    assert_same(read(tmp_path), read(table))


@pytest.fixture(scope="module")
def samples(folder):
    grid(2, 2, 5).to_netcdf(folder / "classic.nc", engine="scipy")
    paths = [
        write(station_table(length=5).assign(lead=24), folder / f"good{end}") for end in (".xlsx", ".parquet")
    ]
    return [path.read_bytes() for path in (*paths, folder / "classic.nc")]


@pytest.mark.filterwarnings("ignore")
@given(st.data())
def test_a_damaged_binary_file_is_read_or_refused_but_never_crashes(folder, samples, data):
    for number, content in enumerate(map(bytearray, samples)):
        position = data.draw(st.integers(4, len(content) - 1))
        content[position : position + data.draw(st.sampled_from([1, 1, 8, 10**6]))] = data.draw(
            st.binary(max_size=1)
        )
        (path := folder / f"damaged{number}-{hash(bytes(content))}").write_bytes(content)
        try:
            outcome = len(jp.labelled.verify(path).summary) == 1
        except InputError as error:
            outcome = path.name in str(error)
        assert outcome


@pytest.mark.parametrize(
    ("name", "extra"), [("t.xlsx", "excel"), ("t.parquet", "parquet"), ("t.nc", "netcdf")]
)
def test_a_missing_extra_is_named_with_its_command(name, extra, tmp_path, monkeypatch):
    path = tmp_path / name
    grid().to_netcdf(path, engine="h5netcdf") if extra == "netcdf" else write(station_table(), path)
    monkeypatch.setattr(extras, "is_installed", lambda _: False)
    with pytest.raises(InputError, match=rf"pip install 'jaxpost\[{extra}\]'"):
        read(path)


def test_too_large_a_file_is_refused_unread(tmp_path, monkeypatch):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(limits.TEXT.most + 1)
    with pytest.raises(InputError, match=r"past the limit of 2,000,000,000 bytes.*Zarr"):
        read(tmp_path / "huge.csv")
    monkeypatch.setattr(limits, "TEXT", limits.TEXT._replace(most=10_000))
    (tmp_path / "packed.gz").write_bytes(gzip.compress(bytes(20_000)))
    with pytest.raises(InputError, match="past the limit"):
        read(tmp_path / "packed.gz")


OLD_WORKBOOK = Path(__file__).with_name("stations.xls")


def test_an_old_workbook_reads_as_the_table_that_it_was_written_from():
    table = station_table(STATIONS, 6)
    table.loc[3, "obs"] = np.nan
    assert_same(read(OLD_WORKBOOK), read(table))


@given(position=st.floats(0, 1, exclude_max=True), byte=st.integers(0, 255), cut=st.booleans())
def test_a_damaged_old_workbook_gives_no_traceback(folder, position, byte, cut):
    content = bytearray(OLD_WORKBOOK.read_bytes())
    content[place := int(position * len(content))] = byte
    (folder / "damaged.xls").write_bytes(content[:place] if cut else content)
    with contextlib.suppress(InputError), warnings.catch_warnings(action="ignore", category=UserWarning):
        assert len(read(folder / "damaged.xls").obs) <= 18
