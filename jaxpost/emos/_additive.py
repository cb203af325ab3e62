"""Train one series on a window, as an additive model.

A parameter's columns are those of the scheme's terms, then any of the predictors, then any running errors.
"""

import functools
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpost._runtime.records import saved_as
from jaxpost._status import has_result, is_converged
from jaxpost.additive import _objective
from jaxpost.additive._basis import Placement
from jaxpost.additive._estimate import AdditiveEstimate, AdditiveProblem, estimate
from jaxpost.additive._smoothing import Penalty
from jaxpost.emos._adaptive import RunningErrors
from jaxpost.emos._estimate import Estimate, regressor_ranges
from jaxpost.emos._experience import summarise, with_seasons
from jaxpost.emos._model import Model
from jaxpost.emos._scheme import Scheme
from jaxpost.emos._shrinkage import with_predictors
from jaxpost.emos._standardise import flag_exact
from jaxpost.emos._stretches import Stretch
from jaxpost.families._design import Design


@saved_as("additive_fit")
class Trained(NamedTuple):
    placements: tuple[Placement, ...]
    coef: Array
    cov: Any
    loglik: Array
    n: Array
    status: Array
    ranges: Array | None
    memory: Any = None
    """The `Memory` of a scheme that follows its errors."""
    scaling: Any = None
    """The `InputScaling` of a model with predictors."""
    sizes: Any = None
    """With predictors, each parameter's standardised unit."""
    path: Any = None
    """Textbook coefficients that were found another way. `coef` then holds what the predictors change."""
    experience: Any = None
    """As in an `Estimate`."""


def covariates_of(design: Design, rows: Stretch) -> dict[str, Array]:
    regressors = design.regressors(rows.window.mean, rows.window.spread)
    return {"season": rows.season, **{f"x{k}": values for k, values in enumerate(regressors)}}


def usable_rows(rows: Stretch, covariates: dict[str, Array]) -> Array:
    return functools.reduce(jnp.logical_and, map(jnp.isfinite, covariates.values()), rows.window.weight > 0)


def _from_optimum(problem: AdditiveProblem, fit: AdditiveEstimate) -> AdditiveProblem:
    """The problem with the fit's smoothing held fixed, to start where the fit ended."""
    start = jnp.where(is_converged(fit.status), problem.standardised(jnp.nan_to_num(fit.coef)), problem.start)
    data = problem.data._replace(penalty=Penalty(problem.data.penalty(fit.log_smoothing)))
    return problem._replace(data=data, start=start)


def _informative_rows(model: Model, problem: AdditiveProblem) -> Array:
    """Those whose obs is not on a bound. A few wet days among dry ones would fit any predictor."""
    lowest, highest = model.family._limits
    return ((problem.data.weight > 0) & (problem.obs > lowest) & (problem.obs < highest)).sum()


def _or_else(
    fit: AdditiveEstimate, problem: AdditiveProblem, first: AdditiveEstimate, plain: AdditiveProblem
) -> AdditiveEstimate:
    """The fit with predictors or, if only the `first` has an optimum, that one with 0 for all it lacks."""
    failed = is_converged(first.status) & ~is_converged(fit.status)
    pairs = zip(_objective.split(first.coef, plain.data.matrices), problem.data.matrices, strict=True)
    coef = jnp.concatenate([jnp.pad(own, (0, len(matrix) - len(own))) for own, matrix in pairs])
    return fit._replace(
        coef=jnp.where(failed, coef, fit.coef),
        loglik=jnp.where(failed, first.loglik, fit.loglik),
        status=jnp.where(failed, first.status, fit.status),
    )


def _on_path(
    trained: Trained,
    path: Estimate,
    plain: AdditiveProblem,
    first: AdditiveEstimate,
    widths: Sequence[int],
) -> Trained:
    """Keep a path's coefficients, and add the difference that the predictors make to the window's optimum."""
    solved = is_converged(trained.status) & is_converged(first.status)
    parts = jnp.split(jnp.where(solved, trained.coef, 0), list(itertools.accumulate(widths[:-1])))
    before = _objective.split(jnp.where(solved, first.coef, 0), plain.data.matrices)
    return trained._replace(
        coef=jnp.concatenate(
            [part.at[: len(own)].add(-own) for part, own in zip(parts, before, strict=True)]
        ),
        cov=None,
        loglik=path.loglik + jnp.where(solved, trained.loglik - first.loglik, 0),
        status=path.status,
        path=path.coef,
    )


def train(
    model: Model, scheme: Scheme, rows: Stretch, stations: int, path: Estimate | None = None
) -> Trained:
    """`path` is the scheme's own fit of these rows, if it has one."""
    design, covariates = model.design, covariates_of(model.design, rows)
    problem = plain = scheme._prepare(model, rows, covariates)
    rough = scheme._has_fixed_priors
    fit = first = estimate(model, plain, rough)
    first_coef, memory, added = jnp.nan_to_num(first.coef), None, None
    if model.predictors or scheme._follows_errors:
        problem = _from_optimum(plain, first)
    if model.predictors:
        age = None if rows.links is None else rows.links.age
        solved = is_converged(first.status) & (_informative_rows(model, plain) >= model.min_rows)
        added = with_predictors(model, problem, solved, rows.window.inputs(design), scheme._bends, age)
        problem = added.problem
        first_coef = jnp.where(has_result(first.status), problem.in_data_units(problem.start), 0)
    if scheme._follows_errors:
        errors = RunningErrors(model.family, scheme)
        problem, memory = errors.added_to(problem, first_coef, plain.data.matrices[0], rows, stations)
    if problem is not plain:
        fit = estimate(model, problem, rough, wide=rough and bool(model.predictors))
    if model.predictors:
        fit = _or_else(fit, problem, first, plain)

    present = usable_rows(rows, covariates) & jnp.isfinite(rows.window.obs)
    ranges = regressor_ranges(design, list(covariates.values())[1:], present)
    status = flag_exact(model, rows.window, fit.status)
    cov = fit.cov if model.with_errors else None
    trained = Trained(problem.placements, fit.coef, cov, fit.loglik, problem.n, status, ranges, memory)
    experience = summarise(model.family, rows.window, present)
    if scheme._is_seasonal:
        experience = with_seasons(experience, rows.window.obs, rows.season, present)
    trained = trained._replace(experience=experience)
    if added is None:
        return trained
    widths = [len(matrix) for matrix in problem.data.matrices]
    trained = trained._replace(scaling=added.scaling, sizes=jnp.stack(problem.sizes))
    if model.family._has_location:
        first_added = len(plain.data.matrices[0])
        effects = jnp.where(is_converged(fit.status), fit.coef, 0)[
            first_added : len(added.problem.data.matrices[0])
        ]
        scaling = added.scaling._replace(loadings=effects * added.per_scale)
        trained = trained._replace(coef=fit.coef.at[widths[0]].add(added.optimism), scaling=scaling)
    return trained if path is None else _on_path(trained, path, plain, first, widths)
