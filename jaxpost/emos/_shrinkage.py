"""Add the predictors to a fitted model, each with a penalty that the training rows choose.

A coefficient has a normal prior about 0. Its variance is a part that all predictors share, which suits
many weak ones, plus a part of its own, which suits a few strong ones. Both follow MacKay's updates of the
marginal likelihood, in the quadratic approximation at the fit without predictors. A part of its own must
pass a threshold that grows with the number of predictors, so that the luckiest noise gets none.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpost._numerics.arrays import power, ratio
from jaxpost._numerics.linalg import dense
from jaxpost._numerics.linalg.dense import dot
from jaxpost.additive import _objective
from jaxpost.additive._estimate import AdditiveProblem
from jaxpost.emos._model import Model
from jaxpost.emos._predictors import InputScaling, TrainingColumns, growth, standardise
from jaxpost.families._base import Family, Response

_UPDATES = 4  # fewer leave noise in the fits of short archives, and more shrink weak predictors too far
_LEAST_VARIANCE, _MOST_VARIANCE = 1e-3, 1e4  # of a prior, in units of the coefficient's sampling variance
_OWN_THRESHOLD = 1.2  # in squared standard errors, for each factor of e in the number of predictors
_WIDEST_PRIOR = 0.5  # the standard deviation, for a parameter with a log or logit link
_LEAST_NEWS = 0.02  # the share of a column's variance that counts as new, however much the model explains
_FOLDS, _FOLD_DAYS = 24, 8.0
_GROWTH_SD = 0.5  # of the prior of the coefficient of `growth`, about 1


class Selection(NamedTuple):
    """What one parameter makes of the columns."""

    coef: Array
    variance: Array
    """Of each coefficient's prior, in units of its sampling variance."""
    edf: Array
    noise: Array
    """The share of the error's variance that the columns leave."""


def select(correlation: Array, evidence: Array, doubt: Array, rows: Array | None, most: Array) -> Selection:
    """The priors of coefficients whose `evidence`, in standard errors, has this `correlation`.

    `doubt` is how many times noisier each is than that. If `rows` counts the rows, the noise is estimated
    too. No variance is above `most`.
    """
    count = jnp.maximum(correlation.trace(), 1)
    own_threshold = 1 + _OWN_THRESHOLD * jnp.log(1 + count)

    def update(parts: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Selection]:
        shared, own = parts
        variance = jnp.minimum(shared + own, most)
        inverse = dense.inverse(correlation, 1 / variance)
        coef, edf = dot(inverse, evidence), jnp.maximum(1 - inverse.diagonal() / variance, 0)
        noise = jnp.ones_like(count) if rows is None else jnp.maximum(1 - dot(coef, evidence) / rows, 1e-4)
        pull, room = (coef / variance) ** 2 / noise, doubt * (edf + 1e-6) / variance
        parts = shared * pull.sum() / room.sum(), own * pull / (own_threshold * room)
        shared, own = (jnp.clip(part, _LEAST_VARIANCE, _MOST_VARIANCE) for part in parts)
        return (shared, own), Selection(coef, variance, edf.sum(), noise)

    path = lax.scan(update, (jnp.ones_like(count), jnp.ones_like(evidence)), length=_UPDATES + 1)[1]
    return jax.tree.map(lambda leaf: leaf[-1], path)


def _doubt(columns: Array, pulls: Array, share: Array, folds: Array, expected: Array) -> Array:
    """How much more each column's evidence varies from fold to fold than independent rows would make it.

    Errors persist for days, and pooled stations share them, so there are fewer cases than rows.
    """
    sums, sizes = dot(columns, (folds * pulls).T), dot(folds, share)
    scatter = ((sums - sums.sum(1, keepdims=True) * sizes) ** 2).sum(1)
    scatter /= jnp.maximum(1 - (sizes**2).sum(), 0.1)
    pooled = ratio(scatter.sum(), expected.sum(), 1.0)
    return jnp.maximum((ratio(scatter, expected, 1.0) + pooled) / 2, 1)


def _slopes(
    family: Family, response: Response, predictors: list[Array], k: int, used: Array
) -> tuple[Array, Array]:
    """The slope of each row's log-likelihood in parameter k, and the curvature of its negative."""

    def loss(value: Array) -> Array:
        return family._loss("log", response, [*predictors[:k], value, *predictors[k + 1 :]]).sum()

    slope, curvature = jax.jvp(jax.grad(loss), (predictors[k],), (jnp.ones_like(predictors[k]),))
    used &= jnp.isfinite(slope + curvature)
    return jnp.where(used, -slope, 0), jnp.where(used, curvature, 0)


class _Step(NamedTuple):
    """One Newton step, with an average curvature, for one parameter, with the columns added."""

    change: Array
    """Of the coefficients that the parameter had."""
    selection: Selection
    coef: Array
    precision: Array
    """Of each column's prior, if the loss of a row has a curvature of 1."""


def _step(
    model: Model,
    problem: AdditiveProblem,
    k: int,
    slopes: tuple[Array, Array],
    new: TrainingColumns,
    emphasis: Array,
    folds: Array | None,
) -> _Step:
    """`slopes` are those of parameter k, and `emphasis` averages them."""
    data, family = problem.data, model.family
    total, matrix = jnp.maximum(data.weight.sum(), 1e-6), data.matrices[k]
    (errors, curvature), share = slopes, data.weight / total
    noise = dot(emphasis, errors**2)
    information = jnp.maximum(dot(emphasis, curvature), noise / 4 + 1e-6)
    x, ridge = (_objective.split(each, data.matrices)[k] for each in (problem.start, data.penalty.ridge))
    ridge, pulls = ridge / (total * information), share * errors / information

    # Only what the parameter's own columns cannot express is news.
    weighted = (matrix * share).T
    inverse, cross = dense.inverse(dot(matrix, weighted), ridge), dot(new.values, weighted)
    own_step, explained = dot(inverse, dot(matrix, pulls) - ridge * x), dot(cross, inverse)
    news = new.gram - dot(explained, cross.T)
    size = jnp.maximum(news.diagonal(), 0) + _LEAST_NEWS
    unit, per_error = lax.rsqrt(size), jnp.sqrt(total * information)

    if folds is None:
        doubt = jnp.full_like(size, jnp.maximum(noise / information, 1))
    else:
        doubt = _doubt(new.values, pulls, share, folds, new.gram.diagonal() / per_error**2)
    is_location = k == 0 and family._has_location
    most = jnp.full_like(size, _MOST_VARIANCE)
    if family.parameters[k].link != "identity":
        most = jnp.clip(_WIDEST_PRIOR**2 * per_error**2 * size, _LEAST_VARIANCE, most)
    selection = select(
        unit[:, None] * news * unit,
        (dot(new.values, pulls) - dot(cross, own_step)) * unit * per_error,
        doubt,
        total if is_location else None,
        most,
    )
    coef = selection.coef * unit / per_error
    return _Step(own_step - dot(coef, explained), selection, coef, total * size / selection.variance)


class WithPredictors(NamedTuple):
    problem: AdditiveProblem
    """It starts close to its optimum."""
    scaling: InputScaling
    per_scale: Array
    """For a location, the inverse of the error's standard deviation at a scale of 1."""
    optimism: Array
    """What the log scale lacks, as errors in sample are smaller than those of new forecasts."""


def with_predictors(
    model: Model, problem: AdditiveProblem, solved: Array, inputs: Array, bends: bool, age: Array | None
) -> WithPredictors:
    """`problem` has fixed penalties, and starts at its optimum if it is `solved`. If not, nothing is added.

    Each parameter that is not a constant gains a column for each of the `inputs`. The scale of a location
    gains one more, so that rows which lack some do not widen the others. `age` is in days, or None for rows
    that are independent.
    """
    data, family, varying = problem.data, model.family, model.design.varying
    total = jnp.maximum(data.weight.sum(), 1e-6)
    new = standardise(inputs, (1 + model.has_spread) * bends, jnp.where(solved, data.weight / total, 0))
    folds = None
    if age is not None:
        folds = (jnp.floor(age / _FOLD_DAYS) % _FOLDS == jnp.arange(_FOLDS)[:, None]).astype(total.dtype)
    # Rows count by how far out they lie. On a dry day, neither the columns nor the errors do.
    emphasis = data.weight * ((new.values**2).sum(0) + 1e-3)
    emphasis = ratio(emphasis, emphasis.sum(), 0)

    before = _objective.predictors(problem.start, data.matrices)
    predictors, starts = list(before), _objective.split(problem.start, data.matrices)
    steps, curvatures = [], []
    for k in range(varying):
        errors, curvature = _slopes(family, data.response, predictors, k, solved & (data.weight > 0))
        curvatures.append(curvature)
        steps.append(step := _step(model, problem, k, (errors, curvature), new, emphasis, folds))
        starts[k] += step.change
        predictors[k] += dot(step.change, data.matrices[k]) + dot(step.coef, new.values)
        if k == 0 and family._has_location:
            narrowing = jnp.log(step.selection.noise) / 2
            starts[1], predictors[1] = starts[1].at[0].add(narrowing), predictors[1] + narrowing

    local = family._expand(model.loss, data.response, predictors)
    gain = jnp.where(data.weight > 0, family._loss(model.loss, data.response, before) - local.value, 0)
    helps = solved & (dot(data.weight, gain) > 0)
    columns, ridges, centres, coefs = ([jnp.zeros(0, total.dtype)] * len(before) for _ in range(4))
    for k, step in enumerate(steps):
        curvature = dot(emphasis, jnp.where(helps & (data.weight > 0), local.second[k][k], 1))
        columns[k], ridges[k] = new.values, jnp.maximum(curvature, 0.02) * step.precision
        coefs[k], centres[k] = jnp.where(helps, step.coef, 0), jnp.zeros_like(step.coef)

    per_scale = jnp.zeros_like(total)
    if family._has_location:
        per_scale = power(jnp.maximum(dot(emphasis, curvatures[0] * jnp.exp(2 * before[1])), 0), 0.5)
        ignorance = new.scaling._replace(loadings=coefs[0] * per_scale).ignorance(new.missing)
        columns[1] = jnp.concatenate([columns[1], growth(ignorance, predictors[1])[None]])
        ridges[1], centres[1] = jnp.append(ridges[1], _GROWTH_SD**-2), jnp.append(centres[1], 1)
        coefs[1] = jnp.append(coefs[1], -1)  # so it starts at 0
    moved = problem._replace(start=jnp.where(helps, jnp.concatenate(starts), problem.start))
    extended = moved.with_columns(columns, ridges, centres, coefs)
    return WithPredictors(extended, new.scaling, per_scale, steps[0].selection.edf / total)
