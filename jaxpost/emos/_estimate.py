"""Fit a batch of windows to their optimum."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxpost._numerics.arrays import power
from jaxpost._numerics.linalg import unrolled
from jaxpost._numerics.solvers import first_order, implicit, newton
from jaxpost._runtime import chunks
from jaxpost._runtime.records import saved_as
from jaxpost._status import Status, has_result, is_converged
from jaxpost.emos._experience import summarise
from jaxpost.emos._model import Model, linear
from jaxpost.emos._standardise import Window, WindowProblem, flag_exact, standardise
from jaxpost.families._design import Design

_VALUES_PER_CHUNK = 1 << 17


@saved_as("window_fit")
class Estimate(NamedTuple):
    """The results of a batch of fits, with the batch first."""

    coef: Array
    se: Array
    loglik: Array
    n: Array
    status: Array
    ranges: Any
    """(batch, guarded, 2): the least and the greatest in training of each `guarded` regressor, if any is."""
    cov: Array | None = None
    experience: Any = None
    """(batch, fields) of an `Experience`. Models of formats 1 and 2 have none."""


def chunk_size(rows: int) -> int:
    """How many windows of this many rows fit the cache together."""
    return chunks.power_of_two_below(_VALUES_PER_CHUNK // max(rows, 32))


def _minimise(model: Model, problem: WindowProblem) -> newton.BatchSolution:
    arguments, wanted = (model.objective, problem.start, problem.rows), is_converged(problem.status)
    if model.optimizer is not None:
        steps = model.max_steps or 2000
        return first_order.minimise(*arguments, wanted=wanted, max_steps=steps, optimizer=model.optimizer)
    lanes = max(chunk_size(len(problem.rows.share)) // 8, 16)
    return newton.minimise(*arguments, wanted=wanted, max_steps=model.max_steps or 100, lanes=lanes)


def _covariance(model: Model, problem: WindowProblem, x: Array, solved: Array) -> Array:
    """The inverse information for the likelihood; for the CRPS, the sandwich that holds for any loss."""
    hessian = model.objective(x, problem.rows).hessian
    inverse = unrolled.inverse(jnp.where(solved, hessian, unrolled.identity_like(hessian)))
    if model.loss != "log":
        inverse = unrolled.sandwich(inverse, model.gradient_products(x, problem.rows))
    total_weight = jnp.where(solved, problem.total_weight, 1)
    flags = [flag for held in problem.rows.held for flag in (solved, solved & (held == 0))]
    known = jnp.stack(flags + [solved] * (len(x) - len(flags)))
    return jnp.where(
        known & known[:, None], unrolled.sandwich(problem.basis, inverse) / total_weight, jnp.nan
    )


def log_likelihood(model: Model, problem: WindowProblem, coef: Array) -> Array:
    raw = problem.raw
    used = raw.share > 0
    parameters = [jnp.where(used, parameter, 0) for parameter in linear(coef, raw.regressors)]
    return -(raw.share * model.family._loss("log", raw.response, parameters)).sum(0) * problem.total_weight


def guarded(design: Design) -> list[int]:
    """The parameters that a regressor far outside its training range would make run away."""
    return [k for k in range(len(design.own_inputs)) if design.family.parameters[k].link == "log"]


def regressor_ranges(design: Design, regressors: Sequence[Array], used: Array) -> Array | None:
    if not guarded(design):
        return None
    values = jnp.stack([regressors[k] for k in guarded(design)], -1)
    ends = (
        jnp.where(used[..., None], values, jnp.inf).min(0),
        jnp.where(used[..., None], values, -jnp.inf).max(0),
    )
    return jnp.stack(ends, -1)


def estimate(model: Model, window: Window) -> Estimate:
    problem = standardise(model, window)
    x, converged = _minimise(model, problem)
    parameters = linear(x, lax.stop_gradient(problem.rows.regressors))
    changes = [now - first for now, first in zip(parameters, problem.intercepts, strict=True)]
    degenerate = model.family.degenerate(changes, problem.rows.share > 0)
    reset = jnp.stack([degenerate[k] for k in model.owners()])
    reset &= is_converged(problem.status)
    status = jnp.where(is_converged(problem.status) & ~converged, Status.NOT_CONVERGED, problem.status)
    status = jnp.where(reset.any(0), Status.DEGENERATE, status).astype(jnp.int32)
    solved, usable = is_converged(status), has_result(status)

    x = implicit.differentiable(model.objective, jnp.where(reset, problem.start, x), problem.rows, solved)
    coef = problem.offset + unrolled.apply(problem.basis, x)
    cov = jnp.moveaxis(_covariance(model, problem, x, solved), -1, 0)
    variance = jnp.diagonal(cov, axis1=1, axis2=2)
    return Estimate(
        coef=jnp.where(usable, coef, jnp.nan).T,
        se=jnp.where(variance >= 0, power(jnp.where(variance >= 0, variance, 0), 0.5), jnp.nan),
        loglik=jnp.where(usable, log_likelihood(model, problem, coef), jnp.nan),
        n=problem.n,
        status=flag_exact(model, window, status),
        ranges=regressor_ranges(model.design, problem.raw.regressors, problem.raw.share > 0),
        cov=cov,
        experience=summarise(model.family, window, problem.raw.share > 0),
    )
