"""Cut runs of rows, with their seasons and links, out of a calendar's flat rows."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpost._runtime import chunks
from jaxpost.emos._calendar import Calendar
from jaxpost.emos._running import Links
from jaxpost.emos._schemes import DAY
from jaxpost.emos._seasonal import Stretch
from jaxpost.emos._standardise import Window

_YEAR = 365.2425 * DAY  # the mean Gregorian year, so a date keeps its season to within a day or so


class Timeline(NamedTuple):
    """Flat, in the calendar's order. Times are minutes since its first."""

    rows: Window
    season: Any
    minute: Any
    station: Any
    previous: Any
    known: Any


class Cut(NamedTuple):
    """Which rows (batch,) to take, and the end of training and the lead, in minutes."""

    start: Any
    count: Any
    end_of_training: Any
    lead: Any


def width_for(counts: np.ndarray, least: int) -> int:
    """Coarse, as each new width compiles for seconds: the next multiple of `least`, or an eighth more."""
    return chunks.round_up(least * max(-(-int(counts.max(initial=0)) // least), 1))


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


def cut(line: Timeline, where: Cut, width: int) -> Stretch:
    """Stretches (batch, width)."""
    slot, start = jnp.arange(width, dtype=jnp.int32), where.start[:, None]
    inside, dtype = slot < where.count[:, None], line.season.dtype

    def take(values: Array, otherwise: float) -> Array:
        return jnp.where(inside, values.take(start + slot, mode="clip"), otherwise)

    age = (where.end_of_training[:, None] - take(line.minute, 0)).astype(dtype) / DAY
    links = Links(
        jnp.where(inside, age, 0),
        take(line.station, 0),
        take(line.previous, -1) - start,
        take(line.known, -1) - start,
    )
    window = Window(*(take(values, 0) for values in line.rows))
    return Stretch(window, take(line.season, 0), links, where.lead.astype(dtype) / DAY)
