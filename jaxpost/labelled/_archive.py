"""From a table and the roles of its columns to checked arrays, one series for each lead and group."""

import contextlib
import dataclasses
import functools
import os
import warnings
from collections.abc import Hashable, Iterator
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxpost._numerics.compilation import QUICK_OPTIONS, QUICKEST_OPTIONS, compiling_with
from jaxpost.distributions import Distribution, Ensemble, Normal
from jaxpost.emos._operation import Series
from jaxpost.emos._standardise import Window
from jaxpost.labelled import _times, _values
from jaxpost.labelled._columns import Columns
from jaxpost.labelled._csv import read_csv
from jaxpost.labelled._method import Method
from jaxpost.labelled._table import InputError, Table

Data = pd.DataFrame | str | os.PathLike[str]


@contextlib.contextmanager
def computing(rows: int) -> Iterator[None]:
    """In float64, and optimised only as far as this many rows repay."""
    options = QUICKEST_OPTIONS if rows < 2000 else QUICK_OPTIONS if rows < 500_000 else None
    with jax.enable_x64(True), compiling_with(options):
        yield


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Archive:
    """Each array has one entry for each row of the table."""

    table: Table
    columns: Columns
    labels: pd.DataFrame
    """The table's own time, lead and group columns, in that order."""
    time: np.ndarray
    lead: np.ndarray
    obs: np.ndarray
    raw: Distribution
    transformed_obs: np.ndarray
    mean: np.ndarray
    """Like `spread`, of the transformed members."""
    spread: np.ndarray
    series: np.ndarray
    """Rows that are fitted together have the same number here."""
    station: np.ndarray
    """Numbers the groups that are pooled."""

    @functools.cached_property
    def slot(self) -> np.ndarray:
        return pd.Series(self.series).groupby(self.series).cumcount().to_numpy()

    @property
    def complete(self) -> np.ndarray:
        return ~np.isnan(self.obs + self.mean + self.spread)

    def as_series(self, verified: np.ndarray | bool = True) -> Series:
        """The rows as (series, slots), padded with missing values. Only `verified` rows keep their obs."""
        shape = self.series.max() + 1, self.slot.max() + 1

        def lay_out(values: np.ndarray, filler: Any) -> np.ndarray:
            padded = np.full(shape, filler, values.dtype)
            padded[self.series, self.slot] = values
            return padded

        columns = (
            np.where(verified, self.transformed_obs, np.nan),
            self.mean,
            self.spread,
            np.ones_like(self.obs),
        )
        window = Window(*(lay_out(values, np.nan) for values in columns))
        return Series(
            window, lay_out(self.time, "NaT"), lay_out(self.station, 0), lay_out(self.lead, "NaT")[:, 0]
        )


def _open(data: Data, columns: Columns) -> Table:
    text = [columns.time, *columns.by, *columns.pool]
    if isinstance(data, str | os.PathLike):
        table = read_csv(data, [columns.obs, *text], text, columns.encoding)
    elif isinstance(data, pd.DataFrame):
        levels = [name for name in data.index.names if name is not None and name not in data.columns]
        table = Table(data.reset_index(levels).set_axis(data.index) if levels else data, "DataFrame")
    else:
        raise TypeError(
            f"data must be a pandas DataFrame or the path of a CSV file; got {type(data).__name__}"
        )
    if table.frame.empty:
        table.fail("there are no rows.")
    return table


def moments(members: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and standard deviation of the members that are present. The latter needs two."""
    present = ~np.isnan(members)
    count = present.sum(-1)
    anchor = np.fmax.reduce(members, -1)  # so that equal members have a spread of exactly 0
    shifted = members - anchor[:, None]
    mean = shifted.sum(-1, where=present) / np.where(count > 0, count, np.nan)
    squares = ((shifted - mean[:, None]) ** 2).sum(-1, where=present)
    return anchor + mean, np.sqrt(squares / np.where(count > 1, count - 1, np.nan))


def _numbered(*keys: Any) -> np.ndarray:
    frame = pd.DataFrame({index: np.asarray(key) for index, key in enumerate(keys)})
    return frame.groupby(list(frame.columns), sort=False).ngroup().to_numpy()


def _refuse_repeats(table: Table, time_column: Hashable, keys: list[Any]) -> None:
    case = _numbered(*keys)
    repeated = pd.Series(case).duplicated().to_numpy()
    if repeated.any():
        first = table.frame.index[case == case[repeated][0]][0]
        problem = (
            f"is also the time of row {first}. If these are different stations, name that column with --by "
            "to fit each alone, or with --pool to fit them together. If they are different lead times, name "
            "that column with --lead. Otherwise remove the repeat."
        )
        table.refuse(time_column, repeated, problem)


def _warn_of_units(table: Table, errors: np.ndarray) -> None:
    apart = (np.abs(errors) > 230) & (np.abs(errors) < 320)
    # Quantities such as pressure in Pa have errors of this size too, but then not only of this size.
    if apart.any() and ((np.abs(errors) > 60) & ~apart).sum() <= apart.sum() / 100:
        message = (
            f"{table.source}: in {apart.sum()} rows, from row {table.frame.index[apart][0]}, the obs and "
            "the forecast are about 273 apart. If one is in Celsius and the other in kelvin, convert it."
        )
        warnings.warn(message, UserWarning, stacklevel=4)


def _forecasts(table: Table, columns: Columns, method: Method) -> tuple[Distribution, np.ndarray, np.ndarray]:
    """The raw forecast, and the mean and spread to regress on."""
    values: Any = np.stack(
        [_values.numbers(table, column, columns.missing) for column in columns.forecasts], -1
    )
    if columns.members is not None:
        for column, member in zip(columns.members, values.T, strict=True):
            method.check_forecasts(table, column, member)
        return Ensemble(values), *moments(method.transformed(values))
    if method.transform != "none":
        raise InputError("--transform applies to each member, so it needs --members, not --mean and --sd.")
    mean, spread = values.T
    method.check_forecasts(table, columns.mean, mean)
    table.refuse(columns.sd, spread < 0, "is negative, so it is not a standard deviation.")
    return Normal(mean, spread), mean, spread


def read_archive(data: Data, columns: Columns, method: Method, needs_obs: bool = True) -> Archive:
    table = _open(data, columns)
    columns, count = columns.resolved(table, needs_obs), len(table.frame)
    lead = np.full(count, columns.lead) if columns.lead_column is None else _times.leads(table, columns.lead)
    time, date_order = _times.times(table, columns.time, columns.date_order)
    groups = {column: _values.names(table, column) for column in (*columns.by, *columns.pool)}
    series = _numbered(lead, *(groups[column] for column in columns.by))
    station = _numbered(np.zeros(count), *(groups[column] for column in columns.pool))
    _refuse_repeats(table, columns.time, [series, time, station])

    obs = (
        np.full(count, np.nan)
        if columns.obs is None
        else _values.numbers(table, columns.obs, columns.missing)
    )
    method.check_obs(table, columns.obs, obs)
    raw, mean, spread = _forecasts(table, columns, method)
    _warn_of_units(table, method.transformed(obs) - mean)
    return Archive(
        table=table,
        columns=dataclasses.replace(columns, date_order=date_order),
        labels=pd.DataFrame(
            {column: groups.get(column, table.frame[column]).array for column in columns.labels}
        ),
        time=time,
        lead=lead,
        obs=obs,
        raw=raw,
        transformed_obs=method.transformed(obs),
        mean=mean,
        spread=spread,
        series=series,
        station=station,
    )
