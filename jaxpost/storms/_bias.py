"""The mean error of past storms at each place."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpost._numerics.arrays import float_dtype, ratio
from jaxpost._numerics.mistakes import warn
from jaxpost._runtime.records import saved_as
from jaxpost._runtime.tracing import host_or_traced
from jaxpost._runtime.waiting import awaited
from jaxpost.spatial._fit import checked_fields
from jaxpost.spatial._geometry import host_points
from jaxpost.storms._smoothing import pixel_spacing


def _corners(points: np.ndarray, spacing: float) -> tuple[np.ndarray, np.ndarray]:
    """A whole number for each knot round each point (n, 2ᵈ), and its weight in linear interpolation."""
    known, bits = ~np.isnan(points).any(1), 62 // points.shape[1]
    position = np.where(known[:, None], points / spacing, 0)[:, None]
    if np.abs(position).max(initial=0) > 2 ** (bits - 1) - 2:
        raise ValueError(f"spacing, {spacing:g}, is too small for coordinates this large")
    cells = np.floor(position) + list(itertools.product((0, 1), repeat=points.shape[1]))
    weights = (1 - np.abs(position - cells)).prod(-1) * known[:, None]
    return (cells.astype(np.int64) << bits * np.arange(points.shape[1])).sum(-1), weights


def _warn_of_other_longitudes(points: np.ndarray, knots: np.ndarray, spacing: float) -> None:
    """A plane has no units, so only points that miss every knot, and hit some a turn away, tell."""
    if points.shape[1] != 2 or (np.abs(points) > [360, 90]).any() or spacing < 1e-5:
        return
    here, *turned = (
        np.isin(_corners(points + np.array([turn, 0]), spacing)[0], knots).any() for turn in (0, -360, 360)
    )
    if not here and any(turned):
        warn(
            "coords lie 360 away from the past storms, so the bias is 0. Write the longitudes as in "
            'fit_bias, or fit with distance="chordal".'
        )


@saved_as("storms.Bias")
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Bias:
    """Values on the knots of a regular grid. Where no past storm was, it is 0."""

    values: Array
    knots: tuple[int, ...] = dataclasses.field(metadata={"static": True})
    spacing: float = dataclasses.field(metadata={"static": True})
    distance: str = dataclasses.field(metadata={"static": True})

    def at(self, coords: Any) -> Array:
        """(n,)"""
        points, knots = host_points(coords, self.distance), np.array(self.knots)
        if self.distance == "plane":
            _warn_of_other_longitudes(points, knots, self.spacing)
        keys, weights = _corners(points, self.spacing)
        found = np.minimum(np.searchsorted(knots, keys), len(knots) - 1)
        weights = np.where(np.isnan(points).any(1)[:, None], np.nan, weights * (knots[found] == keys))
        values = host_or_traced(self.values).asarray(self.values)
        return jax.device_put((values[found] * weights.astype(values.dtype)).sum(1))


@functools.partial(jax.jit, static_argnums=0)
def _shrunken_means(
    knots: int, errors: Array, weights: Array, visit: Array, knot: Array
) -> tuple[Array, Array]:
    """A visit is one storm at one knot. `visit` (n, 2ᵈ) gives each point's, and `knot` each visit's."""
    seen = jnp.isfinite(errors)[:, None]
    per_visit = functools.partial(jax.ops.segment_sum, segment_ids=visit.ravel(), num_segments=len(knot))
    cover = per_visit((weights * seen).ravel())
    mean = ratio(per_visit((weights * jnp.where(seen, errors[:, None], 0)).ravel()), cover, 0)
    present = (cover > 0).astype(errors.dtype)
    count, total = (jax.ops.segment_sum(each, knot, knots) for each in (present, mean))

    # What two storms have in common at a knot is bias, and the rest of their square is noise.
    signal = jnp.maximum(ratio((total**2).sum() - (mean**2).sum(), (count * (count - 1)).sum(), 0), 0)
    noise = jnp.maximum(ratio((mean**2).sum(), count.sum(), 0) - signal, 0)

    def shrink(total: Array, count: Array) -> Array:
        return ratio(signal * total, signal * count + noise, 0)

    from_others = shrink(total[knot] - mean, count[knot] - present)
    return shrink(total, count), errors - (weights * from_others[visit]).sum(1)


@awaited
def fit_bias(
    errors: Sequence[Any], coords: Sequence[Any], *, spacing: float | None = None, distance: str = "plane"
) -> tuple[Bias, list[Array]]:
    """The mean bias field, and each storm's errors less the bias that the other storms show.

    Give those residuals to `spatial.fit`. Coordinates must be in one frame for all storms. The field
    is linear between knots `spacing` apart, four pixels by default, and is shrunk towards 0 as far
    as storms disagree.
    """
    fields, places = zip(*checked_fields(errors, coords, distance, "errors"), strict=True)
    spacing = 4 * pixel_spacing(max(places, key=len)) if spacing is None else float(spacing)
    if not 0 < spacing < math.inf:
        raise ValueError(f"spacing must be positive and finite; got {spacing}")
    sizes, dtype = [len(points) for points in places], float_dtype(*fields)
    keys, weights = _corners(np.concatenate(places), spacing)
    knots, knot = np.unique(keys, return_inverse=True)
    storm = np.repeat(np.arange(len(sizes)), sizes)[:, None]
    visits, visit = np.unique(storm * len(knots) + knot.reshape(keys.shape), return_inverse=True)
    values, residuals = _shrunken_means(
        len(knots),
        host_or_traced(fields).concatenate(fields).astype(dtype),
        weights.astype(dtype),
        visit.reshape(keys.shape).astype(np.int32),
        (visits % len(knots)).astype(np.int32),
    )
    parts = host_or_traced(residuals).split(
        host_or_traced(residuals).asarray(residuals), np.cumsum(sizes)[:-1]
    )
    return Bias(values, tuple(knots.tolist()), spacing, distance), jax.device_put(parts)
