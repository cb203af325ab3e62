"""A trained network with its normalisation."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpost._numerics.arrays import as_array
from jaxpost._runtime.records import saved_as
from jaxpost.downscaling._archive import Climate, Normalisation
from jaxpost.downscaling._grid import Grid, continuous, upsampling
from jaxpost.downscaling._settings import Architecture

OWN_FIELDS = 4
"""The static fields that come before the user's: y, x, the share of wet days, and the log of their mean."""


@saved_as("static_scaling")
class Scaling(NamedTuple):
    """Of each static field, over the cells that train. The spread is 0 if it does not vary."""

    centre: Any
    spread: Any

    def standard(self, fields: np.ndarray) -> np.ndarray:
        """A missing value becomes the mean."""
        is_used = np.isfinite(fields) & (self.spread > 0)
        return np.divide(fields - self.centre, self.spread, out=np.zeros(fields.shape), where=is_used)


@saved_as("downscaling.Model")
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Model:
    weights: tuple[Array, ...]
    grid: Grid
    training_loss: np.ndarray
    """(epochs,): the mean loss of each epoch that ran, as is `validation_loss`."""
    validation_loss: np.ndarray
    calibration: np.ndarray
    """(4,): added to the logit's intercept and slope, and to the logs of the wet mean and the dispersion."""
    _normalisation: Normalisation
    _terrain: tuple[Any, ...]
    architecture: Architecture = dataclasses.field(metadata={"static": True})
    steps: int = dataclasses.field(metadata={"static": True})
    """In a day of the coarse fields."""
    names: tuple[str, ...] = dataclasses.field(metadata={"static": True})
    """Of one network's weights. Those of any further networks follow in the same order."""
    _scaling: Any = None
    """A `Scaling`. Models of format 2 lack it."""
    cross_validated: bool = dataclasses.field(default=False, metadata={"static": True})
    """Whether each day was left out by one of the networks."""

    @property
    def networks(self) -> int:
        return len(self.weights) // len(self.names)


def checked_static(static: Any, grid: Grid) -> np.ndarray:
    shape = len(grid.y), len(grid.x)
    static = np.zeros((*shape, 0)) if static is None else np.asarray(as_array(static), float)
    if static.shape[:2] != shape or static.ndim > 3:
        raise ValueError(
            f"static must be {shape}, with any further fields along a third axis; got {static.shape}"
        )
    return np.atleast_3d(static)


def _moments(known: np.ndarray) -> tuple[float, float]:
    if not len(known := known[np.isfinite(known)]):
        return 0.0, 0.0
    return known.mean(), known.std() * (np.ptp(known) > 1e-9 * np.abs(known).max())


def terrain(grid: Grid, climate: Climate, static: Any) -> tuple[tuple[np.ndarray, ...], Scaling]:
    """The fields of the network's `Terrain`, and the scaling of its static ones."""
    position = np.meshgrid(*continuous(grid)[:2], indexing="ij")
    fields = np.dstack([*position, climate.p_wet, np.log(climate.wet_mean), checked_static(static, grid)])
    scaling = Scaling(*np.array([_moments(each) for each in fields[climate.observed].T]).T)
    parts = *upsampling(grid), scaling.standard(fields), climate.wet_mean
    return tuple(each.astype(np.float32) for each in parts), scaling


def standardise(coarse: Array, normalisation: Normalisation) -> tuple[Array, Array]:
    """Anomalies (..., days, steps, rows, columns, variables), and which days have every field.

    A point missing from a field that is there is taken to be normal.
    """
    centre, spread = (jnp.asarray(each, coarse.dtype) for each in normalisation)
    seen = jnp.isfinite(coarse) & jnp.isfinite(centre)
    anomaly = (jnp.where(seen, coarse, 0) - jnp.where(seen, centre, 0)) / spread
    return anomaly, seen.any((-3, -2)).all((-2, -1))
