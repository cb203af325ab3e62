"""Storms whose forecast errors follow the hierarchy of `jaxpost.storms`."""

import dataclasses
import math

import jax
import numpy as np
from jax import Array

from jaxpost import spatial
from jaxpost._numerics.arrays import check_count, float_dtype
from jaxpost.synthetic._common import host_generator

PIXEL = 12.0  # km
_MEAN = np.array([-4.9, 0.2])
_COVARIANCE = np.array([[0.25, 0.15], [0.15, 0.2]])
_CELLS_A_STORM = 4


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Storms:
    """Each list has an array for every storm, with a row for each of its pixels."""

    coords: list[np.ndarray]
    """In km, on a 12 km grid."""
    forecast: list[np.ndarray]
    obs: list[np.ndarray]
    """`max(√forecast + errors, 0)²`, in mm."""
    errors: list[np.ndarray]
    """Gaussian fields. Where no rain falls, `storms.error_field` cannot see how far below 0 they went."""
    theta: np.ndarray
    """(s, 2): each storm's true θ, which is drawn from a normal with `mean` and `covariance`."""
    mean: np.ndarray
    covariance: np.ndarray


def storms(key: Array, count: int = 47, pixels: int = 2500) -> Storms:
    """Round storms of half to one and a half times `pixels`. The sizes are random, so `jit` fails."""
    check_count("count", count)
    check_count("pixels", pixels, minimum=30)
    layout_key, field_key = jax.random.split(key)
    rng, dtype = host_generator(layout_key), float_dtype(0.0)
    radii = PIXEL * np.sqrt(pixels * rng.uniform(0.5, 1.5, count) / math.pi)
    reach = math.ceil(math.sqrt(1.5 * pixels / math.pi))
    axis = PIXEL * np.arange(-reach, reach + 1)
    grid = np.stack(np.meshgrid(axis, axis), -1).reshape(-1, 2)

    theta = rng.multivariate_normal(_MEAN, _COVARIANCE, count, method="cholesky")
    variance, range_ = np.exp([theta[:, 1], theta[:, 1] - theta[:, 0]]).astype(dtype)
    errors = np.asarray(spatial.simulate(field_key, grid, variance, range_))
    centres = radii[:, None, None] * rng.uniform(-0.5, 0.5, (count, _CELLS_A_STORM, 2))
    distance = np.linalg.norm(grid - centres[:, :, None], axis=-1) / radii[:, None, None]
    cells = rng.uniform(1, 3, (count, _CELLS_A_STORM, 1)) * np.exp(-((distance / 0.3) ** 2))
    root = np.maximum(cells.sum(1) - 0.3, 0).astype(dtype)

    inside = np.linalg.norm(grid, axis=1) <= radii[:, None]
    centre = PIXEL * rng.integers(0, 4 * reach, (count, 2))
    forecast, obs, own_errors = (
        [row[kept] for row, kept in zip(each, inside, strict=True)]
        for each in (root**2, np.maximum(root + errors, 0) ** 2, errors)
    )
    return Storms(
        coords=[grid[kept] + shift for kept, shift in zip(inside, centre, strict=True)],
        forecast=forecast,
        obs=obs,
        errors=own_errors,
        theta=theta,
        mean=_MEAN.copy(),
        covariance=_COVARIANCE.copy(),
    )
