"""A trained network with its normalisation."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpost._numerics.arrays import as_array
from jaxpost._runtime.records import saved_as
from jaxpost.downscaling._archive import Climate, Normalisation
from jaxpost.downscaling._grid import Grid, continuous, upsampling
from jaxpost.downscaling._settings import Architecture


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
    _terrain: tuple[Array, ...]
    architecture: Architecture = dataclasses.field(metadata={"static": True})
    steps: int = dataclasses.field(metadata={"static": True})
    """In a day of the coarse fields."""
    names: tuple[str, ...] = dataclasses.field(metadata={"static": True})
    """Of one network's weights. Those of any further networks follow in the same order."""


def _standard(field: np.ndarray, where: np.ndarray) -> np.ndarray:
    """Scaled by the cells that train. A missing value becomes their mean."""
    known = field[where & np.isfinite(field)]
    if not len(known) or np.ptp(known) <= 1e-9 * np.abs(known).max():
        return np.zeros_like(field)
    return np.where(np.isfinite(field), (field - known.mean()) / known.std(), 0)


def terrain(grid: Grid, climate: Climate, static: Any) -> tuple[np.ndarray, ...]:
    """The fields of the network's `Terrain`. The static ones are position, climate, and then the user's."""
    shape = len(grid.y), len(grid.x)
    static = np.zeros((*shape, 0)) if static is None else np.asarray(as_array(static), float)
    if static.shape[:2] != shape or static.ndim > 3:
        raise ValueError(
            f"static must be {shape}, with any further fields along a third axis; got {static.shape}"
        )
    own = [*np.meshgrid(*continuous(grid)[:2], indexing="ij"), climate.p_wet, np.log(climate.wet_mean)]
    fields = [
        _standard(field, climate.observed) for field in (*own, *np.atleast_3d(static).transpose(2, 0, 1))
    ]
    return tuple(
        each.astype(np.float32) for each in (*upsampling(grid), np.stack(fields, -1), climate.wet_mean)
    )


def standardise(coarse: Array, normalisation: Normalisation) -> tuple[Array, Array]:
    """Anomalies (..., days, steps, rows, columns, variables), and which days have every field.

    A point missing from a field that is there is taken to be normal.
    """
    centre, spread = (jnp.asarray(each, coarse.dtype) for each in normalisation)
    seen = jnp.isfinite(coarse) & jnp.isfinite(centre)
    anomaly = (jnp.where(seen, coarse, 0) - jnp.where(seen, centre, 0)) / spread
    return anomaly, seen.any((-3, -2)).all((-2, -1))
