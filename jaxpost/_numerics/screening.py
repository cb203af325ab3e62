"""Leave out missing rows, and say what is wrong with the rest. Rows are the first axis."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpost._numerics.arrays import power
from jaxpost._status import Status


class Masked(NamedTuple):
    """A row that is left out has a weight of 0, columns of 0, and another row's obs."""

    obs: Array
    columns: tuple[Array, ...]
    weight: Array
    n: Array
    invalid: Array


class Moments(NamedTuple):
    centre: Array
    deviation: Array
    noise: Array
    """The deviation that rounding alone can cause."""

    @property
    def constant(self) -> Array:
        return self.deviation <= jnp.maximum(self.noise, 1e-9 * jnp.abs(self.centre))

    @property
    def stretch(self) -> Array:
        """The factor that standardises the values, or 0 if they are constant."""
        return jnp.where(self.constant, 0, 1 / jnp.where(self.constant, 1, self.deviation))


def _any(flags: Any) -> Array:
    return functools.reduce(jnp.logical_or, flags)


def mask(obs: Array, columns: Sequence[Array], weight: Array, supported: Array) -> Masked:
    values = (obs, *columns, weight)
    present = ~_any(map(jnp.isnan, values)) & (weight != 0)
    faulty = present & (_any(map(jnp.isinf, values)) | (weight < 0) | ~supported)
    used = present & ~faulty
    filler = jnp.where(used, obs, -jnp.inf).max(0)
    return Masked(
        jnp.where(used, obs, jnp.where(jnp.isfinite(filler), filler, 1)),
        tuple(jnp.where(used, column, 0) for column in columns),
        jnp.where(used, weight, 0),
        used.sum(0, jnp.int32),
        faulty.any(0),
    )


def moments(values: Array, share: Array) -> Moments:
    """`share` sums to 1. A second pass corrects the first, so that float32 tells a constant in kelvin."""
    rough = (share * values).sum(0)
    correction = (share * (values - rough)).sum(0)
    variance = (share * (values - rough) ** 2).sum(0) - correction**2
    centre, deviation = rough + correction, power(jnp.maximum(variance, 0), 0.5)
    return Moments(centre, deviation, 4 * jnp.finfo(values.dtype).eps * (jnp.abs(centre) + deviation))


def residual_floor(of_obs: Moments, noise: Array) -> Array:
    """The residual at or below which a fit counts as exact. It is never 0."""
    floor = jnp.maximum(of_obs.noise + noise, 1e-9 * (of_obs.deviation + jnp.abs(of_obs.centre)))
    return jnp.where(floor > 0, floor, 1e-9)


def screen(
    masked: Masked, min_rows: int, constant_obs: Array, exact: Array, constant_predictor: Array
) -> Array:
    """What the data alone say: `OK` or `CONSTANT_PREDICTOR` if there is something to solve."""
    status = jnp.where(constant_predictor, Status.CONSTANT_PREDICTOR, Status.OK)
    status = jnp.where(constant_obs, Status.CONSTANT_OBS, jnp.where(exact, Status.EXACT_FIT, status))
    status = jnp.where(masked.n < min_rows, Status.TOO_FEW_ROWS, status)
    return jnp.where(masked.invalid, Status.INVALID_INPUT, status).astype(jnp.int32)
