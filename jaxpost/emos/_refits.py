"""The hindcast of an additive model: refit when the scheme says so, and forecast until the next refit."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxpost._runtime import chunks
from jaxpost._runtime.tracing import host_or_traced
from jaxpost.calibration._calendar import Calendar
from jaxpost.emos import _additive, _later
from jaxpost.emos._model import Model
from jaxpost.emos._reasons import Explained
from jaxpost.emos._scheme import Scheme
from jaxpost.emos._standardise import Window
from jaxpost.emos._stretches import Cut, Stretch, Timeline, cut, timeline, width_for


class _RefitSettings(NamedTuple):
    model: Model
    scheme: Scheme
    stations: int
    widths: tuple[int, int]


def _cut_chunk(settings: _RefitSettings, chunk: tuple[Cut, Cut, Any], line: Timeline) -> Any:
    *cuts, path = chunk
    return *(cut(line, where, width) for where, width in zip(cuts, settings.widths, strict=True)), path


def _refit_chunk(settings: _RefitSettings, chunk: tuple[Stretch, Stretch, Any]) -> Explained:
    model, scheme, stations, _ = settings

    def one(item: tuple[Stretch, Stretch, Any]) -> Explained:
        window, later, path = item
        trained = _additive.train(model, scheme, window, stations, path)
        return _later.coefficients(model, scheme, trained, later)

    return chunks.seal(lax.map(one, chunk))


def replay(
    model: Model,
    scheme: Scheme,
    calendar: Calendar,
    rows: Window,
    station: np.ndarray | None,
    progress: chunks.Advance | None,
) -> tuple[Explained, Any]:
    """Estimates, and each row's index among them. `rows` and `station` are in the calendar's order."""
    is_additive = scheme._is_additive(model)
    path = scheme._path(model, calendar, rows, None if is_additive else progress)
    if not is_additive:
        assert path is not None
        return Explained(path), calendar.fit_of_row

    plan = scheme._refit_plan(model, calendar, rows)
    series, issued, xp = (
        calendar.fit_series,
        calendar.fit_time - calendar.fit_lead,
        host_or_traced(plan.refits),
    )
    starts, counts = calendar.slices(scheme._ages(calendar.fit_lead))
    # Rows that are verified after a refit enter its running errors, even if an earlier refit forecast them.
    first = calendar.position(series, issued + 1 if scheme._follows_errors else calendar.fit_time)[:, None]
    later = calendar.position(series, plan.until)[:, None] - first
    chosen = np.flatnonzero(plan.refits) if xp is np else jnp.nonzero(plan.refits, size=plan.most)[0]

    def of_refits(values: np.ndarray) -> Any:
        return xp.asarray(values.astype(np.int32))[chosen]

    times = of_refits(issued - calendar.first), of_refits(calendar.fit_lead)
    cuts = Cut(of_refits(starts), of_refits(counts), *times), Cut(of_refits(first), of_refits(later), *times)
    window, block = width_for(counts, scheme._least_window), width_for(later, scheme._least_block)
    estimates = chunks.map_chunks(
        (_cut_chunk, _refit_chunk),
        _RefitSettings(model, scheme, 1 if station is None else int(station.max()) + 1, (window, block)),
        (*cuts, path),
        shape=(len(chosen),),
        size=chunk_size(scheme._refits_per_chunk, window, model),
        shared=(timeline(calendar, rows, station),),
        progress=progress,
        factorises=bool(model.predictors),
    )

    # A last entry serves the rows that have no fit, and points past the estimates.
    owner = xp.cumsum(plan.refits, dtype=np.int32) - 1
    offset = xp.append(owner * block - cuts[1].starts[owner, 0], len(chosen) * block).astype(np.int32)
    flat = jax.tree.map(lambda leaf: host_or_traced(leaf).reshape(leaf, (-1, *leaf.shape[2:])), estimates)
    return flat, offset[calendar.fit_of_row] + calendar.rank


def chunk_size(most: int, rows: int, model: Model) -> int:
    """Fewer than `most` windows to a chunk, where their predictors would fill too much memory."""
    return min(most, chunks.power_of_two_below((1 << 21) // (rows * (1 + len(model.predictors)))))
