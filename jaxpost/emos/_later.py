"""The coefficients that a trained additive model gives to the rows that come after its window."""

import functools
import itertools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxpost._numerics.arrays import power
from jaxpost._numerics.linalg.dense import dot
from jaxpost._status import Status, is_converged
from jaxpost.calibration import _running
from jaxpost.emos._adaptive import RunningErrors
from jaxpost.emos._additive import Trained, covariates_of, usable_rows
from jaxpost.emos._estimate import Estimate
from jaxpost.emos._experience import in_season
from jaxpost.emos._model import Model
from jaxpost.emos._predictors import InputScaling, widened
from jaxpost.emos._reasons import Explained, reasons_of
from jaxpost.emos._scheme import Scheme, layout_of
from jaxpost.emos._stretches import Stretch

_FURTHEST_CLIP = 1.0  # what a predictor's excess may be worth, in the standardised units of a parameter


class _LaterRows:
    """The columns of rows that come after training."""

    def __init__(self, model: Model, scheme: Scheme, trained: Trained, rows: Stretch) -> None:
        self.design, self.trained, self.rows = model.design, trained, rows
        self.layout, self.running = layout_of(scheme, model.design), RunningErrors(model.family, scheme)
        self.covariates = covariates_of(self.design, rows)
        self.usable = usable_rows(rows, self.covariates)
        if model.predictors:
            scaling: InputScaling = trained.scaling
            self.raw, missing = scaling.columns(rows.window.inputs(self.design), self.usable)
            self.clipped = jnp.clip(self.raw, scaling.low[:, None], scaling.high[:, None])
            is_input = jnp.arange(len(missing))[:, None] < len(self.design.inputs)
            self.is_linear = is_input & ~missing & (self.clipped == self.raw)
            self.filled, self.ignorance = scaling.filled(self.clipped, missing), scaling.ignorance(missing)

    def of_terms(self, covariates: dict[str, Array]) -> tuple[Array, ...]:
        return self.layout.matrices(self.layout.bases(self.trained.placements, covariates), self.rows.season)

    def with_predictors(self, matrices: Sequence[Array], columns: Array) -> list[Array]:
        """The scale's column for rows that lack a predictor is 0 here, as `widened` takes its place."""
        extended = [jnp.concatenate([matrix, columns]) for matrix in matrices[: self.design.varying]]
        if self.design.family._has_location:
            extended[1] = jnp.pad(extended[1], [(0, 1), (0, 0)])
        return [*extended, *matrices[len(extended) :]]

    def error_terms(self) -> Array:
        clean = {name: jnp.where(self.usable, values, 0) for name, values in self.covariates.items()}
        matrices = [jnp.where(self.usable, matrix, 0) for matrix in self.of_terms(clean)]
        memory, obs = self.trained.memory, jnp.where(self.usable, self.rows.window.obs, jnp.nan)
        level = memory.level(matrices[0])
        if self.design.predictors:
            matrices = self.with_predictors(matrices, self.filled)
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
                matrices = self.with_predictors(matrices, linear)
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


def coefficients(model: Model, scheme: Scheme, trained: Trained, rows: Stretch) -> Explained:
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
    if design.predictors:
        values = widened(design, values.T, rows.window.inputs(design), later.ignorance).T
    runs_away = is_converged(status) & (functools.reduce(jnp.maximum, excess) > _FURTHEST_CLIP)
    reasons = None
    if model.with_reasons:
        lines, inputs = (intercepts[0], slopes[0][0]), later.clipped if design.predictors else None
        reasons = reasons_of(design, later.layout, coef[: starts[1]], lines, inputs)

    def each_row(value: Array) -> Array:
        return jnp.broadcast_to(value, (len(zero), *value.shape))

    estimates = Estimate(
        coef=jnp.where(jnp.isfinite(trained.coef).all(), values, jnp.nan),
        se=jnp.where(variance > 0, power(jnp.maximum(variance, 0), 0.5), jnp.nan),
        status=jnp.where(runs_away, Status.EXTRAPOLATED, status).astype(jnp.int32),
        experience=None if trained.experience is None else in_season(trained.experience, rows.season),
        **{name: jax.tree.map(each_row, getattr(trained, name)) for name in ("loglik", "n", "ranges")},
    )
    return Explained(estimates, reasons)
