"""Forecast from an additive model, or from each draw of its posterior."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxpost._numerics.arrays import common_shape, float_dtype
from jaxpost._runtime.waiting import awaited
from jaxpost.additive import _objective
from jaxpost.additive._fit import Fit, cases, check_fit, family_of
from jaxpost.additive._layout import TermLayout
from jaxpost.additive._posterior import Posterior


def unpack(fitted: Fit | Posterior) -> tuple[Fit, Array | None]:
    """The fit, and any draws (..., chains · draws, p)."""
    if isinstance(fitted, Posterior):
        return fitted.fit, fitted._pooled
    check_fit(fitted)
    return fitted, None


def over_batch(
    function: Callable[..., Any], fitted: Any, batch: tuple[int, ...], columns: dict[str, Any]
) -> Any:
    """Apply `function(fitted, columns, known)` to each model. Covariates that are not known become 0."""
    shape = common_shape(**{f"data[{name!r}]": np.shape(column) for name, column in columns.items()}) or (1,)
    whole = common_shape(**{"fit": batch, "data (without its last axis)": shape[:-1]})
    dtype = float_dtype(*jax.tree.leaves((fitted, columns)))
    fitted = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, whole + leaf.shape[len(batch) :]), fitted)
    columns = {
        name: jnp.broadcast_to(jnp.asarray(c, dtype), whole + shape[-1:]) for name, c in columns.items()
    }
    known = functools.reduce(
        jnp.logical_and, map(jnp.isfinite, columns.values()), jnp.ones(whole + shape[-1:], bool)
    )
    for _ in whole:
        function = jax.vmap(function)
    return function(fitted, {name: jnp.where(known, column, 0) for name, column in columns.items()}, known)


@jax.jit
def _predict(fit: Fit, draws: Array | None, columns: dict[str, Array]) -> Any:
    layout = TermLayout(fit._terms)

    def one(fitted: tuple[Fit, Array], columns: dict[str, Array], known: Array) -> tuple[list[Array], Array]:
        fit, coef = fitted
        usable = jnp.isfinite(coef).all(-1, keepdims=True)
        matrices = layout.matrices(layout.bases(fit._placements, columns), known.astype(coef.dtype))
        return _objective.predictors(jnp.where(usable, coef, 0), matrices), known & usable

    coef = fit.coef if draws is None else draws
    return family_of(fit)._forecast(*over_batch(one, (fit, coef), fit.status.shape, columns))


@awaited
def predict(fit: Fit | Posterior, data: Mapping[str, ArrayLike]) -> Any:
    """The forecast distributions (..., n) for covariates that are (n,) or (..., n).

    A posterior gives a forecast for each draw: (..., chains · draws, n).
    """
    fit, draws = unpack(fit)
    return _predict(fit, draws, cases(data, TermLayout(fit._terms).names))
