"""The fractions skill score, which forgives a field for small errors of position."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxpost._numerics.arrays import as_array, as_floats, check_count, common_shape, ratio
from jaxpost._numerics.thresholds import as_stored
from jaxpost._runtime.waiting import awaited
from jaxpost.diagnostics._cases import line_up
from jaxpost.distributions._base import Distribution, refuse_joint


class FractionsSkill(NamedTuple):
    """Each is (...), one value a field. For many fields the skill is `1 − error.sum() / reference.sum()`."""

    skill: Array
    """`1 − error / reference`. NaN where neither field has the event."""
    error: Array
    """`Σ (f − o)²` over the windows, for the forecast and the observed fractions."""
    reference: Array
    """`Σ (f² + o²)`: the error if the two had no window in common."""


def _window_sums(values: Array, size: int) -> Array:
    for window in ((size, 1), (1, size)):
        values = lax.reduce_window(
            values, 0.0, lax.add, (1,) * (values.ndim - 2) + window, (1,) * values.ndim, "VALID"
        )
    return values


def _is_above(values: ArrayLike, threshold: ArrayLike) -> Array:
    field, limit = as_floats(values, as_stored(threshold, values))
    return jnp.where(jnp.isnan(field) | jnp.isnan(limit), jnp.nan, (field > limit).astype(field.dtype))


@functools.partial(jax.jit, static_argnums=2)
def _fractions_skill(event: Array, probability: Array, size: int) -> FractionsSkill:
    complete, (event, probability) = line_up(obs=event, forecast=probability)
    cells = _window_sums(complete.astype(event.dtype), size)
    observed, forecast = (ratio(_window_sums(each, size), cells, 0) for each in (event, probability))
    error, reference = (
        (cells / size**2 * each).sum((-2, -1))
        for each in ((forecast - observed) ** 2, forecast**2 + observed**2)
    )
    return FractionsSkill(1 - ratio(error, reference), error, reference)


@awaited
def fractions_skill(
    obs: ArrayLike, forecast: Distribution | ArrayLike, threshold: ArrayLike, size: int
) -> FractionsSkill:
    """The fractions skill score `1 − Σ (f − o)² / Σ (f² + o²)`, from 0 for no overlap to 1.

    In each window of `size` × `size` cells that lies wholly on the grid, o and f are the shares of cells
    above the threshold in the obs and the forecast. For a distribution, f is the mean probability.
    A cell that is missing in either field is left out of both, and a window counts by the share of its
    cells that remain. See Roberts and Lean (2008), doi:10.1175/2007MWR2123.1.

    Args:
        obs: (..., y, x).
        forecast: Values (..., y, x), or a distribution of that shape. For raw members (..., y, x, m),
            `Ensemble(members)`.
        threshold: In the units of obs. It broadcasts, so each cell may have its own.
        size: The side of a window, in cells.

    Returns:
        The `skill` of each field, and the two sums that pool many fields. Do not average the skills.

    Raises:
        ValueError: If the shapes do not fit, or a window is larger than the grid.

    Example:
        >>> rain = np.eye(4)
        >>> print(f"{jp.diagnostics.fractions_skill(rain, np.roll(rain, 1, 0), 0.5, 3).skill:.2f}")
        0.95
    """
    refuse_joint(forecast)
    obs, threshold = as_array(obs), as_array(threshold)
    field = forecast if isinstance(forecast, Distribution) else as_array(forecast)
    shape = getattr(field, "shape", ())
    if np.ndim(obs) < 2 or len(shape) > np.ndim(obs):
        raise ValueError(
            f"obs and forecast must be fields (..., y, x); got obs {np.shape(obs)}, forecast {shape}. "
            "Wrap ensemble members, on the last axis, in jaxpost.distributions.Ensemble."
        )
    grid = common_shape(obs=obs.shape, forecast=shape, threshold=np.shape(threshold))[-2:]
    check_count("size", size, maximum=min(grid))
    probability = 1 - field.cdf(threshold) if isinstance(field, Distribution) else _is_above(field, threshold)
    return _fractions_skill(_is_above(obs, threshold), probability, int(size))
