"""Mask, screen and standardise training data, so that any units and float32 work alike."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxpost._numerics.arrays import ratio
from jaxpost._numerics.status import Status
from jaxpost.emos._model import Model, Rows

_HELD_SLOPES = (1.0, 0.0)  # trust a mean that never varied, and ignore such a spread


class Window(NamedTuple):
    """Training data as given, each (rows, batch). NaN anywhere leaves a row out."""

    obs: Array
    mean: Array
    spread: Array
    weight: Array


class Problem(NamedTuple):
    """A window ready to solve. In the data's units the coefficients are `offset + basis · x`."""

    raw: Rows
    rows: Rows
    start: Array
    offset: Array
    basis: Array
    n: Array
    total_weight: Array
    status: Array
    """What the data alone say: `OK` or `CONSTANT_PREDICTOR` if there is something to solve."""


class _Moments(NamedTuple):
    centre: Array
    deviation: Array
    noise: Array
    """The deviation that rounding alone can cause."""


def _moments(values: Array, share: Array) -> _Moments:
    rough = (share * values).sum(0)
    correction = (share * (values - rough)).sum(0)
    variance = (share * (values - rough) ** 2).sum(0) - correction**2
    centre, deviation = rough + correction, jnp.sqrt(jnp.maximum(variance, 0))
    return _Moments(centre, deviation, 4 * jnp.finfo(values.dtype).eps * (jnp.abs(centre) + deviation))


def _is_constant(moments: _Moments) -> Array:
    return moments.deviation <= jnp.maximum(moments.noise, 1e-9 * jnp.abs(moments.centre))


def _mask(window: Window) -> tuple[Window, Array, Array]:
    """The window with 0 in the rows left out, how many rows remain, and whether it is invalid."""
    present = ~functools.reduce(jnp.logical_or, map(jnp.isnan, window)) & (window.weight != 0)
    faulty = present & functools.reduce(jnp.logical_or, map(jnp.isinf, window), window.weight < 0)
    used = present & ~faulty
    return Window(*(jnp.where(used, values, 0) for values in window)), used.sum(0, jnp.int32), faulty.any(0)


def standardise(model: Model, window: Window) -> Problem:
    window, count, invalid = _mask(window)
    # The optimum does not depend on these constants, so no gradient needs to pass through them.
    obs, mean, spread, weight = lax.stop_gradient(window)
    total_weight = weight.sum(0)
    per_weight = ratio(jnp.ones_like(total_weight), total_weight, 0)
    share = weight * per_weight
    of_obs, *of_predictors = (_moments(values, share) for values in (obs, mean, spread))
    constant = [_is_constant(moments) for moments in of_predictors]
    stretch = [
        jnp.where(fixed, 0, 1 / moments.deviation)
        for fixed, moments in zip(constant, of_predictors, strict=True)
    ]

    anomaly, signal = obs - of_obs.centre, (mean - of_predictors[0].centre) * stretch[0]
    slope = (share * anomaly * signal).sum(0)
    residual = jnp.sqrt((share * (anomaly - slope * signal) ** 2).sum(0))
    noise = of_obs.noise + jnp.abs(slope) * stretch[0] * of_predictors[0].noise
    floor = jnp.maximum(noise, 1e-9 * (of_obs.deviation + jnp.abs(of_obs.centre)))
    floor = jnp.where(floor > 0, floor, 1e-9)
    unit = jnp.maximum(residual, floor)

    status = jnp.select(
        [invalid, count < model.min_rows, _is_constant(of_obs), residual <= floor, constant[0] | constant[1]],
        [
            Status.INVALID_INPUT,
            Status.TOO_FEW_ROWS,
            Status.CONSTANT_OBS,
            Status.EXACT_FIT,
            Status.CONSTANT_PREDICTOR,
        ],
        Status.OK,
    ).astype(jnp.int32)

    zero, one = jnp.zeros_like(unit), jnp.ones_like(unit)
    offset, basis = [], [[zero] * 4 for _ in range(4)]
    for k, (shift, size) in enumerate([(of_obs.centre, unit), (jnp.log(unit), one)]):
        centre, held_slope = of_predictors[k].centre, jnp.where(constant[k], _HELD_SLOPES[k], zero)
        offset += [shift - held_slope * centre, held_slope]
        basis[2 * k][2 * k : 2 * k + 2] = size, -size * stretch[k] * centre
        basis[2 * k + 1][2 * k + 1] = size * stretch[k]

    raw = Rows(window.obs, (window.mean, window.spread), window.weight * per_weight, (zero, zero))
    used = weight > 0
    rows = Rows(
        jnp.where(used, (raw.obs - of_obs.centre) / unit, 0),
        tuple(
            jnp.where(used, (values - moments.centre) * factor, 0)
            for values, moments, factor in zip(raw.predictors, of_predictors, stretch, strict=True)
        ),
        raw.share,
        tuple(fixed.astype(unit.dtype) for fixed in constant),
    )
    start = jnp.stack([zero, slope / unit, zero, zero])
    return Problem(raw, rows, start, jnp.stack(offset), jnp.array(basis), count, total_weight, status)
