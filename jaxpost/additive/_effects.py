"""Read a fitted model: a term's effect, or a whole predictor, with a pointwise band."""

import functools
from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy import special
from jax.typing import ArrayLike

from jaxpost._numerics.arrays import check_choice, check_level, covariates, power
from jaxpost._numerics.linalg.dense import dot
from jaxpost._runtime.waiting import awaited
from jaxpost.additive._fit import Fit, cases
from jaxpost.additive._layout import TermLayout, product
from jaxpost.additive._posterior import Posterior
from jaxpost.additive._predict import over_batch, unpack
from jaxpost.additive._terms import Margin, Term, own_blocks


class Band(NamedTuple):
    """Each is (..., n), on the parameter's link scale."""

    estimate: Array
    lower: Array
    upper: Array


class Effect(NamedTuple):
    estimate: Array
    lower: Array
    upper: Array
    edf: Array
    """(...): the term's effective degrees of freedom. Near 0, it has been shrunk away."""


@functools.partial(jax.jit, static_argnums=(2, 3))
def _band(
    fit: Fit, draws: Array | None, k: int, term: Term | None, columns: dict[str, Array], level: Array
) -> Band:
    layout = TermLayout(fit._terms)
    blocks = layout.blocks[k] if term is None else own_blocks(term)
    index = jnp.concatenate([jnp.r_[layout.spans[k, block]] for block in blocks])

    def one(fitted: tuple[Fit, Array | None], columns: dict[str, Array], known: Array) -> Band:
        (fit, draws), like = fitted, known.astype(fitted[0].coef.dtype)
        bases = layout.bases(fit._placements, columns)
        if term is not None and term.by is not None:
            by = Margin(term.by)
            bases[by] = jnp.ones_like(like)[None] * fit._placements[layout.margins.index(by)].stretch
        matrix = jnp.concatenate([product(block, bases, like) for block in blocks])
        tails = jnp.stack([1 - level, 1 + level]).astype(like.dtype) / 2
        if draws is None:
            estimate = dot(jnp.nan_to_num(fit.coef[index]), matrix)
            variance = (matrix * dot(jnp.nan_to_num(fit.cov[index][:, index]), matrix)).sum(0)
            ends = estimate + special.ndtri(tails)[:, None] * power(jnp.maximum(variance, 0), 0.5)
            usable = jnp.isfinite(fit.coef).all()
        else:
            curves = dot(jnp.nan_to_num(draws[:, index]), matrix)
            estimate, ends, usable = curves.mean(0), jnp.quantile(curves, tails, axis=0), fit.converged
        return Band(
            jnp.where(known & usable, estimate, jnp.nan), *jnp.where(known & fit.converged, ends, jnp.nan)
        )

    return over_batch(one, (fit, draws), fit.status.shape, columns)


def _parameter_index(fit: Fit, parameter: str, level: float) -> int:
    check_choice("parameter", parameter, fit.parameters)
    check_level("level", level)
    return fit.parameters.index(parameter)


@awaited
def predictor(
    fit: Fit | Posterior, parameter: str, data: Mapping[str, ArrayLike], *, level: float = 0.95
) -> Band:
    """The sum of a parameter's intercept and terms at `data`, with a credible band."""
    fit, draws = unpack(fit)
    k = _parameter_index(fit, parameter, level)
    return _band(fit, draws, k, None, cases(data, TermLayout(fit._terms[k : k + 1]).names), level)


@awaited
def effect(
    fit: Fit | Posterior, parameter: str, term: Term, data: Mapping[str, ArrayLike], *, level: float = 0.95
) -> Effect:
    """One term's effect at the covariates in `data`, with a credible band.

    The band is Laplace's for a `Fit`, and that of the draws for a `Posterior`. The effect of one
    covariate averages 0 over the training rows. With `by`, the effect is the whole coefficient of
    that covariate, and the same term without `by` gives the effect at the covariate's mean.
    """
    fit, draws = unpack(fit)
    k, layout = _parameter_index(fit, parameter, level), TermLayout(fit._terms)
    if not isinstance(term, Term) or not all(block in layout.blocks[k] for block in own_blocks(term)):
        raise ValueError(f"term must be one that {parameter} was fitted with: {fit._terms[k]}; got {term!r}")
    edf = sum(fit._edf[..., layout.spans[k, block]].sum(-1) for block in own_blocks(term))
    band = _band(fit, draws, k, term, covariates(data, term.covariates), level)
    return Effect(band.estimate, band.lower, band.upper, jnp.asarray(edf))
