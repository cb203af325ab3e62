"""From rows and the roles of their columns to checked `Cases`, with a series for each lead and group."""

import dataclasses
import functools
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxpost._io import doubts, limits, row_labels
from jaxpost._io.bounds import Bounds
from jaxpost._io.columns import Columns, as_tuple
from jaxpost._io.method import Method
from jaxpost._io.moments import moments
from jaxpost._io.predictors import read_predictors, warn_of_leaks
from jaxpost._io.row_labels import RowLabels
from jaxpost._io.source import InputError, Rows
from jaxpost._io.values import numbers
from jaxpost._runtime.threads import map_threads
from jaxpost.calibration import Cases
from jaxpost.distributions import Censored, Distribution, Ensemble, Normal


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Archive:
    """Each array has one entry for each row of the table."""

    table: Rows
    columns: Columns
    labels: RowLabels
    obs: np.ndarray
    raw: Distribution
    transformed_obs: np.ndarray
    """The obs to train on, which are NaN in a row that is `misdated`."""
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

    def as_cases(self, with_members: bool) -> Cases:
        """The rows as (series, slots), padded with missing values."""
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

        # A misdated row becomes padding, as a scheme plans its seasons and its refits from the first time.
        time = (
            np.where(self.misdated, np.datetime64("NaT"), labels.time) if self.misdated.any() else labels.time
        )
        lead = np.zeros(shape[0], labels.lead.dtype)
        lead[labels.series] = labels.lead
        return Cases(
            obs=lay_out(self.transformed_obs),
            mean=lay_out(self.mean),
            spread=lay_out(self.spread),
            members=lay_out(members),
            predictors={name: lay_out(values) for name, values in self.predictors.items()},
            time=lay_out(time, "NaT"),
            lead=lead,
            station=lay_out(labels.station, 0),
        )


def raw_normal(mean: Any, sd: Any, method: Method) -> Distribution:
    """The raw forecast that a mean and a standard deviation stand for."""
    if not method.is_censored:
        return Normal(mean, sd)
    ends: Any = (np.broadcast_to(end, mean.shape) for end in (method.lower, method.upper))
    return Censored(Normal(mean, sd), *ends)


def _quantity(columns: Columns) -> list[Hashable]:
    """The columns that hold values of the quantity that is forecast."""
    return [*as_tuple(columns.obs), *(columns.members or columns.forecasts[:1])]


def _forecast_values(table: Rows, columns: Columns, method: Method, bounds: Bounds) -> np.ndarray:
    """(rows, columns)"""
    if columns.mean is not None and method.transform != "none":
        raise InputError("--transform applies to each member, so it needs --members, not --mean and --sd.")
    limits.VALUES.check(table.source, len(table) * len(columns.forecasts))
    values = [numbers(table, column, columns.missing, _quantity(columns)) for column in columns.forecasts]
    for position, column in enumerate(columns.members or columns.forecasts[:1]):
        values[position] = bounds.forecasts(column, values[position])
    if columns.mean is not None:
        table.refuse(columns.sd, values[1] < 0, "is negative, so it is not a standard deviation.")
    stacked = np.empty((len(values), len(table)))
    map_threads(lambda pair: np.copyto(*pair), list(zip(stacked, values, strict=True)))
    return stacked.T


def read_archive(
    table: Rows,
    columns: Columns,
    method: Method,
    time_is_guessed: bool = False,
    rooted: Sequence[str] = (),
    are_amounts: bool = True,
) -> Archive:
    """`columns` hold the table's own names. The predictors that are `rooted` take the transform.

    Forecasts that are not amounts, such as probabilities, are not checked against the obs.
    """
    labels, columns = row_labels.read_labels(table, columns)
    if columns.member_id is None:
        row_labels.refuse_repeated_times(table, columns, row_labels.case_keys(labels))
    bounds, obs = Bounds(table, method), np.full(len(table), np.nan)
    if columns.obs is not None:
        obs = bounds.obs(columns.obs, numbers(table, columns.obs, columns.missing, _quantity(columns)))
    values: Any = _forecast_values(table, columns, method, bounds)
    if columns.member_id is None:
        predictors, others = read_predictors(table, columns, bounds, rooted, lambda column: column[:, None])
    else:
        rows = row_labels.member_rows(table, columns, labels)
        obs, values = rows.shared_obs(table, columns, obs), rows.side_by_side(values[:, 0])
        predictors, others = read_predictors(table, columns, bounds, rooted, rows.side_by_side)
        first = rows.first
        table, labels = table.take(first), labels.take(first)
    bounds.give_notes()
    if time_is_guessed:
        row_labels.refuse_issue_times(table, columns, labels, obs)

    raw: Distribution
    if columns.mean is not None:
        members, (mean, spread), raw = None, values.T, raw_normal(values[:, 0], values[:, 1], method)
    else:
        members, raw = method.transformed(values), Ensemble(method.censored(values))
        mean, spread = moments(members) if columns.has_spread else (members[:, 0], None)
    forecast = mean if method.transform == "none" else mean**2
    if are_amounts:
        doubts.warn_of_units(table, obs, method.censored(forecast))
        doubts.warn_of_directions(table, columns, forecast)
    warn_of_leaks(table, obs, forecast, predictors, rooted)
    misdated = doubts.misdated_rows(table, labels)
    return Archive(
        table=table,
        columns=columns,
        labels=labels,
        obs=obs,
        raw=raw,
        transformed_obs=method.transformed(np.where(misdated, np.nan, obs) if misdated.any() else obs),
        members=members,
        mean=mean,
        spread=spread,
        predictors=predictors,
        other_members=others,
        rooted=tuple(rooted),
        misdated=misdated,
    )
