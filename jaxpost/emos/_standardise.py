"""Mask, screen and standardise training data, so that any units and float32 work alike."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpost._numerics import screening
from jaxpost._numerics.arrays import ratio
from jaxpost._runtime.tracing import host_or_traced
from jaxpost._status import Status
from jaxpost.emos._model import Model, Rows
from jaxpost.families._base import Response
from jaxpost.families._design import Design


class Window(NamedTuple):
    """Training data as given, each (rows, batch). NaN leaves a row out, except in a predictor."""

    obs: Any
    mean: Any
    spread: Any
    """None for a deterministic forecast."""
    weight: Any
    predictors: Any = None
    """With a last axis of the predictors, or None."""

    @property
    def has_forecast(self) -> Any:
        xp = host_or_traced(self)
        return xp.isfinite(self.mean) & (self.spread is None or xp.isfinite(self.spread))

    def inputs(self, design: Design) -> Array:
        """(j, n): all inputs of the design, for rows (n,) with predictors."""
        return jnp.concatenate([jnp.stack(design.moments(self.mean, self.spread)), self.predictors.T])

    def in_order(self, order: np.ndarray) -> "Window":
        """Flat, with the rows at `order`."""
        return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[self.obs.ndim :])[order], self)


class WindowProblem(NamedTuple):
    """A window ready to solve. In the data's units the coefficients are `offset + basis · x`."""

    raw: Rows
    rows: Rows
    start: Array
    intercepts: Sequence[Array]
    offset: Array
    basis: Array
    n: Array
    total_weight: Array
    status: Array


def standardise(model: Model, window: Window) -> WindowProblem:
    family = model.family
    regressors = model.design.regressors(window.mean, window.spread)
    masked = screening.mask(window.obs, regressors, window.weight, family._supports(window.obs))
    # The optimum does not depend on these constants, so no gradient needs to pass through them.
    obs, columns, weight, _, _ = lax.stop_gradient(masked)
    total_weight = weight.sum(0)
    per_weight = ratio(jnp.ones_like(total_weight), total_weight, 0)
    share, target = weight * per_weight, family._linearise(obs)
    of_target, *of_columns = (screening.moments(values, share) for values in (target, *columns))

    first = of_columns[0]
    anomaly, signal = target - of_target.centre, (columns[0] - first.centre) * first.stretch
    slope = (share * anomaly * signal).sum(0)
    residual = jnp.sqrt((share * (anomaly - slope * signal) ** 2).sum(0))
    floor = screening.residual_floor(of_target, jnp.abs(slope) * first.stretch * first.noise)
    standard = model.standardise(masked.obs, share, of_target.centre, jnp.maximum(residual, floor))
    shifts, sizes, intercepts, gain = lax.stop_gradient(standard[1:])
    status = screening.screen(
        masked,
        model.min_rows,
        constant_obs=(of_target if family._has_location else screening.moments(obs, share)).constant,
        exact=(residual <= floor) & family._has_location,
        constant_predictor=functools.reduce(jnp.logical_or, (moments.constant for moments in of_columns)),
    )

    zero, size = jnp.zeros_like(slope), len(intercepts) + len(columns)
    start, offset, basis = [], [], [[zero] * size for _ in range(size)]
    for k, moments in enumerate(of_columns):
        # Trust a mean that never varied, and ignore any other such predictor.
        held_slope = jnp.where(moments.constant, float(k == 0 and family._has_location), zero)
        start += [intercepts[k], slope * gain if k == 0 else zero]
        offset += [shifts[k] - held_slope * moments.centre, held_slope]
        basis[2 * k][2 * k : 2 * k + 2] = sizes[k], -sizes[k] * moments.stretch * moments.centre
        basis[2 * k + 1][2 * k + 1] = sizes[k] * moments.stretch
    for k in range(len(columns), len(intercepts)):
        basis[len(start)][len(start)] = sizes[k]
        start.append(intercepts[k])
        offset.append(shifts[k])

    raw = Rows(Response(masked.obs), masked.columns, masked.weight * per_weight, (zero,) * len(columns))
    rows = Rows(
        standard.response,
        tuple(
            jnp.where(weight > 0, (values - moments.centre) * moments.stretch, 0)
            for values, moments in zip(masked.columns, of_columns, strict=True)
        ),
        raw.share,
        tuple(moments.constant.astype(zero.dtype) for moments in of_columns),
    )
    stacked = jnp.stack(start), intercepts, jnp.stack(offset), jnp.array(basis)
    return WindowProblem(raw, rows, *stacked, masked.n, total_weight, model.screen_tail(masked, status))


def flag_exact(model: Model, window: Window, status: Array) -> Array:
    """A family with no location can fit obs that equal the forecasts, but its scale then means nothing."""
    if model.family._has_location:
        return status
    apart = jnp.abs(window.obs - window.mean) > 4 * jnp.finfo(window.obs.dtype).eps * window.obs
    exact = ~(apart & (window.weight > 0)).any(0) & (status < Status.EXACT_FIT)
    return jnp.where(exact, Status.EXACT_FIT, status).astype(jnp.int32)
