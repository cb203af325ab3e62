"""Coarse weather fields, and the fine daily rain that they bring."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jax import Array
from scipy import ndimage, special

from jaxpost import copula
from jaxpost._numerics.arrays import check_count, float_dtype
from jaxpost.distributions import ZeroGamma
from jaxpost.downscaling import Grid
from jaxpost.downscaling._grid import upsampling
from jaxpost.synthetic._common import FIRST_DAY, host_generator

_CELL = 25.0  # km
_CELLS_A_COARSE_STEP = 4


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Rain:
    obs: np.ndarray
    """(days, rows, columns), in mm."""
    coarse: np.ndarray
    """(days, steps, coarse rows, coarse columns, 2): humidity and the west wind."""
    time: np.ndarray
    grid: Grid
    """In km."""
    height: np.ndarray
    """(rows, columns), in m. Slopes that face the wind are wetter."""
    truth: ZeroGamma
    """The distribution of each obs."""
    dependence: copula.Fit
    """The copula that joins them."""


def rain(
    key: Array, days: int = 730, shape: tuple[int, int] = (12, 16), hours: tuple[float, ...] = (1.0,)
) -> Rain:
    """`hours` has a weight in the day's rain for each step of its coarse fields. It cannot be traced."""
    check_count("days", days)
    for side in shape:
        check_count("shape", side, minimum=2)
    weather_key, rain_key = jax.random.split(key)
    rng, dtype = host_generator(weather_key), float_dtype(0.0)
    coarse_axes = (np.arange(0, side + _CELLS_A_COARSE_STEP - 1, _CELLS_A_COARSE_STEP) for side in shape)
    grid = Grid(*(_CELL * axis for axis in (*map(np.arange, shape), *coarse_axes)))
    noise = rng.normal(size=(days, len(hours), len(grid.coarse_y), len(grid.coarse_x), 2))
    coarse = ndimage.gaussian_filter(noise, (0, 0, 1, 1, 0))
    coarse /= coarse.std()

    daily = np.tensordot(coarse, np.array(hours) / np.linalg.norm(hours), (1, 0))
    humidity, wind = np.einsum("yi,xj,dijv->vdyx", *upsampling(grid), daily, optimize=True)
    relief = ndimage.gaussian_filter(rng.normal(size=shape), 1.5)
    height = 1500 * (relief - relief.min()) / np.ptp(relief)
    slope = np.gradient(height, axis=1)
    lift = humidity + 0.6 * wind * slope / slope.std()
    parameters: Any = (
        special.expit(2 * lift - 0.3),
        (3 + height / 500) * np.exp(0.5 * lift),
        np.full(lift.shape, 0.7),
    )
    truth, dependence = (
        ZeroGamma(*(each.astype(dtype) for each in parameters)),
        copula.Fit(dtype.type(6 * _CELL)),
    )
    flat = jax.tree.map(lambda leaf: leaf.reshape(days, -1), truth)
    obs = copula.sample(rain_key, dependence, flat, grid.coords, members=1)
    return Rain(
        obs=np.array(obs).reshape(days, *shape),
        coarse=coarse.astype(dtype),
        time=FIRST_DAY + np.arange(days),
        grid=grid,
        height=height,
        truth=truth,
        dependence=dependence,
    )
