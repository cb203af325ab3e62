"""The further predictors of `Adaptive`, and the fixed priors that stand in for choosing its smoothing."""

from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpost._numerics.linalg.dense import dot
from jaxpost.additive import _objective
from jaxpost.additive._estimate import AdditiveProblem
from jaxpost.additive._layout import TermLayout
from jaxpost.additive._smoothing import Penalty
from jaxpost.distributions._families import Family, Response
from jaxpost.emos import _running
from jaxpost.emos._schemes import Adaptive

# Priors are for standardised coefficients. They were chosen on Magdeburg before 2012 and on Hannover.
_SEASONAL_SD = {"centre": (0.4, 0.25), "scale": (0.15,)}  # of the intercept's cycle, and of the slope's
_SPREAD_SLOPE_SD = 0.15
_LARGEST_ERROR = {"error": 3.0, "scale": 16.0}  # so that one faulty obs cannot drag the next forecasts


class Memory(NamedTuple):
    """What it takes to carry the running means on."""

    coef: Array
    """Of the seasonal fit whose errors are followed."""
    unit: Array
    """The residual scale of a location, and otherwise 1."""
    sums: Array


class _Feature(NamedTuple):
    kind: Literal["error", "level", "scale"]
    parameter: int
    half_life: float
    prior_mean: float
    prior_sd: float


def _features(family: Family, scheme: Adaptive) -> list[_Feature]:
    # A prior mean above 0 lets a new bias be followed even if the training years had none.
    lives = sorted(scheme.error_half_lives)
    errors = [
        _Feature("error", k, days, 0.35 if days == lives[-1] else 0.1, 0.1)
        for k in range(family.scale_index)
        for days in lives
    ]
    level = [_Feature("level", 0, days, 0.0, 0.04) for days in lives[:1]]
    return [*errors, *level, _Feature("scale", family.scale_index, scheme.scale_half_life, 0.15, 0.15)]


def half_lives(family: Family, scheme: Adaptive) -> tuple[float, ...]:
    return tuple(feature.half_life for feature in _features(family, scheme))


def _level(memory: Memory, matrices: Sequence[Array]) -> Array:
    """The seasonal fit's first predictor, less its intercept."""
    return dot(memory.coef[1 : len(matrices[0])], matrices[0][1:]) / memory.unit


def terms(family: Family, scheme: Adaptive, memory: Memory, matrices: Sequence[Array], obs: Array) -> Array:
    """What each row adds to the running sums.

    An error is the slope of the row's log-likelihood in a parameter, so it averages 0 in any family.
    For a normal, those of the location and the scale come to z and z² − 1.
    """
    verified = jnp.isfinite(obs) & family.supports(obs)
    predictors = _objective.predictors(memory.coef, matrices)
    response = Response(jnp.where(verified, obs, float(np.clip(1, family.lower, family.upper))))
    slopes = jax.grad(lambda at: -family.loss("log", response, at).sum())(predictors)
    if family.has_location:
        slopes[0] *= jnp.exp(predictors[1])

    def value(feature: _Feature) -> Array:
        if feature.kind == "level":
            return _level(memory, matrices)
        largest = _LARGEST_ERROR[feature.kind]
        return jnp.clip(slopes[feature.parameter], -largest, largest)

    return _running.as_terms(
        jnp.stack([value(feature) for feature in _features(family, scheme)], 1), verified
    )


def with_running_means(
    family: Family, scheme: Adaptive, memory: Memory, matrices: Sequence[Array], sums: Array
) -> tuple[Array, ...]:
    """Each further column is 0 when no recent row is verified."""
    extended, (means, freshness) = list(matrices), _running.means(sums)
    for (kind, k, *_), column, fresh in zip(_features(family, scheme), means.T, freshness.T, strict=True):
        if kind == "scale":
            column = jnp.log(jnp.maximum(1 + column, 0.1))
        elif kind == "level":
            column = column - fresh * _level(memory, matrices)
        extended[k] = jnp.concatenate([extended[k], column[None]])
    return tuple(extended)


def fixed_penalty(family: Family, layout: TermLayout) -> np.ndarray:
    penalty = layout.penalties.sum(0)
    for (k, block), span in layout.spans.items():
        kind = "scale" if k == family.scale_index else "centre"
        if any(margin.period for margin in block):
            penalty[span] /= _SEASONAL_SD[kind][len(block) - 1] ** 2
        elif block and kind == "scale":
            penalty[span] = _SPREAD_SLOPE_SD**-2
    return penalty


def extend(
    family: Family, scheme: Adaptive, problem: AdditiveProblem, matrices: tuple[Array, ...], start: Array
) -> AdditiveProblem:
    """The seasonal problem with the further columns in `matrices`."""
    data, features = problem.data, _features(family, scheme)

    def with_further(values: Array, further: Callable[[_Feature], float]) -> Array:
        return jnp.concatenate(
            [
                jnp.append(part, np.array([further(f) for f in features if f.parameter == k], part.dtype))
                for k, part in enumerate(_objective.split(values, data.matrices))
            ]
        )

    ridge = with_further(data.penalty.ridge, lambda feature: feature.prior_sd**-2)
    extended = data._replace(
        matrices=tuple(jnp.where(data.weight > 0, matrix, 0) for matrix in matrices),
        penalty=Penalty(ridge),
        centre=with_further(data.centre, lambda feature: feature.prior_mean),
    )
    return problem._replace(data=extended, start=with_further(jax.lax.stop_gradient(start), lambda _: 0))
