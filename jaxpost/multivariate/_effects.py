"""Read one predictor of a joint model, or one of its terms, with a pointwise credible band."""

import functools
import numbers
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxpost._numerics.arrays import check_choice, check_level, covariates
from jaxpost._numerics.linalg.dense import dot
from jaxpost._runtime import chunks
from jaxpost._runtime.waiting import awaited
from jaxpost.additive import Band, Term
from jaxpost.additive._fit import cases
from jaxpost.additive._terms import Margin, own_blocks
from jaxpost.multivariate import _design, _predict
from jaxpost.multivariate._estimate import Frame
from jaxpost.multivariate._fit import Fit
from jaxpost.multivariate._layout import Each, JointLayout, layout_of, term_layout
from jaxpost.multivariate._posterior import Posterior
from jaxpost.multivariate._structure import check_entry


class _Entry(NamedTuple):
    parameter: str
    lead: int
    lag: int


def _read(layout: JointLayout, parameter: str, entry: Any) -> _Entry:
    check_choice("parameter", parameter, Each._fields)
    if parameter == "dependence":
        order = layout.leads - 1 if layout.kind == "constant" else layout.structure.order
        earlier, lead = check_entry("entry", entry, layout.leads, order)
        return _Entry(parameter, lead, lead - earlier)
    if not isinstance(entry, numbers.Integral) or not 0 <= int(entry) < layout.leads:
        raise ValueError(
            f"entry must be a lead from 0 to {layout.leads - 1} for the {parameter}; got {entry!r}"
        )
    return _Entry(parameter, int(entry), 0)


def _link(layout: JointLayout, entry: _Entry, forecast: Any) -> Array:
    parameter, lead, lag = entry
    loc, positive, band = jax.tree.leaves(forecast)
    if parameter == "mean":
        return loc[:, lead]
    if not layout.structure.models_correlation:
        return jnp.log(positive[:, lead]) if parameter == "scale" else band[:, lead, lag - 1]
    if parameter == "scale":
        return jnp.log(forecast.variance()[:, lead]) / 2
    correlation = forecast.correlation()[:, lead - lag, lead]
    return correlation * lax.rsqrt(1 - correlation**2)


def _term(layout: JointLayout, entry: _Entry, term: Term, frame: Frame, table: Array, x: Array) -> Array:
    parameter, lead, lag = entry
    coef, unit = getattr(_design.local(layout, x), parameter)[lead], frame.unit
    if parameter == "mean":
        coef *= unit[lead]
    elif parameter == "dependence":
        coef = (
            coef[lag - 1]
            if layout.lag_basis is None
            else dot(layout.lag_basis[:, lag - 1].astype(x.dtype), coef)
        )
        coef *= {"modified": unit[lead] / unit[lead - lag], "basic": 1 / unit[lead - lag]}.get(layout.kind, 1)
    if term.by is not None:
        # Straight lines come first among the margins, and the slope of one is its stretch.
        by = Margin(term.by)
        table = table.at[layout.rows[by][0]].set(frame.placements[0].stretch[layout.margins.index(by)])
    spans, blocks = term_layout(layout.terms(*entry)).spans, own_blocks(term)
    index = np.concatenate([np.r_[spans[0, block]] for block in blocks])
    return dot(coef[index], _design.products(table, layout.columns([blocks])[0]))


@functools.partial(jax.jit, static_argnums=(1, 2))
def _band(fitted: Fit | Posterior, entry: _Entry, term: Term | None, values: Array, level: Array) -> Band:
    fit, coef = _predict.unpack(fitted)
    layout = layout_of(fit._structure)

    def one(frame: Frame, coef: Array, table: Array, usable: Array) -> Band:
        def curve(x: Array) -> Array:
            if term is not None:
                return _term(layout, entry, term, frame, table, x)
            return _link(
                layout, entry, _predict.forecast(layout, frame, _design.matrices(layout, table), usable, x)
            )

        curves = chunks.seal(lax.map(curve, coef))
        ends = jnp.full((2, len(usable)), jnp.nan, curves.dtype)
        if isinstance(fitted, Posterior):
            ends = jnp.quantile(curves, jnp.stack([1 - level, 1 + level]).astype(curves.dtype) / 2, axis=0)
        return Band(*(jnp.where(usable, each, jnp.nan) for each in (curves.mean(0), *ends)))

    return _predict.over_batch(one, fit, coef, values)


@awaited
def predictor(
    fit: Fit | Posterior,
    parameter: str,
    entry: int | tuple[int, int],
    data: Mapping[str, ArrayLike],
    *,
    level: float = 0.95,
) -> Band:
    """One additive predictor at `data`, on its link scale and in the units of the obs.

    `parameter` is "mean" or "scale", with a lead as `entry`, or "dependence", with a pair (i, j).
    `data` needs only that predictor's covariates. The band needs a `Posterior`: it is NaN for a `Fit`.
    """
    fitted = _predict.unpack(fit)[0]
    layout = layout_of(fitted._structure)
    chosen = _read(layout, parameter, entry)
    check_level("level", level)
    columns = cases(data, term_layout(layout.terms(*chosen)).names)
    return _band(fit, chosen, None, _predict.stacked(fitted, columns), level)


@awaited
def effect(
    fit: Fit | Posterior,
    parameter: str,
    entry: int | tuple[int, int],
    term: Term,
    data: Mapping[str, ArrayLike],
    *,
    level: float = 0.95,
) -> Band:
    """One term of that predictor, as `additive.effect` defines it."""
    fitted = _predict.unpack(fit)[0]
    layout = layout_of(fitted._structure)
    chosen = _read(layout, parameter, entry)
    check_level("level", level)
    terms = layout.terms(*chosen)
    if not isinstance(term, Term) or not set(own_blocks(term)) <= set(term_layout(terms).blocks[0]):
        raise ValueError(f"term must be one that {parameter} {entry} was fitted with: {terms}; got {term!r}")
    return _band(fit, chosen, term, _predict.stacked(fitted, covariates(data, term.covariates)), level)
