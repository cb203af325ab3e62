"""From a table and the roles of its columns to checked arrays, one series for each lead and group."""

import contextlib
import dataclasses
import functools
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxpost._io import limits
from jaxpost._io import rows as _cases
from jaxpost._io.columns import Columns
from jaxpost._io.rows import RowLabels
from jaxpost._io.source import InputError, Table
from jaxpost._io.values import numbers
from jaxpost._runtime.compilation import QUICK_OPTIONS, QUICKEST_OPTIONS, compiling_with
from jaxpost._runtime.threads import map_threads
from jaxpost.distributions import Distribution, Ensemble, Normal
from jaxpost.emos._operation import Series
from jaxpost.emos._standardise import Window
from jaxpost.labelled._method import Method

_VALUES_IN_CACHE = 1 << 17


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
    cases: RowLabels
    obs: np.ndarray
    raw: Distribution
    transformed_obs: np.ndarray
    mean: np.ndarray
    """Like `spread`, of the transformed members."""
    spread: np.ndarray

    @functools.cached_property
    def slot(self) -> np.ndarray:
        return pd.Series(self.cases.series).groupby(self.cases.series).cumcount().to_numpy()

    @property
    def complete(self) -> np.ndarray:
        return ~np.isnan(self.obs + self.mean + self.spread)

    def as_series(self, verified: np.ndarray | bool = True) -> Series:
        """The rows as (series, slots), padded with missing values. Only `verified` rows keep their obs."""
        cases, shape = self.cases, (self.cases.series.max() + 1, self.slot.max() + 1)
        limits.SLOTS.check(self.table.source, shape[0] * shape[1])

        def lay_out(values: np.ndarray, filler: Any) -> np.ndarray:
            padded = np.full(shape, filler, values.dtype)
            padded[cases.series, self.slot] = values
            return padded

        obs = np.where(verified, self.transformed_obs, np.nan)
        columns = obs, self.mean, self.spread, np.ones_like(obs)
        window = Window(*(lay_out(values, np.nan) for values in columns))
        return Series(
            window, lay_out(cases.time, "NaT"), lay_out(cases.station, 0), lay_out(cases.lead, "NaT")[:, 0]
        )


def _moments(members: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    anchor = np.fmax.reduce(members)  # so that equal members have a spread of exactly 0
    shifted, absent = members - anchor, np.isnan(members)
    count = len(members) - absent.sum(0) if absent.any() else np.array(len(members))
    shifted[absent] = 0
    mean = shifted.sum(0) / np.where(count > 0, count, np.nan)
    shifted -= mean
    shifted[absent] = 0
    return anchor + mean, np.sqrt(
        np.einsum("mn,mn->n", shifted, shifted) / np.where(count > 1, count - 1, np.nan)
    )


def moments(members: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and standard deviation of the members (n, m) that are present. The latter needs two."""
    size, results = max(_VALUES_IN_CACHE // members.shape[1], 1), np.empty((2, len(members)))

    def fill(begin: int) -> None:
        results[:, begin : begin + size] = _moments(np.ascontiguousarray(members[begin : begin + size].T))

    map_threads(fill, list(range(0, len(members), size)))
    return results[0], results[1]


def _warn_of_units(table: Table, errors: np.ndarray) -> None:
    errors = np.abs(errors, out=errors)
    if not np.fmax.reduce(errors) > 230:
        return
    apart = (errors > 230) & (errors < 320)
    # Quantities such as pressure in Pa have errors of this size too, but then not only of this size.
    if ((errors > 60) & ~apart).sum() <= apart.sum() / 100:
        table.warn(
            apart,
            "the obs and the forecast are about 273 apart. If one is in Celsius and the other in kelvin, "
            "convert it.",
        )


def _forecast_values(table: Table, columns: Columns, method: Method) -> np.ndarray:
    """(rows, columns)"""
    if columns.members is None and method.transform != "none":
        raise InputError("--transform applies to each member, so it needs --members, not --mean and --sd.")
    limits.VALUES.check(table.source, len(table.frame) * len(columns.forecasts))
    values = [numbers(table, column, columns.missing) for column in columns.forecasts]
    for column, each in zip(columns.members or [columns.mean], values, strict=False):
        method.check_forecasts(table, column, each)
    if columns.members is None:
        table.refuse(columns.sd, values[1] < 0, "is negative, so it is not a standard deviation.")
    stacked = np.empty((len(values), len(table.frame)))
    map_threads(lambda pair: np.copyto(*pair), list(zip(stacked, values, strict=True)))
    return stacked.T


def read_archive(table: Table, columns: Columns, method: Method, time_is_guessed: bool = False) -> Archive:
    """`columns` hold the table's own names."""
    cases, columns = _cases.read_labels(table, columns)
    if columns.member_id is None:
        _cases.refuse_repeated_times(table, columns, _cases.case_keys(cases))
    obs = (
        np.full(len(cases.time), np.nan)
        if columns.obs is None
        else numbers(table, columns.obs, columns.missing)
    )
    method.check_obs(table, columns.obs, obs)
    values: Any = _forecast_values(table, columns, method)
    if columns.member_id is not None:
        first, obs, values = _cases.gather_members(table, columns, cases, obs, values[:, 0])
        table, cases = dataclasses.replace(table, frame=table.frame.iloc[first]), cases.take(first)
    if time_is_guessed:
        _cases.refuse_issue_times(table, columns, cases, obs)
    mean: Any
    spread: Any
    mean, spread = values.T if columns.members is None else moments(method.transformed(values))
    _warn_of_units(table, method.transformed(obs) - mean)
    return Archive(
        table=table,
        columns=columns,
        cases=cases,
        obs=obs,
        raw=Normal(mean, spread) if columns.members is None else Ensemble(values),
        transformed_obs=method.transformed(obs),
        mean=mean,
        spread=spread,
    )
