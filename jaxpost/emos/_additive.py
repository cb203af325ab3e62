"""One series as an additive model: train on a window, then give later rows their coefficients.

A parameter's columns are those of the scheme's terms, then any of the predictors, then any running errors.
"""

import functools
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpost._numerics.arrays import power
from jaxpost._numerics.linalg.dense import dot
from jaxpost._runtime.records import saved_as
from jaxpost._status import Status, has_result, is_converged
from jaxpost.additive import _objective
from jaxpost.additive._basis import Placement
from jaxpost.additive._estimate import AdditiveEstimate, AdditiveProblem, estimate
from jaxpost.additive._smoothing import Penalty
from jaxpost.calibration import _running
from jaxpost.emos._adaptive import RunningErrors
from jaxpost.emos._estimate import Estimate, regressor_ranges
from jaxpost.emos._model import Model
from jaxpost.emos._predictors import InputScaling
from jaxpost.emos._scheme import Scheme, layout_of
from jaxpost.emos._shrinkage import with_predictors
from jaxpost.emos._standardise import flag_exact
from jaxpost.emos._stretches import Stretch
from jaxpost.families._design import Design

_FURTHEST_CLIP = 1.0  # what a predictor's excess may be worth, in the standardised units of a parameter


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
    """Textbook coefficients that were found another way. `coef` then holds the predictors' part alone."""


def _covariates(design: Design, rows: Stretch) -> dict[str, Array]:
    regressors = design.regressors(rows.window.mean, rows.window.spread)
    return {"season": rows.season, **{f"x{k}": values for k, values in enumerate(regressors)}}


def _usable(rows: Stretch, covariates: dict[str, Array]) -> Array:
    return functools.reduce(jnp.logical_and, map(jnp.isfinite, covariates.values()), rows.window.weight > 0)


def _from_optimum(problem: AdditiveProblem, fit: AdditiveEstimate) -> AdditiveProblem:
    """The problem with the fit's smoothing held fixed, to start where the fit ended."""
    start = jnp.where(is_converged(fit.status), problem.standardised(jnp.nan_to_num(fit.coef)), problem.start)
    data = problem.data._replace(penalty=Penalty(problem.data.penalty(fit.log_smoothing)))
    return problem._replace(data=data, start=start)


def _on_path(
    design: Design,
    trained: Trained,
    path: Estimate,
    plain: AdditiveProblem,
    first: AdditiveEstimate,
    widths: Sequence[int],
) -> Trained:
    """Keep a path's coefficients, and add the predictors' terms and what they do to the intercepts."""
    solved = is_converged(trained.status) & is_converged(first.status)
    parts = jnp.split(jnp.where(solved, trained.coef, 0), list(itertools.accumulate(widths[:-1])))
    before = _objective.split(jnp.where(solved, first.coef, 0), plain.data.matrices)
    shifts = [parts[k][0] - before[k][0] if column is None else 0 for _, k, column, _ in design.textbook]
    return trained._replace(
        coef=jnp.concatenate([part.at[: len(own)].set(0) for part, own in zip(parts, before, strict=True)]),
        cov=None,
        loglik=path.loglik + jnp.where(solved, trained.loglik - first.loglik, 0),
        status=path.status,
        path=path.coef + jnp.array(shifts),
    )


def train(
    model: Model, scheme: Scheme, rows: Stretch, stations: int, path: Estimate | None = None
) -> Trained:
    """`path` is the scheme's own fit of these rows, if it has one."""
    design, covariates = model.design, _covariates(model.design, rows)
    problem = plain = scheme._prepare(model, rows, covariates)
    rough = scheme._has_fixed_priors
    fit = first = estimate(model, plain, rough)
    first_coef, memory, added = jnp.nan_to_num(first.coef), None, None
    if model.predictors or scheme._follows_errors:
        problem = _from_optimum(plain, first)
    if model.predictors:
        age = None if rows.links is None else rows.links.age
        added = with_predictors(
            model, problem, is_converged(first.status), rows.window.inputs(design), scheme._bends, age
        )
        problem = added.problem
        first_coef = jnp.where(has_result(first.status), problem.in_data_units(problem.start), 0)
    if scheme._follows_errors:
        errors = RunningErrors(model.family, scheme)
        problem, memory = errors.added_to(problem, first_coef, plain.data.matrices[0], rows, stations)
    if problem is not plain:
        fit = estimate(model, problem, rough, rough_cov=rough and bool(model.predictors))

    present = _usable(rows, covariates) & jnp.isfinite(rows.window.obs)
    ranges = regressor_ranges(design, list(covariates.values())[1:], present)
    status = flag_exact(model, rows.window, fit.status)
    cov = fit.cov if model.with_errors else None
    trained = Trained(problem.placements, fit.coef, cov, fit.loglik, problem.n, status, ranges, memory)
    if added is None:
        return trained
    widths = [len(matrix) for matrix in problem.data.matrices]
    coef = fit.coef.at[widths[0]].add(added.widening) if model.family._has_location else fit.coef
    trained = trained._replace(coef=coef, scaling=added.scaling, sizes=jnp.stack(problem.sizes))
    return trained if path is None else _on_path(design, trained, path, plain, first, widths)


def ignorance_coefficient(model: Model, scheme: Scheme, trained: Trained) -> Array | None:
    """That of the last column of the scale, in a model with predictors and no running errors."""
    if not model.family._has_location:
        return None
    return trained.coef[layout_of(scheme, model.design).span(1).stop + 2 * len(model.design.inputs)]


class _LaterRows:
    """The columns of rows that come after training."""

    def __init__(self, model: Model, scheme: Scheme, trained: Trained, rows: Stretch) -> None:
        self.design, self.trained, self.rows = model.design, trained, rows
        self.layout, self.running = layout_of(scheme, model.design), RunningErrors(model.family, scheme)
        self.covariates = _covariates(self.design, rows)
        self.usable = _usable(rows, self.covariates)
        if model.predictors:
            scaling: InputScaling = trained.scaling
            self.raw, missing = scaling.columns(rows.window.inputs(self.design), self.usable)
            self.clipped = jnp.clip(self.raw, scaling.low[:, None], scaling.high[:, None])
            is_input = jnp.arange(len(missing))[:, None] < len(self.design.inputs)
            self.is_linear = is_input & ~missing & (self.clipped == self.raw)
            self.filled, self.ignorance = scaling.filled(self.clipped, missing), scaling.ignorance(missing)

    def of_terms(self, covariates: dict[str, Array]) -> tuple[Array, ...]:
        return self.layout.matrices(self.layout.bases(self.trained.placements, covariates), self.rows.season)

    def with_predictors(self, matrices: Sequence[Array], columns: Array, ignorance: Array) -> list[Array]:
        extended = [jnp.concatenate([matrix, columns]) for matrix in matrices[: self.design.varying]]
        if self.design.family._has_location:
            extended[1] = jnp.concatenate([extended[1], ignorance[None]])
        return [*extended, *matrices[len(extended) :]]

    def error_terms(self) -> Array:
        clean = {name: jnp.where(self.usable, values, 0) for name, values in self.covariates.items()}
        matrices = [jnp.where(self.usable, matrix, 0) for matrix in self.of_terms(clean)]
        memory, obs = self.trained.memory, jnp.where(self.usable, self.rows.window.obs, jnp.nan)
        level = memory.level(matrices[0])
        if self.design.predictors:
            matrices = self.with_predictors(matrices, self.filled, self.ignorance)
        return self.running.terms(memory, matrices, level, obs)

    def as_function_of_moments(self, follows_errors: bool) -> Any:
        """From the mean's regressor and the spread to all columns, where the predictors are 0.

        A bend, and a predictor that is missing or was clipped, is a constant here. So the intercept has it.
        """
        trained, rows = self.trained, self.rows
        if follows_errors:
            lives = self.running.half_lives
            sums = _running.sums_at_issue(
                self.error_terms(), rows.links, lives, rows.lead, trained.memory.sums
            )

        def columns(moments: tuple[Array, ...]) -> list[Array]:
            own = {f"x{k}": moments[column] for k, column in enumerate(self.design.own_inputs)}
            terms = self.of_terms({"season": rows.season, **own})
            matrices = list(terms)
            if self.design.predictors:
                inputs = jnp.pad(jnp.stack(moments), [(0, len(self.design.predictors)), (0, 0)])
                linear = jnp.where(self.is_linear, trained.scaling.columns(inputs, True)[0], self.filled)
                matrices = self.with_predictors(matrices, linear, self.ignorance)
            if follows_errors:
                further = self.running.columns(trained.memory.level(terms[0]), sums)
                matrices = [jnp.concatenate(pair) for pair in zip(matrices, further, strict=True)]
            return matrices

        return columns


def sums_of_later(model: Model, scheme: Scheme, trained: Trained, rows: Stretch, days: Array) -> Array:
    """The running sums of later rows alone, `days` after the end of training."""
    later, links = _LaterRows(model, scheme, trained, rows), rows.links._replace(age=rows.links.age + days)
    return _running.sums_at_end(
        later.error_terms(), links, later.running.half_lives, len(trained.memory.sums)
    )


def coefficients(model: Model, scheme: Scheme, trained: Trained, rows: Stretch) -> Estimate:
    """Each later row's coefficients of the design's inputs. They take in the season and running errors."""
    design, later, zero = model.design, _LaterRows(model, scheme, trained, rows), jnp.zeros_like(rows.season)
    count = 1 + design.has_spread
    intercepts, along = jax.linearize(later.as_function_of_moments(scheme._follows_errors), (zero,) * count)
    slopes = [along(tuple(zero + (other == column) for other in range(count))) for column in range(count)]
    coef, status = jnp.nan_to_num(trained.coef), jnp.broadcast_to(trained.status, zero.shape)
    cov = None if trained.cov is None else jnp.nan_to_num(trained.cov)
    starts = [0, *itertools.accumulate(map(len, intercepts))]

    def of_moment(k: int, column: int | None) -> tuple[Array, Array]:
        span, matrix = slice(starts[k], starts[k + 1]), (intercepts if column is None else slopes[column])[k]
        variance = zero if cov is None else (matrix * dot(cov[span, span], matrix)).sum(0)
        return dot(coef[span], matrix)[None], variance[None]

    def of_predictors(k: int) -> tuple[Array, Array]:
        first = starts[k] + later.layout.span(k).stop - later.layout.span(k).start
        span, factor = (
            slice(first, first + len(later.raw)),
            trained.scaling.stretch[:, None] * later.is_linear,
        )
        variance = 0 * factor if cov is None else cov.diagonal()[span, None] * factor**2
        excess.append(dot(jnp.abs(coef[span]), jnp.abs(later.raw - later.clipped)) / trained.sizes[k])
        return (coef[span, None] * factor)[count : len(design.inputs)], variance[count : len(design.inputs)]

    found, excess = [], [zero]
    for _, k, column, _ in design.coefficients:
        if column is None or column < count:
            found.append(of_moment(k, column))
        elif column == count:
            found.append(of_predictors(k))
    values, variance = (jnp.concatenate(each).T for each in zip(*found, strict=True))
    if trained.path is not None:
        values = values.at[:, : len(trained.path)].add(trained.path)
    runs_away = is_converged(status) & (functools.reduce(jnp.maximum, excess) > _FURTHEST_CLIP)

    def each_row(value: Array) -> Array:
        return jnp.broadcast_to(value, (len(zero), *value.shape))

    return Estimate(
        coef=jnp.where(jnp.isfinite(trained.coef).all(), values, jnp.nan),
        se=jnp.where(variance > 0, power(jnp.maximum(variance, 0), 0.5), jnp.nan),
        status=jnp.where(runs_away, Status.EXTRAPOLATED, status).astype(jnp.int32),
        **{name: jax.tree.map(each_row, getattr(trained, name)) for name in ("loglik", "n", "ranges")},
    )
