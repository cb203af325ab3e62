"""Cut runs of rows, with their seasons and links, out of a calendar's flat rows."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpost._runtime import chunks
from jaxpost.calibration._calendar import DAY, Calendar
from jaxpost.calibration._running import Links
from jaxpost.emos._standardise import Window

_YEAR = 365.2425 * DAY  # the mean Gregorian year, so a date keeps its season to within a day or so


class Stretch(NamedTuple):
    """A run of rows (n,) of one series. Padding has a weight of 0."""

    window: Window
    season: Array
    """The share of the year that has passed."""
    links: Any
    """The `Links` between rows that are in time order, or None for rows that have no times."""
    lead: Any
    """In days."""


class Timeline(NamedTuple):
    """Flat, in the calendar's order. Times are minutes since its first."""

    rows: Window
    season: Any
    minute: Any
    station: Any
    previous: Any
    known: Any


class Cut(NamedTuple):
    """Which slices (batch, ranges) of the rows to take, and the end of training and the lead, in minutes."""

    starts: Any
    counts: Any
    end_of_training: Any
    lead: Any


def width_for(counts: np.ndarray, least: int) -> int:
    """Coarse, as each new width compiles for seconds: the next multiple of `least`, or an eighth more."""
    return chunks.round_up(least * max(-(-int(counts.sum(-1).max(initial=0)) // least), 1))


def timeline(calendar: Calendar, rows: Window, station: np.ndarray | None) -> Timeline:
    """`station` numbers the stations within each series from 0, in the calendar's order."""
    minute, series = calendar.minutes_and_series()
    station = np.zeros_like(series) if station is None else station
    group = series * (station.max() + 1) + station
    by_station = np.argsort(group, kind="stable")
    span = minute.max() + 2
    keys = (group * span + minute)[by_station]

    def link(index: np.ndarray) -> np.ndarray:
        result = np.empty(len(keys), np.int32)
        same = (index >= 0) & (group[by_station[index]] == group[by_station])
        result[by_station] = np.where(same, by_station[index], -1)
        return result

    issue = group * span + np.maximum(minute - calendar.lead[series], -1)
    line = Timeline(
        rows,
        ((minute + calendar.first) % _YEAR / _YEAR).astype(rows.obs.dtype),
        minute.astype(np.int32),
        station.astype(np.int32),
        previous=link(np.arange(len(keys)) - 1),
        known=link(np.searchsorted(keys, issue[by_station], "right") - 1),
    )
    return chunks.padded(line)


def joined_slices(starts: Array, counts: Array, width: int) -> tuple[Array, Array]:
    """The rows (width, batch) of the slices (batch, ranges) one after another, and which slots they fill."""
    slot = jnp.arange(width, dtype=jnp.int32)[:, None]
    index, filled = starts[:, 0] + slot, counts[:, 0]
    for k in range(1, starts.shape[1]):
        index, filled = jnp.where(slot >= filled, starts[:, k] + slot - filled, index), filled + counts[:, k]
    return index, slot < filled


def cut(line: Timeline, where: Cut, width: int) -> Stretch:
    """Stretches (batch, width). The links to other rows hold only for a single slice."""
    index, inside = (each.T for each in joined_slices(where.starts, where.counts, width))
    start, dtype = where.starts[:, :1], line.season.dtype

    def take(values: Array, otherwise: float) -> Array:
        mask = jnp.expand_dims(inside, range(2, values.ndim + 1))
        return jnp.where(mask, values.take(index, 0, mode="clip"), otherwise)

    age = (where.end_of_training[:, None] - take(line.minute, 0)).astype(dtype) / DAY
    links = Links(
        jnp.where(inside, age, 0),
        take(line.station, 0),
        take(line.previous, -1) - start,
        take(line.known, -1) - start,
    )
    window = jax.tree.map(lambda values: take(values, 0), line.rows)
    return Stretch(window, take(line.season, 0), links, where.lead.astype(dtype) / DAY)
