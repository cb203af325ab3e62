"""The hindcast of `Smooth` and `Adaptive`: refit now and then, and forecast until the next refit."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxpost._runtime import chunks
from jaxpost._runtime.tracing import host_or_traced
from jaxpost.emos import _seasonal
from jaxpost.emos._calendar import Calendar, counts_before
from jaxpost.emos._estimate import Estimate
from jaxpost.emos._model import Model
from jaxpost.emos._schemes import DAY, Adaptive, Seasonal
from jaxpost.emos._seasonal import Stretch
from jaxpost.emos._standardise import Window
from jaxpost.emos._stretches import Cut, Timeline, cut, timeline, width_for

_GROWTH = 1.5
_YOUNG_DAYS = 456  # a year and a quarter, so that growth refits go on until every season is seen


class _Settings(NamedTuple):
    model: Model
    scheme: Seasonal
    stations: int
    widths: tuple[int, int]


def _cut_chunk(settings: _Settings, cuts: tuple[Cut, Cut], line: Timeline) -> tuple[Stretch, ...]:
    return tuple(cut(line, where, width) for where, width in zip(cuts, settings.widths, strict=True))


def _refit_chunk(settings: _Settings, stretches: tuple[Stretch, Stretch]) -> Estimate:
    model, scheme, stations, _ = settings

    def one(pair: tuple[Stretch, Stretch]) -> Estimate:
        trained = _seasonal.train(model, scheme, pair[0], stations)
        return _seasonal.coefficients(model.family, scheme, trained, pair[1])

    return chunks.seal(lax.map(one, stretches))


def _growth_refits(model: Model, scheme: Seasonal, calendar: Calendar, rows: Window, ends: np.ndarray) -> Any:
    """The fits at which an archive of mostly recent rows has grown by half, and the most there can be."""
    xp = host_or_traced(rows)
    seen = counts_before(xp.isfinite(rows.obs + rows.mean + rows.spread) & (rows.weight > 0))
    young = round(min(4 * scheme.refit_days, scheme.days, _YOUNG_DAYS) * DAY)
    first = calendar.fit_series * calendar.length
    recent = calendar.position(calendar.fit_series, calendar.fit_time - calendar.fit_lead - young + 1)
    ladder = np.ceil(model.min_rows * _GROWTH ** np.arange(40))
    ladder = ladder[ladder <= _GROWTH * (ends - recent).max(initial=0)].astype(np.int32)
    count = seen[ends] - seen[first]
    grown = xp.diff((count[:, None] >= ladder).sum(1), prepend=0) > 0
    return grown & (count <= _GROWTH * (seen[ends] - seen[recent])), len(ladder) * calendar.series_count


def fit_seasonal(
    model: Model,
    scheme: Seasonal,
    calendar: Calendar,
    rows: Window,
    station: np.ndarray | None,
    progress: chunks.Advance | None,
) -> tuple[Estimate, Any]:
    """Estimates, and each row's index among them. `rows` and `station` are in the calendar's order."""
    series, time, xp = calendar.fit_series, calendar.fit_time, host_or_traced(rows)
    starts, counts = (values[:, 0] for values in calendar.slices(scheme._ages(calendar.fit_lead)))
    ends, interval = starts + counts, max(round(scheme.refit_days * DAY), 1)
    anchor = time[np.searchsorted(series, series)] if calendar.start is None else calendar.start[series]
    period = (time - anchor) // interval
    later = calendar.position(series, anchor + (period + 1) * interval) - ends
    regular = (np.diff(series, prepend=-1) != 0) | (np.diff(period, prepend=-1) != 0)
    grown, most_grown = _growth_refits(model, scheme, calendar, rows, ends)
    refits = regular | grown
    most = min(int(regular.sum()) + most_grown, len(time))
    chosen = np.flatnonzero(refits) if xp is np else jnp.nonzero(refits, size=most)[0]

    def of_refits(values: np.ndarray) -> Any:
        return xp.asarray(values.astype(np.int32))[chosen]

    times = of_refits(time - calendar.fit_lead - calendar.first), of_refits(calendar.fit_lead)
    cuts = Cut(of_refits(starts), of_refits(counts), *times), Cut(of_refits(ends), of_refits(later), *times)
    window, block = width_for(counts, 256), width_for(later, 32 if isinstance(scheme, Adaptive) else 384)
    estimates = chunks.map_chunks(
        (_cut_chunk, _refit_chunk),
        _Settings(model, scheme, 1 if station is None else int(station.max()) + 1, (window, block)),
        cuts,
        shape=(len(chosen),),
        size=16 if isinstance(scheme, Adaptive) else 4,
        shared=(timeline(calendar, rows, station),),
        progress=progress,
    )

    # A last entry serves the rows that have no fit, and points past the estimates.
    owner = xp.cumsum(refits, dtype=np.int32) - 1
    offset = xp.append(owner * block - cuts[1].start[owner], len(chosen) * block).astype(np.int32)
    flat = jax.tree.map(lambda leaf: host_or_traced(leaf).reshape(leaf, (-1, *leaf.shape[2:])), estimates)
    return flat, offset[calendar.fit_of_row] + calendar.rank
