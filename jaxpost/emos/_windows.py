"""Schemes that fit every window afresh: `Sliding` and `Plus`."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpost._runtime import chunks
from jaxpost.emos._calendar import Calendar
from jaxpost.emos._estimate import Estimate, chunk_size, estimate
from jaxpost.emos._model import Model
from jaxpost.emos._schemes import Scheme
from jaxpost.emos._standardise import Window


def gather(rows: Window, starts: Array, lengths: Array, width: int) -> Window:
    """Join the slices (batch, ranges) of flat `rows` into windows (width, batch), padded with weight 0."""
    slot = jnp.arange(width, dtype=jnp.int32)[:, None]
    index, filled = starts[:, 0] + slot, lengths[:, 0]
    for k in range(1, starts.shape[1]):
        index, filled = jnp.where(slot >= filled, starts[:, k] + slot - filled, index), filled + lengths[:, k]
    window = Window(*(values.take(index, mode="clip") for values in rows))
    return window._replace(weight=jnp.where(slot < filled, window.weight, 0))


def widest(lengths: np.ndarray) -> int:
    return chunks.round_up(max(int(lengths.sum(-1).max(initial=0)), 1))


def _gather_chunk(settings: tuple[Model, int], slices: tuple[Array, Array], rows: Window) -> Window:
    return gather(rows, *slices, settings[1])


def _estimate_chunk(settings: tuple[Model, int], window: Window) -> Estimate:
    return estimate(settings[0], window)._replace(cov=None)


def fit_windows(
    model: Model, scheme: Scheme, calendar: Calendar, rows: Window, progress: chunks.Advance | None
) -> Estimate:
    """One estimate for each of the calendar's fits. `rows` are flat, and in its order."""
    starts, lengths = calendar.slices(scheme._ages(calendar.fit_lead))
    width = widest(lengths)
    return chunks.map_chunks(
        (_gather_chunk, _estimate_chunk),
        (model, width),
        (starts, lengths),
        shape=(len(starts),),
        size=chunk_size(width),
        shared=(chunks.padded(rows),),
        progress=progress,
    )
