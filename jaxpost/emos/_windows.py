"""Schemes that fit every window afresh: `Sliding` and `Plus`."""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpost._numerics.arrays import check_count
from jaxpost._runtime import chunks
from jaxpost._runtime.records import saved_as
from jaxpost.calibration._calendar import DAY, AgeRanges, Calendar, check_days
from jaxpost.emos._estimate import Estimate, chunk_size, estimate
from jaxpost.emos._model import Model
from jaxpost.emos._scheme import Scheme
from jaxpost.emos._standardise import Window
from jaxpost.emos._stretches import joined_slices


def gather(rows: Window, starts: Array, lengths: Array, width: int) -> Window:
    """Join the slices (batch, ranges) of flat `rows` into windows (width, batch), padded with weight 0."""
    index, inside = joined_slices(starts, lengths, width)
    window = jax.tree.map(lambda values: values.take(index, mode="clip"), rows)
    return window._replace(weight=jnp.where(inside, window.weight, 0))


def widest(lengths: np.ndarray) -> int:
    return chunks.round_up(max(int(lengths.sum(-1).max(initial=0)), 1))


def _gather_chunk(settings: tuple[Model, int], slices: tuple[Array, Array], rows: Window) -> Window:
    return gather(rows, *slices, settings[1])


def _estimate_chunk(settings: tuple[Model, int], window: Window) -> Estimate:
    return estimate(settings[0], window)._replace(cov=None)


@dataclasses.dataclass(frozen=True)
class _Afresh(Scheme):
    def _path(
        self, model: Model, calendar: Calendar, rows: Window, progress: chunks.Advance | None
    ) -> Estimate | None:
        if self._is_additive(model):
            return None
        starts, lengths = calendar.slices(self._ages(calendar.fit_lead))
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


@saved_as("sliding")
@dataclasses.dataclass(frozen=True)
class Sliding(_Afresh):
    """Fit the rows with `lead ≤ age < lead + days`."""


@saved_as("plus")
@dataclasses.dataclass(frozen=True)
class Plus(_Afresh):
    """The rows of `Sliding`, and those within `half_width` days of this date in earlier years.

    No row is older than `years` years.
    """

    half_width: float = 40
    years: int = 4

    def __post_init__(self) -> None:
        super().__post_init__()
        check_days("half_width", self.half_width)
        check_count("years", self.years, maximum=200)

    def _ages(self, lead: np.ndarray) -> AgeRanges:
        ranges, reach = super()._ages(lead), round(self.half_width * DAY)
        anniversaries = [math.floor(365.25 * year + 0.5) * DAY for year in range(1, self.years + 1)]
        for anniversary in anniversaries:
            taken = ranges[-1][1]
            oldest = np.maximum(min(anniversary + reach, anniversaries[-1]), taken)
            ranges.append((np.maximum(anniversary - reach, taken + 1), oldest))
        return ranges
