"""The basis of one margin: cubic B-splines on even knots, with a second-difference penalty.

Each basis is rotated so that its penalty is diagonal. Tensor products then have diagonal
penalties too, which makes choosing the smoothing cheap.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpost._numerics import screening
from jaxpost._numerics.arrays import HIGHEST, ratio
from jaxpost._runtime.records import saved_as
from jaxpost.additive._terms import Margin


@saved_as("placement")
class Placement(NamedTuple):
    """Where training put a basis: it sees `(x − shift) · stretch`, and its columns lose their `means`."""

    shift: Array
    stretch: Array
    means: Array


def _splines(margin: Margin, position: Any, xp: Any) -> Any:
    """(size, n), for positions that span 0 to 1."""
    centres = xp.arange(margin.size, dtype=position.dtype)[:, None]
    if margin.period:
        offset = (position - xp.floor(position)) * margin.size - centres
        offset -= margin.size * xp.round(offset / margin.size)
    else:
        inside = xp.clip(position, 0, 1)
        offset = inside * (margin.size - 3) + 1 - centres
    far, near = xp.maximum(2 - xp.abs(offset), 0), xp.maximum(1 - xp.abs(offset), 0)
    value = (far**3 - 4 * near**3) / 6
    if margin.period:
        return value
    slope = xp.sign(offset) * (4 * near**2 - far**2) / 2
    return value + slope * (position - inside) * (margin.size - 3)


@functools.cache
def _rotation(margin: Margin) -> tuple[np.ndarray, np.ndarray]:
    """The map to columns of unit mean square, smoothest first and less the constant, and their penalties."""
    size, index = margin.size, np.arange(margin.size)
    if margin.period:
        harmonic = index[:-1] // 2 + 1
        angle = 2 * np.pi * harmonic[:, None] * index / size
        vectors = np.where(index[:-1, None] % 2, np.sin(angle), np.cos(angle))
        differences = np.roll(vectors, 1, 1) - 2 * vectors + np.roll(vectors, -1, 1)
    else:
        second = np.diff(np.eye(size), 2, axis=0)
        wiggles = np.linalg.eigh(second.T @ second)[1].T[2:]
        # Saved coefficients need the same signs on every machine.
        vectors = np.vstack([index - index.mean(), wiggles * np.sign(wiggles[:, :1])])
        differences = np.diff(vectors, 2)
    mean_square = ((vectors @ _splines(margin, (np.arange(600) + 0.5) / 600, np)) ** 2).mean(1)
    penalty = (differences**2).sum(1) / mean_square
    # A smoothing parameter is then the inverse of the prior variance of the whole curve.
    return vectors / np.sqrt(mean_square)[:, None], penalty * (1 / penalty[penalty > 0]).sum()


def roughness(margin: Margin) -> np.ndarray:
    """The penalty of each column. It is 0 for a straight line."""
    return _rotation(margin)[1] if margin.size else np.zeros(1)


def fixed_columns(margin: Margin, position: np.ndarray) -> np.ndarray:
    """(columns, n) of a spline, at positions known on the host that span 0 to 1."""
    return _rotation(margin)[0] @ _splines(margin, position, np)


def _uncentred(margin: Margin, position: Array) -> Array:
    if not margin.size:
        return position[None]
    rotation = _rotation(margin)[0].astype(position.dtype)
    return jnp.matmul(rotation, _splines(margin, position, jnp), precision=HIGHEST)


def columns(margin: Margin, placement: Placement, values: Array) -> Array:
    """(columns, n) at the values (n,)."""
    return _uncentred(margin, (values - placement.shift) * placement.stretch) - placement.means[:, None]


def place(margin: Margin, values: Array, share: Array) -> tuple[Placement, Array]:
    """Fit a basis to the rows with a `share`, and say whether the covariate is constant there."""
    moments = screening.moments(values, share)
    if not margin.size:
        return Placement(moments.centre, moments.stretch, jnp.zeros(1, values.dtype)), moments.constant
    if margin.period:
        shift = jnp.zeros((), values.dtype)
        stretch = shift + 1 / margin.period
    else:
        shift = jnp.where(moments.constant, 0, jnp.where(share > 0, values, jnp.inf).min())
        extent = jnp.where(moments.constant, 0, jnp.where(share > 0, values, -jnp.inf).max()) - shift
        stretch = ratio(jnp.ones_like(extent), extent, 0)
    means = jnp.matmul(_uncentred(margin, (values - shift) * stretch), share, precision=HIGHEST)
    return Placement(shift, stretch, means), moments.constant
