"""Storms whose forecast errors follow the hierarchy of `jaxpost.storms`."""

import dataclasses
import math

import jax
import numpy as np
from jax import Array

from jaxpost import spatial
from jaxpost._numerics.arrays import check_choice, check_count, float_dtype
from jaxpost.storms._regression import SCALES, predictors
from jaxpost.synthetic._common import host_generator

PIXEL = 12.0  # km
_MEAN = np.array([-4.9, 0.2])
_COVARIANCE = np.array([[0.25, 0.15], [0.15, 0.2]])
_CENSORED_MEAN = np.array([0.0, 0.0, 4.4])
_CENSORED_COVARIANCE = np.array([[0.2, -0.09, 0.0], [-0.09, 0.09, 0.0], [0.0, 0.0, 0.12]])
_CELLS_A_STORM = 4


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Storms:
    """Each list has an array for every storm, with a row for each of its pixels."""

    coords: list[np.ndarray]
    """In km, on a 12 km grid."""
    forecast: list[np.ndarray]
    obs: list[np.ndarray]
    """`max(√forecast + errors, 0)²`, in mm. In the censored model, `max(μ + σ errors, 0)²`."""
    errors: list[np.ndarray]
    """Gaussian fields. Where no rain falls, `storms.error_field` cannot see how far below 0 they went."""
    theta: np.ndarray
    """(s, 2), or (s, 3) in the censored model: each true θ, from a normal with `mean` and `covariance`."""
    mean: np.ndarray
    covariance: np.ndarray


def _censored_rain(forecast: np.ndarray, coords: np.ndarray, errors: np.ndarray) -> np.ndarray:
    middle = predictors(forecast, coords, SCALES)[:, 2]
    return np.maximum(-1.3 + 0.2 * np.sqrt(forecast) + 1.5 * middle + np.exp(0.2 * middle) * errors, 0) ** 2


def storms(key: Array, count: int = 47, pixels: int = 2500, *, model: str = "gaussian") -> Storms:
    """Round storms of half to one and a half times `pixels`. The sizes are random, so `jit` fails.

    `model` is `"gaussian"`, that of `storms.fit`, or `"censored"`, that of `storms.fit_censored`.
    """
    check_choice("model", model, ("gaussian", "censored"))
    check_count("count", count)
    check_count("pixels", pixels, minimum=30)
    layout_key, field_key = jax.random.split(key)
    rng, dtype = host_generator(layout_key), float_dtype(0.0)
    radii = PIXEL * np.sqrt(pixels * rng.uniform(0.5, 1.5, count) / math.pi)
    reach = math.ceil(math.sqrt(1.5 * pixels / math.pi))
    axis = PIXEL * np.arange(-reach, reach + 1)
    grid = np.stack(np.meshgrid(axis, axis), -1).reshape(-1, 2)

    is_censored = model == "censored"
    mean, covariance = (_CENSORED_MEAN, _CENSORED_COVARIANCE) if is_censored else (_MEAN, _COVARIANCE)
    theta = rng.multivariate_normal(mean, covariance, count, method="cholesky")
    logs = [2 * theta[:, 1], theta[:, 2]] if is_censored else [theta[:, 1], theta[:, 1] - theta[:, 0]]
    variance, range_ = np.exp(logs).astype(dtype)
    errors = np.asarray(spatial.simulate(field_key, grid, variance, range_))
    if is_censored:
        errors = errors + (theta[:, :1] * np.exp(theta[:, 1:2])).astype(dtype)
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
    coords = [grid[kept] + shift for kept, shift in zip(inside, centre, strict=True)]
    if is_censored:
        obs = list(map(_censored_rain, forecast, coords, own_errors))
    return Storms(
        coords=coords,
        forecast=forecast,
        obs=obs,
        errors=own_errors,
        theta=theta,
        mean=mean.copy(),
        covariance=covariance.copy(),
    )
