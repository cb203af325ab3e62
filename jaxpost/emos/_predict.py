"""Forecasts from the fits of `fit`."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxpost._numerics.arrays import as_array, as_floats, check_made_by, common_shape
from jaxpost._numerics.mistakes import check_paired
from jaxpost._runtime import chunks
from jaxpost._runtime.waiting import awaited
from jaxpost.distributions import Distribution
from jaxpost.emos._fallback import stand_in
from jaxpost.emos._fit import Fit
from jaxpost.emos._model import forecast, linked_parameters
from jaxpost.emos._predictors import InputScaling, widened
from jaxpost.emos._series import named_predictors
from jaxpost.emos._standardise import Window
from jaxpost.families._design import Design


def _completed(
    scaling: InputScaling, inputs: Array, moments: int, batch: tuple[int, ...]
) -> tuple[Array, Array]:
    """Inputs (j, ..., n) with estimates for the missing predictors, and each row's ignorance."""

    def one(item: tuple[InputScaling, Array]) -> tuple[Array, Array]:
        own, values = item
        used = jnp.isfinite(values[:moments]).all(0)
        columns, missing = own.columns(values, used)
        estimates = own.inputs(own.filled(columns, missing), jnp.where(used, values[0], 0))
        return jnp.where(missing, estimates, values), own.ignorance(missing)

    *whole, length = inputs.shape[1:]

    def flat(leaf: Array) -> Array:
        tail = leaf.shape[len(batch) :]
        return jnp.broadcast_to(jnp.asarray(leaf, inputs.dtype), (*whole, *tail)).reshape(-1, *tail)

    series = jnp.moveaxis(inputs, 0, -2).reshape(-1, len(inputs), length)
    filled, ignorance = chunks.seal(lax.map(one, (jax.tree.map(flat, scaling), series)))
    return jnp.moveaxis(filled, -2, 0).reshape(inputs.shape), ignorance.reshape(inputs.shape[1:])


@functools.partial(jax.jit, static_argnums=0)
def _predict(design: Design, fit: Fit, values: list[Array]) -> Distribution:
    """`values` are the mean, any spread, and the predictors."""
    coef, mean, *rest = as_floats(fit.coef, *values)
    spread, batch = rest.pop(0) if design.has_spread else None, coef.shape[:-1]
    coef, status, experience = jax.tree.map(
        lambda leaf: jnp.expand_dims(leaf, len(batch)) if batch else leaf, (coef, fit.status, fit._experience)
    )
    coef = jnp.moveaxis(coef, -1, 0)

    def of(coef: Array, regressors: Sequence[Array], inputs: Array | None = None) -> Distribution:
        linked, known = linked_parameters(design, coef, regressors, inputs)
        rows = jax.tree.map(
            lambda leaf: jnp.broadcast_to(leaf, known.shape), Window(None, mean, spread, None)
        )
        return forecast(design, stand_in(design, coef, status, experience, rows, linked)[0], known)[0]

    if fit._scaling is None:
        return of(coef, design.regressors(mean, spread))
    shape = jnp.broadcast_shapes(coef.shape[1:], *map(jnp.shape, values))
    inputs = jnp.stack(
        [jnp.broadcast_to(each, shape or (1,)) for each in (*design.moments(mean, spread), *rest)]
    )
    inputs, ignorance = _completed(fit._scaling, inputs, 1 + design.has_spread, batch)
    coef = jnp.broadcast_to(
        jnp.expand_dims(coef, range(1, 1 + inputs.ndim - coef.ndim)), (len(coef), *inputs.shape[1:])
    )
    coef = widened(design, coef, inputs, ignorance)
    result = of(coef, [inputs[column] for column in design.own_inputs], inputs)
    return jax.tree.map(lambda leaf: leaf.reshape(shape), result)


@awaited
def predict(fit: Fit, mean: ArrayLike, spread: ArrayLike | None, *, predictors: Any = None) -> Distribution:
    """The forecasts (..., n) of a fit with batch shape (...). They are NaN where it has no result.

    Where a fit cannot speak for a row, as for a storm after a dry spell, the raw forecast stands in.

    Args:
        fit: What `fit` returned.
        mean, spread: (..., n). The spread is None if it was so in the fit.
        predictors: Those of the fit, matched by name. Where one is NaN, an estimate stands in for it,
            and the forecast of a location widens.

    Raises:
        ValueError: If the spread or the predictors are not those that the fit was given.
    """
    check_made_by("fit", fit, Fit, "emos.fit")
    further = named_predictors(predictors)
    if tuple(further) != fit.predictors:
        wanted, given = (", ".join(names) or "none" for names in (fit.predictors, further))
        raise ValueError(f"predictors must be those of the fit ({wanted}); got {given}")
    if (spread is not None) != fit._has_spread:
        raise ValueError(
            f"the fit was given {'a' if fit._has_spread else 'no'} spread, so predict needs the same"
        )
    named = {"mean": as_array(mean)} | ({} if spread is None else {"spread": as_array(spread)})
    named |= {f"predictors[{name!r}]": values for name, values in further.items()}
    check_paired(False, **{name: np.shape(each) for name, each in named.items()})
    batch, shape = fit.coef.shape[:-1], common_shape(**{name: np.shape(each) for name, each in named.items()})
    if batch:
        if len(shape) <= len(batch):
            raise ValueError(f"mean needs the fit's batch axes {batch} and a last axis of cases; got {shape}")
        common_shape(**{"fit": batch, "mean (without its last axis)": shape[:-1]})
    return _predict(fit._design, fit, list(named.values()))
