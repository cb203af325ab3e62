"""Every kind of output, on full disks, devices and pipes, and over older files."""

import contextlib
import gzip
import os
import resource
import stat
import threading

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import jaxpost as jp
from jaxpost._io.grids import store
from jaxpost._io.output import atomic, check_model_output, check_output, check_report_output, write_table
from jaxpost.labelled import InputError
from tests.labelled.grids import grid

FILES = ["out.csv", "out.tsv.gz", "out.parquet", "out.nc", "out.jaxpost", "out.html"]
STORES = ["out.zarr", "lazy.zarr"]


@pytest.fixture(scope="module")
def result():
    return jp.labelled.hindcast(grid(), schemes="sliding")


@pytest.fixture(scope="module")
def write(result):
    """Write whatever the name asks for."""
    model = jp.labelled.fit(grid(), scheme="sliding")

    def to(path):
        if path.suffix == ".jaxpost":
            jp.save(model, path)
        elif path.suffix == ".html":
            with atomic(path) as file:
                file.write(b"<p>A report</p>" * 100)
        elif path.name == "lazy.zarr":
            jp.labelled.hindcast(grid().chunk(), schemes="sliding").write(path)
        else:
            result.write(path)

    return to


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


@contextlib.contextmanager
def room_for(size):
    """A limit on the size of a file stands in for a full disk."""
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


@pytest.mark.parametrize("name", FILES + STORES)
def test_a_full_disk_gives_one_message_and_leaves_the_old_output_whole(write, name, tmp_path):
    write(tmp_path / name)
    before = contents(tmp_path)
    with pytest.raises(InputError, match=f"{name}: cannot be written: File too large"), room_for(500):
        write(tmp_path / name)
    assert contents(tmp_path) == before


@pytest.mark.parametrize("name", FILES)
def test_a_pipe_gets_the_bytes_of_a_file_and_stays_a_pipe(write, name, tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    (tmp_path / name).symlink_to(pipe)
    received = []
    reader = threading.Thread(target=lambda: received.append(pipe.read_bytes()), daemon=True)
    reader.start()
    write(tmp_path / name)
    reader.join()
    assert (tmp_path / name).is_symlink()
    assert pipe.is_fifo()
    write(plain := tmp_path / f"plain-{name}")
    if name.endswith(".jaxpost"):  # safetensors writes its header in any order
        assert sorted(received[0]) == sorted(plain.read_bytes())
    else:
        assert received == [plain.read_bytes()]


@pytest.mark.parametrize("name", FILES)
def test_a_closed_pipe_gives_one_message_and_its_link_stays(write, name, tmp_path):
    reading, writing = os.pipe()
    os.close(reading)
    (tmp_path / name).symlink_to(f"/dev/fd/{writing}")
    with pytest.raises(InputError, match="cannot be written: Broken pipe"):
        write(tmp_path / name)
    os.close(writing)
    assert [path.is_symlink() for path in tmp_path.iterdir()] == [True]


@pytest.mark.parametrize("name", STORES)
def test_a_store_is_refused_on_a_pipe(write, name, tmp_path):
    os.mkfifo(tmp_path / name)
    with pytest.raises(InputError, match="device or pipe"):
        write(tmp_path / name)
    assert (tmp_path / name).is_fifo()


@pytest.mark.parametrize("mode", ["a", "w"])
def test_an_open_file_is_written_on_from_where_it_stands(mode, tmp_path):
    with (tmp_path / "log").open(mode) as log:
        print("before", file=log, flush=True)
        (tmp_path / "link.csv").symlink_to(f"/dev/fd/{log.fileno()}")
        write_table(pd.DataFrame({"loc": [1]}), tmp_path / "link.csv")
        print("after", file=log)
    assert (tmp_path / "log").read_text().split() == ["before", "loc", "1", "after"]


def another_group():
    others = set(os.getgroups() if os.geteuid() else [54321]) - {os.getegid()}
    return min(others) if others else pytest.skip("needs a second group")


@pytest.mark.parametrize("name", FILES + STORES)
def test_a_replaced_output_keeps_its_mode_and_group(write, name, tmp_path):
    def permissions():
        found = {each: each.stat() for each in tmp_path.rglob("*")}
        return {each: (stat.S_IMODE(facts.st_mode), facts.st_gid) for each, facts in found.items()}

    write(tmp_path / name)
    for each in tmp_path.rglob("*"):
        os.chown(each, -1, another_group())
        each.chmod(0o750 if each.is_dir() else 0o640)
    before, node = permissions(), (tmp_path / name).stat().st_ino
    write(tmp_path / name)
    assert (tmp_path / name).stat().st_ino != node
    assert permissions() == before


def test_a_group_that_cannot_be_kept_is_named_and_no_other_gains_access(write, tmp_path, monkeypatch):
    def refuse(*_):
        raise PermissionError

    (path := tmp_path / "out.csv").touch(0o640)
    os.chown(path, -1, another_group())
    monkeypatch.setattr(os, "chown", refuse)
    with pytest.warns(UserWarning, match=f"cannot keep the group {another_group()}"):
        write(path)
    assert stat.S_IMODE(path.stat().st_mode) == 0o600


def test_a_link_to_a_file_stays_a_link_and_a_long_name_is_written(write, tmp_path):
    (tmp_path / "latest.csv").symlink_to(name := "東" * 80 + ".csv")
    write(tmp_path / "latest.csv")
    assert (tmp_path / "latest.csv").is_symlink()
    assert len(pd.read_csv(tmp_path / name)) == 11 * 60


def test_an_impossible_path_gets_a_message(tmp_path):
    (tmp_path / "loop").symlink_to("loop")
    (tmp_path / "astray").symlink_to("absent/out.csv")
    for name, message in [("loop", "symbolic links"), ("astray", "does not exist"), ("x" * 300, "too long")]:
        with pytest.raises(InputError, match=message):
            check_output(tmp_path / name)


def test_a_block_that_ends_after_its_run_has_stopped_brings_no_draft_back(result, tmp_path, monkeypatch):
    stopped = contextlib.ExitStack()
    draft = stopped.enter_context(store.zarr_to_fill(result.forecasts.chunk(), ["loc"], tmp_path / "o.zarr"))

    def stop_midway(dims, where):
        stopped.__exit__(KeyboardInterrupt, KeyboardInterrupt(), None)
        return (slice(None),) * len(dims)

    monkeypatch.setattr(store, "region", stop_midway)
    loc = result.forecasts["loc"]
    with pytest.raises(FileNotFoundError):
        store.write_block(draft, {"loc": loc.dims}, {}, {"loc": loc.to_numpy()})
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "name", ["o.csv.xz", "o.ARROW", "o.grb2", "o.nc.gz", "o.parquet.gz", "o.tar.gz", "o.sqlite", "o.jaxpost"]
)
def test_a_suffix_of_a_format_that_is_not_written_is_refused(result, name, tmp_path):
    with pytest.raises(InputError, match="end the name with"):
        result.write(tmp_path / name)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("name", ["out", "out.txt", "out.2025-01-31", "out.csv.new", "t2m.nc.csv"])
def test_a_suffix_that_names_no_other_format_gets_csv(result, name, tmp_path):
    result.write(tmp_path / name)
    assert "q50" in pd.read_csv(tmp_path / name)


def test_models_and_reports_are_refused_under_the_suffix_of_another_format(tmp_path):
    for check, good, bad in [
        (check_model_output, ["m", "m.jaxpost", "m.v2"], ["m.nc", "m.csv", "m.pkl", "m.jaxpost.gz"]),
        (check_report_output, ["r", "r.HTML", "r.htm"], ["r.pdf", "r.csv", "r.html.gz"]),
    ]:
        for name in good:
            check(tmp_path / name)
        for name in bad:
            with pytest.raises(InputError, match="is not written as"):
                check(tmp_path / name)


@pytest.mark.parametrize("name", FILES + STORES)
def test_no_output_holds_the_name_of_its_draft(write, name, tmp_path):
    write(tmp_path / name)
    assert not any(b".part" in content for content in contents(tmp_path).values() if content)


@given(
    minutes=st.lists(st.sampled_from([0, 1, 720, 1440, 200 * 1440]), min_size=1, max_size=4),
    kind=st.sampled_from(["plain", "zoned", "category", "duration"]),
)
def test_a_column_of_times_has_one_format_however_long_the_table(tmp_path_factory, minutes, kind):
    """pandas writes 100,000 cells at a time, so here 100 rows."""
    spans = pd.Series(pd.to_timedelta([0] * 100 + minutes + [np.nan], unit="min"))
    times = pd.Timestamp("2024-01-01") + spans
    column = {
        "plain": times,
        "zoned": times.dt.tz_localize("Europe/Berlin"),
        "category": times.astype("category"),
        "duration": spans,
    }[kind]
    path = tmp_path_factory.getbasetemp() / "times.csv.gz"
    write_table(pd.concat([column.rename("time"), pd.DataFrame(0, spans.index, range(999))], axis=1), path)
    texts = pd.Series(
        [line.split(",")[0] for line in gzip.decompress(path.read_bytes()).decode().split("\n")]
    )
    texts = texts[1:-1]
    assert texts[:-1].str.replace(r"\d+", "0", regex=True).nunique() == 1
    read = pd.to_timedelta(texts) if kind == "duration" else pd.to_datetime(texts)
    assert read.tolist() == column.tolist()


def test_a_name_that_a_format_cannot_hold_is_named(tmp_path):
    with pytest.raises(InputError, match="cannot be named 'm/s'"):
        store.write_whole(xr.Dataset({"m/s": 1}), {}, tmp_path / "out.zarr")
