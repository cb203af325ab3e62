"""From rows and the roles of their columns to checked `Cases`, with a series for each lead and group."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxpost._io import limits, row_labels
from jaxpost._io.columns import Columns
from jaxpost._io.method import Method
from jaxpost._io.moments import moments
from jaxpost._io.predictors import read_predictors, warn_of_leaks
from jaxpost._io.row_labels import RowLabels
from jaxpost._io.source import InputError, Rows
from jaxpost._io.values import numbers
from jaxpost._runtime.threads import map_threads
from jaxpost.calibration import Cases
from jaxpost.distributions import Distribution, Ensemble, Normal


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Archive:
    """Each array has one entry for each row of the table."""

    table: Rows
    columns: Columns
    labels: RowLabels
    obs: np.ndarray
    raw: Distribution
    transformed_obs: np.ndarray
    members: np.ndarray | None
    """Like all below, after any transform."""
    mean: np.ndarray
    spread: np.ndarray | None
    predictors: dict[str, np.ndarray]
    other_members: dict[str, np.ndarray]
    """Those of each other weather model. Their mean and standard deviation are among the predictors."""
    rooted: tuple[str, ...]
    """The predictors and other weather models that took the transform."""
    misdated: np.ndarray
    """The rows that are dated years away from the rest."""

    @functools.cached_property
    def slot(self) -> np.ndarray:
        """Each row's position within its series."""
        return pd.Series(self.labels.series).groupby(self.labels.series).cumcount().to_numpy()

    @property
    def complete(self) -> np.ndarray:
        return ~np.isnan(self.transformed_obs + self.mean + (0 if self.spread is None else self.spread))

    def as_cases(self, with_members: bool, verified: np.ndarray | bool = True) -> Cases:
        """The rows as (series, slots), padded with missing values. Only `verified` rows keep their obs."""
        labels, shape = self.labels, (self.labels.series.max() + 1, self.slot.max() + 1)
        members = self.members if with_members else None
        limits.SLOTS.check(self.table.source, shape[0] * shape[1])
        limits.VALUES.check(
            self.table.source,
            shape[0] * shape[1] * (len(self.predictors) + (0 if members is None else members.shape[1])),
        )

        def lay_out(values: Any, filler: Any = np.nan) -> Any:
            if values is None:
                return None
            padded = np.full(shape + values.shape[1:], filler, values.dtype)
            padded[labels.series, self.slot] = values
            return padded

        lead = np.empty(shape[0], labels.lead.dtype)
        lead[labels.series] = labels.lead
        return Cases(
            obs=lay_out(np.where(verified, self.transformed_obs, np.nan)),
            mean=lay_out(self.mean),
            spread=lay_out(self.spread),
            members=lay_out(members),
            predictors={name: lay_out(values) for name, values in self.predictors.items()},
            time=lay_out(labels.time, "NaT"),
            lead=lead,
            station=lay_out(labels.station, 0),
        )


def _warn_of_units(table: Rows, errors: np.ndarray) -> None:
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


def _forecast_values(table: Rows, columns: Columns, method: Method) -> np.ndarray:
    """(rows, columns)"""
    if columns.mean is not None and method.transform != "none":
        raise InputError("--transform applies to each member, so it needs --members, not --mean and --sd.")
    limits.VALUES.check(table.source, len(table) * len(columns.forecasts))
    values = [numbers(table, column, columns.missing) for column in columns.forecasts]
    for column, each in zip(columns.members or columns.forecasts[:1], values, strict=False):
        method.check_forecasts(table, column, each)
    if columns.mean is not None:
        table.refuse(columns.sd, values[1] < 0, "is negative, so it is not a standard deviation.")
    stacked = np.empty((len(values), len(table)))
    map_threads(lambda pair: np.copyto(*pair), list(zip(stacked, values, strict=True)))
    return stacked.T


def read_archive(
    table: Rows, columns: Columns, method: Method, time_is_guessed: bool = False, rooted: Sequence[str] = ()
) -> Archive:
    """`columns` hold the table's own names. The predictors that are `rooted` take the transform."""
    labels, columns = row_labels.read_labels(table, columns)
    if columns.member_id is None:
        row_labels.refuse_repeated_times(table, columns, row_labels.case_keys(labels))
    obs = np.full(len(table), np.nan) if columns.obs is None else numbers(table, columns.obs, columns.missing)
    method.check_obs(table, columns.obs, obs)
    values: Any = _forecast_values(table, columns, method)
    if columns.member_id is None:
        predictors, others = read_predictors(table, columns, method, rooted, lambda column: column[:, None])
    else:
        rows = row_labels.member_rows(table, columns, labels)
        obs, values = rows.shared_obs(table, columns, obs), rows.side_by_side(values[:, 0])
        predictors, others = read_predictors(table, columns, method, rooted, rows.side_by_side)
        first = rows.first
        table, labels = table.take(first), labels.take(first)
    if time_is_guessed:
        row_labels.refuse_issue_times(table, columns, labels, obs)

    raw: Distribution
    if columns.mean is not None:
        members, (mean, spread), raw = None, values.T, Normal(*values.T)
    else:
        members, raw = method.transformed(values), Ensemble(values)
        mean, spread = moments(members) if columns.has_spread else (members[:, 0], None)
    _warn_of_units(table, method.transformed(obs) - mean)
    warn_of_leaks(table, obs, mean if method.transform == "none" else mean**2, predictors, rooted)
    return Archive(
        table=table,
        columns=columns,
        labels=labels,
        obs=obs,
        raw=raw,
        transformed_obs=method.transformed(obs),
        members=members,
        mean=mean,
        spread=spread,
        predictors=predictors,
        other_members=others,
        rooted=tuple(rooted),
        misdated=np.zeros(len(obs), bool),
    )
