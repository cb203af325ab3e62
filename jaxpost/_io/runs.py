"""Tell apart the runs of different hours, as a weather model's errors depend on the time of day."""

import dataclasses
import logging
from collections.abc import Sequence

import numpy as np

from jaxpost._io.columns import Columns
from jaxpost._io.source import listing
from jaxpost._io.values import numbered

Runs = tuple[tuple[int, ...], ...]


def _issue_hours(time: np.ndarray, lead: np.ndarray) -> np.ndarray:
    """The nearest whole hour, counted from 1970."""
    return ((time - lead).astype("datetime64[m]").view(np.int64) + 30) // 60


def hours_of_day(time: np.ndarray, lead: np.ndarray) -> np.ndarray:
    return _issue_hours(time, lead) % 24


def _find(time: np.ndarray, lead: np.ndarray, groups: Sequence[np.ndarray], are_pooled: bool) -> Runs:
    issued = _issue_hours(time, lead)
    hours = np.flatnonzero(np.bincount(issued % 24)).tolist()
    if len(hours) == 1 or are_pooled:
        return (tuple(hours),)
    group = numbered(lead, *groups)
    if numbered(group, issued % 24).max() == group.max():
        return (tuple(hours),)  # the user's own columns tell them apart
    # Two hours in a row that never come on one day are one run, in local time with its summer time.
    span = np.ptp(issued) + 2  # so that the keys of two groups are never 1 apart
    keys = np.unique(group * span + (issued - issued.min()))
    has_run_an_hour_later = keys[:-1][np.diff(keys) == 1] % span + issued.min()
    followed = set((has_run_an_hour_later % 24).tolist())
    runs = [[hours[0]]]
    for hour in hours[1:]:
        if hour - 1 == runs[-1][-1] and hour - 1 not in followed:
            runs[-1].append(hour)
        else:
            runs.append([hour])
    if len(runs) > 1 and (hours[0], hours[-1]) == (0, 23) and 23 not in followed:
        runs[0] += runs.pop()
    return tuple(map(tuple, runs))


def with_runs(
    source: str, columns: Columns, time: np.ndarray, lead: np.ndarray, *groups: np.ndarray
) -> Columns:
    """Unless the columns have their `runs` already. `groups` number each row's labels."""
    if columns.runs is not None:
        return columns
    runs = _find(time, lead, groups, columns.pools_runs)
    if len(runs) > 1:
        note = "%s: the runs of %s UTC are fitted apart. To fit them together, give --pool run."
        logging.getLogger("jaxpost").info(note, source, listing((f"{run[0]:02}" for run in runs), 24))
    return dataclasses.replace(columns, runs=runs)


def run_numbers(runs: Runs | None, time: np.ndarray, lead: np.ndarray) -> list[np.ndarray]:
    """Each row's run, or the run nearest to its hour, in a list that is empty unless there are several."""
    if runs is None or len(runs) < 2:
        return []
    distances = [np.abs((np.arange(24)[:, None] - run + 12) % 24 - 12).min(1) for run in runs]
    return [np.argmin(distances, 0)[hours_of_day(time, lead)]]


def is_other_hour(runs: Runs | None, time: np.ndarray, lead: np.ndarray) -> np.ndarray:
    """The rows that were issued at none of the hours of the `runs`, if those are known."""
    if not runs:
        return np.zeros(len(time), bool)
    return ~np.isin(hours_of_day(time, lead), np.concatenate(runs))
