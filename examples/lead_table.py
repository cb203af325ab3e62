"""The archive that the examples on joint forecasts share: a file's, or a simulated one."""

import argparse
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
from csv_table import numbers, read_cells

import jaxpost as jp
from jaxpost.additive import cyclic

LAYOUT = "a CSV file with the date `init`, and obs_L, mean_ens_L and logsd_ens_L for each lead L, in order"
SEASON = cyclic("yday", 365.25)


class Archive(NamedTuple):
    labels: list[str]
    init: pd.DatetimeIndex
    obs: np.ndarray
    """(days, leads), as are the ensemble's mean and its log standard deviation."""
    mean: np.ndarray
    logsd: np.ndarray

    @property
    def data(self) -> dict[str, np.ndarray]:
        columns = {"yday": self.init.day_of_year.to_numpy(float)}
        for lead in range(len(self.labels)):
            columns |= {f"mean{lead}": self.mean[..., lead], f"logsd{lead}": self.logsd[..., lead]}
        return columns

    def slopes(self, covariate: str) -> list[list[jp.additive.Term]]:
        """For each lead, an intercept and a slope that both vary with the season."""
        return [[cyclic("yday", 365.25, by=f"{covariate}{lead}")] for lead in range(len(self.labels))]


def simulate(seed: int, leads: int, days: int) -> tuple[Archive, jp.synthetic.Leads]:
    run = jp.synthetic.leads(jax.random.key(seed), leads, days)
    arrays = map(np.asarray, (run.obs, run.mean, np.log(run.spread)))
    return Archive([f"{6 * lead + 6}" for lead in range(leads)], pd.DatetimeIndex(run.time), *arrays), run


def read(path: Path, parser: argparse.ArgumentParser) -> Archive:
    try:
        table = read_cells(path, "init")
        labels = [name.removeprefix("obs_") for name in table if name.startswith("obs_")]
        labels = sorted(labels, key=int) if all(map(str.isdecimal, labels)) else labels
        if len(labels) < 2:
            raise ValueError("there must be two leads or more")
        arrays = [
            np.column_stack([numbers(table, f"{prefix}_{label}") for label in labels])
            for prefix in ("obs", "mean_ens", "logsd_ens")
        ]
        init = pd.DatetimeIndex(pd.to_datetime(table["init"], format="ISO8601", errors="coerce"))
        if init.hasnans:
            raise ValueError(f"row {table.index[init.isna()][0] + 1} needs a date such as 2015-01-31")
        if init.year.nunique() < 2:
            raise ValueError("the dates must span two years or more")
    except (OSError, KeyError, ValueError) as error:
        parser.error(f"{path}: {error}. It must be {LAYOUT}.")
    return Archive(labels, init, *arrays)
