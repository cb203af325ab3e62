"""One step of a hindcast in two halves: train up to a time, and later forecast new rows.

It runs on the host. Series are (series, t), and `lead` is (series,).
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array, lax

from jaxpost._runtime import chunks
from jaxpost._runtime.devices import sharded
from jaxpost.distributions._families import Family
from jaxpost.emos import _seasonal
from jaxpost.emos._calendar import Calendar, lead_in_minutes, time_in_minutes
from jaxpost.emos._estimate import Estimate
from jaxpost.emos._hindcast import Hindcast, forecast_rows
from jaxpost.emos._model import Model
from jaxpost.emos._regularized import fit_regularized
from jaxpost.emos._schemes import Adaptive, Regularized, Scheme, Seasonal
from jaxpost.emos._seasonal import Stretch, Trained
from jaxpost.emos._standardise import Window
from jaxpost.emos._stretches import Cut, Timeline, cut, timeline, width_for
from jaxpost.emos._windows import fit_windows

_NO_TIME = np.datetime64("NaT", "m")


class Series(NamedTuple):
    rows: Window
    time: np.ndarray
    station: np.ndarray
    """Numbers the pooled stations from 0."""
    lead: np.ndarray


def _ordered(series: Series, start: Any = None) -> tuple[Calendar, Window, np.ndarray]:
    calendar = Calendar(series.time.shape, series.time, series.lead, start)
    *rows, station = (values.ravel()[calendar.order] for values in (*series.rows, series.station))
    return calendar, Window(*rows), station


def _spacing(time: np.ndarray) -> np.timedelta64:
    """The usual step from one valid time to the next."""
    steps, counts = np.unique(np.diff(np.unique(time[~np.isnat(time)])), return_counts=True)
    return steps[counts.argmax()] if len(steps) else np.timedelta64(1, "m")


def _cuts(calendar: Calendar, starts: np.ndarray, counts: np.ndarray, until: np.datetime64) -> Cut:
    end = np.full(len(starts), time_in_minutes("until", until) - calendar.first)
    return Cut(*(values.astype(np.int32) for values in (starts, counts, end, calendar.lead)))


def _cut_chunk(settings: Any, chunk: tuple[Cut, Any], line: Timeline) -> tuple[Stretch, Any]:
    return cut(line, chunk[0], settings[-1]), chunk[1]


def _train_chunk(settings: tuple[Model, Seasonal, int, int], chunk: tuple[Stretch, None]) -> Trained:
    model, scheme, stations, _ = settings
    return lax.map(lambda rows: _seasonal.train(model, scheme, rows, stations)._replace(cov=None), chunk[0])


@sharded
def train(
    model: Model,
    scheme: Scheme,
    series: Series,
    until: np.datetime64,
    start: np.datetime64 | None,
    progress: chunks.Advance | None,
) -> Estimate | Trained:
    """What a hindcast fits for the first forecast issued from `until` on. `start` is for `Regularized`."""
    lead, step = lead_in_minutes(series.lead).astype("timedelta64[m]")[:, None], _spacing(series.time)
    known, valid = np.where(series.time <= until, series.time, _NO_TIME), until + lead + -lead % step
    first, blanks = valid[:, 0], valid
    if isinstance(scheme, Regularized) and start is not None:
        # The forecasts already issued, whose valid time is still to come, took their steps too.
        pending = until + step * np.arange(1, (valid.max() - until) // step)
        first, blanks = (
            np.minimum(first, start),
            np.hstack([np.where(pending < valid, pending, _NO_TIME), valid]),
        )
    if isinstance(scheme, Adaptive):
        # Ages are measured from `until` here, and from the issue time in a hindcast.
        ageing = 0.5 ** ((valid - lead - until) / np.timedelta64(1, "D") / scheme.half_life)
        series = series._replace(rows=series.rows._replace(weight=series.rows.weight * ageing))

    def with_blanks(values: np.ndarray, blank: float) -> np.ndarray:
        return np.hstack([values, np.full(blanks.shape, blank, values.dtype)])

    window = Window(*map(with_blanks, series.rows, (np.nan, 1, 1, 1)))
    series = Series(window, np.hstack([known, blanks]), with_blanks(series.station, 0), series.lead)
    calendar, rows, station = _ordered(series, first)
    if not isinstance(scheme, Seasonal):
        fit_all: Any = fit_regularized if isinstance(scheme, Regularized) else fit_windows
        last = calendar.fit_of_row.reshape(series.time.shape)[:, -1]
        return jax.tree.map(
            lambda leaf: np.asarray(leaf)[last], fit_all(model, scheme, calendar, rows, progress)
        )
    starts, counts = (values[:, 0] for values in calendar.slices(scheme._ages(calendar.fit_lead)))
    trained = chunks.map_chunks(
        (_cut_chunk, _train_chunk),
        (model, scheme, int(station.max()) + 1, width_for(counts, 256)),
        (_cuts(calendar, starts, counts, until), None),
        shape=(len(starts),),
        size=4,
        shared=(timeline(calendar, rows, station),),
        progress=progress,
    )
    return jax.tree.map(np.asarray, trained)


def _apply_chunk(settings: tuple[Family, Seasonal, int], chunk: tuple[Stretch, tuple[Trained, Array]]) -> Any:
    family, scheme, _ = settings

    def one(item: tuple[Stretch, tuple[Trained, Array]]) -> tuple[Estimate, Array | None]:
        rows, (trained, days) = item
        sums = (
            _seasonal.sums_of_later(family, scheme, trained, rows, days)
            if isinstance(scheme, Adaptive)
            else None
        )
        return _seasonal.coefficients(family, scheme, trained, rows), sums

    return lax.map(one, chunk)


def faded(family: Family, scheme: Any, sums: np.ndarray, days: float) -> np.ndarray:
    """The running sums of `Adaptive`, `days` later."""
    return sums * np.tile(0.5 ** (days / np.array(_seasonal.half_lives(family, scheme))), 2)


@sharded
def apply(
    family: Family, scheme: Scheme, trained: Any, series: Series, until: np.datetime64
) -> tuple[Hindcast, np.ndarray | None]:
    """Forecast each row. Every obs given must be new to the running errors.

    For `Adaptive`, also return the running sums of these rows alone, at the last of their obs or `until`.
    """
    calendar, rows, station = _ordered(series)
    count, length = series.time.shape
    if not isinstance(scheme, Seasonal):
        index = np.repeat(np.arange(count, dtype=np.int32), length)
        return forecast_rows(family, calendar, series.rows, trained, index), None
    width, latest = (
        width_for(np.array(length), 32),
        np.append(series.time[~np.isnan(series.rows.obs)], until).max(),
    )
    cuts = _cuts(calendar, length * np.arange(count), calendar.has_time.sum(1), until)
    advance = np.full(count, (latest - until) / np.timedelta64(1, "D"))
    estimates, sums = chunks.map_chunks(
        (_cut_chunk, _apply_chunk),
        (family, scheme, width),
        (cuts, (trained, advance)),
        shape=(count,),
        size=16,
        shared=(timeline(calendar, rows, station),),
    )
    estimates = jax.tree.map(
        lambda leaf: np.asarray(leaf)[:, :length].reshape(-1, *leaf.shape[2:]), estimates
    )
    return forecast_rows(family, calendar, series.rows, estimates, calendar.rank), sums
