"""The pinned commands. They run in this process, so that they share what is compiled."""

import contextlib
import gc
import io
import logging
import os
import shlex
import signal
import sys
from unittest import mock

import jax
import pandas as pd
import xarray as xr

from jaxpost.cli import main
from tests.released import inputs
from tests.released.pins import columns_of

_TABLE = "--obs obs --time date --members m* --lead lead_h"
_MOMENTS = "--obs obs --time date --mean average --sd deviation --lead 24h --by station"
_GRID = "--obs obs --time time --members t2m"
_FROM, _UNTIL = f"--from {inputs.UNTIL}", f"--until {inputs.UNTIL}"
_RAIN = f"{_TABLE} --pool station --family censored_logistic --transform sqrt"

SEQUENCES = {
    "table": [
        f"hindcast table.csv {_TABLE} --by station {_FROM} --threshold 0 --output hindcast.csv",
        f"hindcast table.csv {_TABLE} --by station {_FROM} --json",
        "verify hindcast.csv",
        "verify hindcast.csv --level 0.5 --json",
        f"verify table.csv {_TABLE} --by station",
        f"verify table.csv {_TABLE} --by station {_FROM} --json",
        f"fit table.csv {_TABLE} --by station {_UNTIL} --output model",
        "predict model table_new.csv --ensemble 3 --threshold 0 --updated-model updated --output new.csv",
        "predict updated table_later.csv --quantile 0.025 --output later.csv",
    ],
    "moments": [
        f"hindcast moments.csv {_MOMENTS} --scheme sliding {_FROM} --level 0.8 --output hindcast.csv",
        f"verify moments.csv {_MOMENTS} --json",
        f"fit moments.csv {_MOMENTS} --scheme sliding {_UNTIL} --output model",
        "predict model moments_new.csv --output new.csv",
    ],
    "rain": [
        f"hindcast rain.csv {_RAIN} --scheme adaptive {_FROM} --threshold 1 --output hindcast.csv",
        "verify hindcast.csv --json",
    ],
    "grid": [
        f"hindcast grid.nc {_GRID} --scheme sliding --scheme adaptive {_FROM} --output hindcast.nc",
        "verify hindcast.nc --json",
        f"verify grid.nc {_GRID}",
        f"fit grid.nc {_GRID} {_UNTIL} --output model",
        "predict model grid_new.nc --ensemble 3 --threshold 0 --updated-model updated --output new.nc",
        "predict updated grid_later.nc --output later.nc",
    ],
}
"""The commands of a sequence run in order, in one folder."""

_INPUTS = {
    "table": inputs.table,
    "moments": inputs.moments,
    "rain": lambda: inputs.table("rain"),
    "grid": inputs.grid,
}


@contextlib.contextmanager
def _process_restored():
    """The command sets up its process for itself, which must not reach other tests."""
    log, on_termination, thresholds = (
        logging.getLogger("jaxpost"),
        signal.getsignal(signal.SIGTERM),
        gc.get_threshold(),
    )
    level = log.level
    with (
        mock.patch.multiple(log, handlers=[], propagate=log.propagate),
        # JAX has read its settings already, so this only stops the command from turning a cache on.
        mock.patch.dict(os.environ, JAX_COMPILATION_CACHE_DIR=""),
    ):
        try:
            yield
        finally:
            log.setLevel(level)
            signal.signal(signal.SIGTERM, on_termination)
            gc.set_threshold(*thresholds)


def _printed_by(command):
    with (
        _process_restored(),
        jax.enable_x64(False),
        mock.patch.object(sys, "argv", ["jaxpost", *shlex.split(command)]),
        contextlib.redirect_stdout(io.StringIO()) as printed,
    ):
        try:
            main()
        except SystemExit as stop:
            if stop.code:
                raise AssertionError(f"`jaxpost {command}` ended with code {stop.code}") from None
    return printed.getvalue()


def _write_inputs(name):
    data = _INPUTS[name]()
    later = inputs.without_obs(inputs.between(data, 10, 14))
    for stem, part in {name: data, f"{name}_new": inputs.between(data, 0, 9), f"{name}_later": later}.items():
        if isinstance(part, xr.Dataset):
            part.to_netcdf(f"{stem}.nc", engine="h5netcdf")
        else:
            part.to_csv(f"{stem}.csv", index=False)


def _written(file):
    if file.endswith(".csv"):
        return columns_of(file, pd.read_csv(file, dtype={"station": str}))
    return columns_of(file, xr.load_dataset(file, engine="h5netcdf", decode_timedelta=True))


def run(name, folder):
    """The lines that each command of a sequence prints, and the columns of the files that they write."""
    printed, columns = {}, {}
    with contextlib.chdir(folder):
        _write_inputs(name)
        for command in SEQUENCES[name]:
            printed[command] = _printed_by(command)
            if (output := command.partition("--output ")[2]).endswith((".csv", ".nc")):
                columns |= _written(output)
    return printed, columns
