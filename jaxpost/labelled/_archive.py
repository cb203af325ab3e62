"""From a table and the roles of its columns to checked arrays, one series for each lead and group."""

import collections
import dataclasses
import functools
import os
import warnings
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxpost.distributions import Distribution, Ensemble, Normal
from jaxpost.labelled import _times, _values
from jaxpost.labelled._csv import read_csv
from jaxpost.labelled._table import InputError, Table, listing

Data = pd.DataFrame | str | os.PathLike[str]


def as_tuple(values: Any) -> tuple[Any, ...]:
    if values is None:
        return ()
    return tuple(values) if pd.api.types.is_list_like(values) else (values,)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Columns:
    """What the user says about a table."""

    obs: Hashable
    time: Hashable
    lead: Any
    members: str | Sequence[Hashable] | None
    mean: Hashable | None
    sd: Hashable | None
    by: tuple[Hashable, ...]
    pool: tuple[Hashable, ...]
    missing: tuple[float | str, ...]
    date_order: str | None
    encoding: str | None

    def __post_init__(self) -> None:
        given = [value is not None for value in (self.members, self.mean, self.sd)]
        if given not in ([True, False, False], [False, True, True]):
            raise InputError(
                "Name the forecast's columns either with --members, or with both --mean and --sd."
            )
        if self.date_order not in (None, *_times.DATE_ORDERS):
            raise InputError(f"--date-order must be dmy or mdy; got {self.date_order!r}.")


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Archive:
    """Each array has one entry for each row of the table."""

    table: Table
    labels: pd.DataFrame
    """The table's own time, lead and group columns, in that order."""
    lead_column: Hashable | None
    time: np.ndarray
    lead: np.ndarray
    obs: np.ndarray
    mean: np.ndarray
    spread: np.ndarray
    raw: Distribution
    series: np.ndarray
    """Rows that are fitted together have the same number here."""

    @functools.cached_property
    def slot(self) -> np.ndarray:
        return pd.Series(self.series).groupby(self.series).cumcount().to_numpy()

    def by_series(self, values: np.ndarray) -> np.ndarray:
        """Lay rows out as (series, slots), padded with missing values."""
        shape = self.series.max() + 1, self.slot.max() + 1
        padded = np.full(shape, "NaT" if values.dtype.kind in "mM" else np.nan, values.dtype)
        padded[self.series, self.slot] = values
        return padded


def open_table(data: Data, columns: Columns) -> Table:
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


def _lead(table: Table, lead: Any) -> tuple[Hashable | None, np.ndarray]:
    fixed = _times.duration(lead)
    if fixed is not None:
        return None, np.full(len(table.frame), fixed)
    column = table.find(lead)
    if column is None:
        table.fail(
            f"--lead is {str(lead)!r}, which is neither a duration such as 24h or 2d, nor a column. "
            f"The columns are {listing(table.frame.columns)}."
        )
    return column, _times.leads(table, column)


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


def read_archive(data: Data, columns: Columns) -> Archive:
    table = open_table(data, columns)
    obs_column, time_column = table.column(columns.obs, "--obs"), table.column(columns.time, "--time")
    if columns.members is None:
        forecast_columns = [table.column(columns.mean, "--mean"), table.column(columns.sd, "--sd")]
    else:
        forecast_columns = table.columns(columns.members, "--members")
        if len(forecast_columns) < 2:
            table.fail(f"--members selects only {listing(forecast_columns)}. A spread needs at least two.")
    lead_column, lead = _lead(table, columns.lead)
    by = [column for column in table.columns(columns.by, "--by") if column != lead_column]
    pool = table.columns(columns.pool, "--pool")
    label_columns = [time_column, *as_tuple(lead_column), *by, *pool]
    column, roles = collections.Counter([obs_column, *forecast_columns, *label_columns]).most_common(1)[0]
    if roles > 1:
        table.fail(f"column {column!r} is given two roles. Name each column once, or narrow --members.")

    time = _times.times(table, time_column, columns.date_order)
    groups = {column: _values.names(table, column) for column in (*by, *pool)}
    series = _numbered(lead, *(groups[column] for column in by))
    _refuse_repeats(table, time_column, [series, time, *(groups[column] for column in pool)])

    obs = _values.numbers(table, obs_column, columns.missing)
    values = np.stack([_values.numbers(table, column, columns.missing) for column in forecast_columns], -1)
    raw: Distribution
    if columns.members is None:
        mean, spread = values.T
        table.refuse(forecast_columns[1], spread < 0, "is negative, so it is not a standard deviation.")
        raw = Normal(mean, spread)
    else:
        (mean, spread), raw = moments(values), Ensemble(values)  # type: ignore[arg-type]
    _warn_of_units(table, obs - mean)
    labels = pd.DataFrame({column: groups.get(column, table.frame[column]).array for column in label_columns})
    return Archive(
        table=table,
        labels=labels,
        lead_column=lead_column,
        time=time,
        lead=lead,
        obs=obs,
        mean=mean,
        spread=spread,
        raw=raw,
        series=series,
    )
