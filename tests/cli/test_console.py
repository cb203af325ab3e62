"""What the command does when stdout or stderr cannot take its text."""

import contextlib
import io
import os
import subprocess
import sys

import pandas as pd
import pytest

from jaxpost.cli._console import guarded_console
from tests.labelled.tables import station_table


def closed_pipe():
    reading, writing = os.pipe()
    os.close(reading)
    return open(writing, "w")


@pytest.mark.parametrize("length", [10, 100_000])
def test_a_stdout_that_fails_gives_one_message_and_code_2(length, capsys):
    with closed_pipe() as pipe, contextlib.redirect_stdout(pipe):  # closing it flushes, as Python's exit does
        with pytest.raises(SystemExit, match="2"), guarded_console(), guarded_console():
            print("x" * length)
        pipe.write("more")
    assert capsys.readouterr().err == "error: stdout: cannot be written: Broken pipe.\n"


def test_the_work_goes_on_without_stderr(capsys):
    with closed_pipe() as pipe:
        for stderr in (pipe, None):
            with contextlib.redirect_stderr(stderr), guarded_console():
                print("a note", file=sys.stderr, flush=True)
                print("the result")
    assert capsys.readouterr().out == "the result\n" * 2


def test_a_name_that_the_console_cannot_show_is_escaped():
    console = io.TextIOWrapper(io.BytesIO(), "cp1252")
    with contextlib.redirect_stdout(console), guarded_console():
        print("Łódź", end="")
    assert console.buffer.getvalue() == b"\\u0141\xf3d\\u017a"


def test_forecasts_on_stdout_follow_the_log_and_the_summary_goes_to_stderr(tmp_path):
    station_table().to_csv(tmp_path / "in.csv", index=False)
    (tmp_path / "log").write_text("earlier\n")
    options = ["--lead", "24h", "--scheme", "sliding", "--output", "/dev/fd/1"]
    with (tmp_path / "log").open("a") as log:
        done = subprocess.run(
            [sys.executable, "-m", "jaxpost", "hindcast", tmp_path / "in.csv", *options],
            env={**os.environ, "XDG_CACHE_HOME": str(tmp_path)},
            stdout=log,
            stderr=subprocess.PIPE,
            check=True,
        )
    assert (tmp_path / "log").read_text().startswith("earlier\ndate,")
    assert pd.read_csv(tmp_path / "log", skiprows=1)["scheme"].tolist() == ["sliding"] * 140
    assert b"CRPS" in done.stderr
