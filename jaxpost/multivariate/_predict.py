"""Forecast from a joint model, or from each draw of its posterior."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxpost._numerics.arrays import common_shape, float_dtype
from jaxpost._runtime.waiting import awaited
from jaxpost.additive._fit import cases
from jaxpost.distributions import BasicCholesky, ModifiedCholesky, MultivariateNormal
from jaxpost.multivariate import _design, _likelihood
from jaxpost.multivariate._estimate import Frame
from jaxpost.multivariate._fit import Fit, check_fit, stack
from jaxpost.multivariate._layout import Each, JointLayout, layout_of
from jaxpost.multivariate._posterior import Posterior


def unpack(fitted: Fit | Posterior) -> tuple[Fit, Array]:
    """The fit, and coefficients (..., draws, p). A fit is its own one draw."""
    if isinstance(fitted, Posterior):
        return fitted.fit, fitted._pooled
    check_fit(fitted)
    return fitted, fitted.coef[..., None, :]


def stacked(fit: Fit, columns: Mapping[str, Any]) -> Any:
    """All the model's covariates, (..., names, n). Those not in `columns` are 0."""
    shape = common_shape(**{f"data[{name!r}]": np.shape(column) for name, column in columns.items()}) or (1,)
    common_shape(**{"fit": fit.status.shape, "data (without its last axis)": shape[:-1]})
    names, dtype = layout_of(fit._structure).names, float_dtype(fit.coef, *columns.values())
    return stack({name: columns.get(name, 0.0) for name in names}, shape, dtype)


def over_batch(function: Callable[..., Any], fit: Fit, coef: Array, covariates: Array) -> Any:
    """Apply `function(frame, coef, table, usable)` to each model. Its arguments hold no NaN."""
    layout, batch = layout_of(fit._structure), fit.status.shape
    whole = np.broadcast_shapes(batch, covariates.shape[:-2])

    def one(model: tuple[Frame, Array], covariates: Array) -> Any:
        frame, coef = model
        fitted, known = jnp.isfinite(coef).all(), jnp.isfinite(covariates).all(0)
        frame, coef = jax.tree.map(
            lambda leaf: jnp.where(fitted, leaf, 1).astype(covariates.dtype), (frame, coef)
        )
        everywhere = jnp.broadcast_to(fitted & known, covariates.shape)
        table = _design.table(layout, frame.placements, jnp.where(known, covariates, 0), everywhere)
        return function(frame, coef, table, fitted & known)

    def flat(leaf: Array, axes: int) -> Array:
        return jnp.broadcast_to(leaf, whole + leaf.shape[axes:]).reshape(math.prod(whole), *leaf.shape[axes:])

    models = jax.tree.map(lambda leaf: flat(leaf, len(batch)), (fit._frame, coef))
    results = jax.vmap(one)(models, flat(covariates, covariates.ndim - 2))
    return jax.tree.map(lambda leaf: leaf.reshape(whole + leaf.shape[1:]), results)


def forecast(
    layout: JointLayout, frame: Frame, design: Each[Array], usable: Array, x: Array
) -> MultivariateNormal:
    """A batch (n,), in the units of the obs."""
    predictors = _design.predictors(_design.local(layout, x), design)
    lead = np.arange(layout.leads)[:, None] - np.arange(layout.lags + 1)
    rows = _likelihood.factor(layout, predictors.scale, predictors.dependence)
    rows = jnp.where(lead[..., None] >= 0, rows / frame.unit[np.maximum(lead, 0), None], 0)
    loc, diagonal, band = (
        frame.centre[:, None] + frame.unit[:, None] * predictors.mean,
        rows[:, 0],
        rows[:, 1:],
    )
    form: Any = BasicCholesky
    parts = loc, diagonal, band
    if layout.kind != "basic":
        form, parts = ModifiedCholesky, (loc, diagonal**-2, 0 - band / diagonal[:, None])
    return form(*(jnp.moveaxis(jnp.where(usable, part, jnp.nan), -1, 0) for part in parts))


@jax.jit
def _predict(fitted: Fit | Posterior, covariates: Array) -> MultivariateNormal:
    fit, coef = unpack(fitted)
    layout = layout_of(fit._structure)

    def one(frame: Frame, coef: Array, table: Array, usable: Array) -> MultivariateNormal:
        def of_draw(x: Array) -> MultivariateNormal:
            return forecast(layout, frame, _design.matrices(layout, table), usable, x)

        return jax.vmap(of_draw)(coef) if isinstance(fitted, Posterior) else of_draw(coef[0])

    return over_batch(one, fit, coef, covariates)


@awaited
def predict(fit: Fit | Posterior, data: Mapping[str, ArrayLike]) -> MultivariateNormal:
    """The joint forecasts, a batch (..., n), for covariates that are (n,) or (..., n).

    They are a `BasicCholesky` for that kind, and a `ModifiedCholesky` for the others. A row with
    a covariate missing is NaN. A posterior gives a forecast for each draw: (..., chains · draws, n).
    """
    fitted = unpack(fit)[0]
    return _predict(fit, stacked(fitted, cases(data, layout_of(fitted._structure).names)))
