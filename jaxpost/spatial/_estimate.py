"""Maximum likelihood for one field. The variance has a closed form, so the search is for the shape alone."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpost._numerics.arrays import ratio
from jaxpost._numerics.solvers import box_newton, first_order
from jaxpost._numerics.taylor import Taylor, expand, expand_by_differences, expand_by_jets
from jaxpost._runtime.sequential import one_at_a_time
from jaxpost._status import Status, has_result
from jaxpost.spatial import _exact, _vecchia
from jaxpost.spatial._fields import Field, FieldMethod, observed
from jaxpost.spatial._geometry import separation
from jaxpost.spatial._kernels import Matern, jitter
from jaxpost.spatial._plan import Plan
from jaxpost.spatial._scattered import NONE

FEWEST_POINTS = 10
_SHORTEST_RANGE, _LONGEST_RANGE = 0.2, 20.0  # of the spacing, and of the extent
_LARGEST_NUGGET = 1e3


def log_density(terms: Array, log_variance: Any, count: Any) -> Array:
    return -(count * (math.log(2 * math.pi) + log_variance) + terms[0] + jnp.exp(terms[1] - log_variance)) / 2


def _profile(terms: Array, count: Array) -> Array:
    """The negative log-likelihood at the best variance, less a constant."""
    return (count * terms[1] + terms[0]) / 2


def _local(taylor: Taylor, count: Array, tolerance: Any = 0) -> box_newton.Local:
    def profile(step: Array) -> Array:
        return _profile(taylor.at(step), count)

    here, eps = jnp.zeros_like(taylor.slope[0]), jnp.finfo(count.dtype).eps
    # Rounding grows as the variance that neighbours leave shrinks.
    noise = 30 * eps * taylor.value[2] / jnp.sqrt(count)
    tolerance = jnp.clip(noise, tolerance, 0.3).astype(count.dtype)
    derivatives = jax.grad(profile)(here), jax.hessian(profile)(here)
    return box_newton.Local(profile(here), *derivatives, 30 * eps * count + noise, tolerance, taylor)


def _start(kernel: Matern, values: Array, plan: Plan, lower: Array, upper: Array) -> Array:
    """The best of a few shapes, given each point's nearest neighbour alone."""
    nearest = plan.neighbours[:, 0]
    used = (plan.source != NONE) & (nearest != NONE)
    gap, previous = separation(plan.points.T, plan.points[nearest].T), values[nearest]

    def misfit(shape: Array) -> Array:
        correlation = kernel.correlation(gap, jnp.exp(shape[0])) / (1 + jnp.exp(shape[1:]).sum())
        variance = jnp.where(used, 1 - correlation**2 + jitter(values.dtype), 1)
        squares = jnp.where(used, (values - correlation * previous) ** 2, 0)
        return (jnp.log(variance) + squares / variance).sum()

    axes = jnp.linspace(lower[0] + 1, upper[0] - 1, 48), jnp.log(jnp.array([3e-3, 0.03, 0.2, 1], lower.dtype))
    shapes = jnp.stack(jnp.meshgrid(*axes[: len(lower)]), -1).reshape(-1, len(lower))
    return shapes[jnp.argmin(jax.lax.map(misfit, shapes))]


def _count(plan: Plan) -> Array:
    return jnp.maximum((plan.source != NONE).sum(), 1).astype(plan.points.dtype)


class _Optimum(NamedTuple):
    shape: Array
    terms: Array
    near: Taylor
    """At the last point evaluated."""
    free: Array
    """Which parameters are at a stationary point."""
    status: Array


def _search(method: FieldMethod, values: Array, plan: Plan) -> _Optimum:
    kernel, count, parameters = method.kernel, _count(plan), 1 + method.kernel.nugget
    least = jitter(values.dtype)
    lower = jnp.log(jnp.array([_SHORTEST_RANGE * plan.spacing, least], values.dtype))[:parameters]
    upper = jnp.log(jnp.array([_LONGEST_RANGE, _LARGEST_NUGGET], values.dtype))[:parameters]

    decay = jnp.array([2, 0], values.dtype)[:parameters]  # the likelihood is nearly linear in 1 / range²
    vecchia = functools.partial(expand, lambda shape: _vecchia.terms(kernel, shape, values, plan))

    def improve(expansion: Callable[[Array], Taylor], shape: Array, tolerance: Any) -> box_newton.BoxSolution:
        steps = method.max_steps if method.optimizer is None else 1  # which judges where an optimiser ended
        return box_newton.minimise(
            lambda at: _local(expansion(at), count, tolerance), shape, lower, upper, decay, count > 1, steps
        )

    def descend(start: Array) -> Array:
        loss = jax.value_and_grad(
            lambda shape: _profile(method.terms(kernel, jnp.clip(shape, lower, upper), values, plan), count)
        )
        solver = method.optimizer, method.max_steps
        return first_order.minimise_penalised(loss, jnp.zeros_like(start), count, start, count > 1, *solver)

    # Each likelihood starts from the optimum of a far cheaper one. Tolerances are in standard errors, and
    # as the last step is taken too, an estimate is good to about their square.
    last = jnp.where(count > 1000, 3e-3, 1e-7)
    starts = _start(kernel, values, plan, lower, upper)[None]
    if kernel.nugget:  # a short range can pass for a nugget, and each may have its own maximum
        starts = jnp.vstack([starts, jnp.log(jnp.array([0.3, 1], values.dtype))])
    jet = functools.partial(_exact.jet, kernel, values, plan)
    exact = functools.partial(expand_by_jets, jet)
    if method.optimizer is None:
        both = jax.lax.map(lambda start: improve(vecchia, start, 0.05 if method.exact else last), starts)
    else:
        both = jax.lax.map(
            lambda start: improve(exact if method.exact else vecchia, descend(start), 0.02), starts
        )
    found = jax.tree.map(lambda leaf: leaf[jnp.argmin(both.local.value + 0.01 * ~both.converged)], both)
    if method.exact and method.optimizer is None:
        found = improve(lambda at: expand_by_differences(jet, at, 0.05), found.x + found.step, 0.3)
        found = improve(exact, found.x + found.step, last)
    shape = found.x + found.step

    near = found.local.details
    held = (shape[0] <= lower[0] + 1e-3) | (shape >= upper - 1e-3).any()
    # The jitter matters where it is a thousandth of what neighbours leave, unless a nugget hides it.
    singular = (least * near.value[2] / count > 1e-3) & (shape[1:] < math.log(10 * least)).all()
    singular |= ~jnp.isfinite(found.local.value)
    status = jnp.select(
        [singular, held, ~found.converged],
        [Status.NEAR_SINGULAR, Status.RANGE_AT_BOUND, Status.NOT_CONVERGED],
    )
    best = jnp.where(jnp.isfinite(found.local.value), near.at(found.step), jnp.nan)
    return _Optimum(shape, best, near, found.free & found.converged, status.astype(jnp.int32))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _optimum(method: FieldMethod, values: Array, plan: Plan) -> _Optimum:
    # One field at a time keeps the loops' early exits, and makes no batched LAPACK call.
    return one_at_a_time(functools.partial(_search, method))(values, plan)


@_optimum.defjvp
def _optimum_jvp(method: FieldMethod, primals: Any, tangents: Any) -> Any:
    (values, plan), change = primals, tangents[0]
    shape, _, taylor, free, _ = result = _optimum(method, values, plan)
    count = _count(plan)

    def terms(shape: Array, values: Array) -> Array:
        return method.terms(method.kernel, shape, values, plan)

    def gradient(values: Array) -> Array:
        return jax.jacfwd(lambda shape: _profile(terms(shape, values), count))(shape)

    hessian = _local(jax.tree.map(lambda leaf: jnp.where(free.any(), leaf, 1), taylor), count).hessian
    move, _ = box_newton.newton_step(hessian, jax.jvp(gradient, (values,), (change,))[1], free)
    _, moved = jax.jvp(
        lambda at, values: expand(lambda at: terms(at, values), at), (shape, values), (move, change)
    )
    constant = (jnp.zeros(leaf.shape, jax.dtypes.float0) for leaf in result[3:])
    return result, _Optimum(move, moved.value, moved, *constant)


def _information(taylor: Taylor, count: Array, free: Array) -> Array:
    """The negative Hessian in θ, with the nugget at its best for each θ."""

    def loss(move: Array) -> Array:
        step = move[1:].at[0].add(-move[0])
        return -log_density(taylor.at(step), taylor.value[1] - jnp.log(count) + move[1], count)

    whole = jax.hessian(loss)(jnp.zeros(1 + len(free), count.dtype))
    if len(free) == 1:
        return whole
    return whole[:2, :2] - ratio(jnp.outer(whole[2, :2], whole[2, :2]), jnp.where(free[1], whole[2, 2], 0), 0)


def estimate(method: FieldMethod, field: Field) -> dict[str, Array]:
    """The fields of `Fit`, for one field."""
    values, plan = observed(field)
    used = plan.source != NONE
    lowest, highest = jnp.where(used, values, jnp.inf).min(), jnp.where(used, values, -jnp.inf).max()
    checks = {
        Status.INVALID_INPUT: jnp.isinf(values).any(),
        Status.TOO_FEW_ROWS: used.sum() < FEWEST_POINTS,
        Status.COINCIDENT_POINTS: field.coincident,
        Status.CONSTANT_FIELD: lowest == highest,
    }
    refusal = jnp.select(list(checks.values()), list(checks)).astype(jnp.int32)
    valid = has_result(refusal)
    values, plan = observed(field._replace(values=jnp.where(valid, field.values, jnp.nan)))

    count = _count(plan)
    largest = jax.lax.stop_gradient(jnp.where(valid, jnp.abs(values).max(), 1))
    scale = largest * jnp.sqrt(jnp.where(valid, ((values / largest) ** 2).sum() / count, 1))
    unit = jax.lax.stop_gradient(scale)
    shape, terms, taylor, free, status = _optimum(method, values / unit, plan)

    valid &= jnp.isfinite(terms).all()
    terms, taylor = jax.tree.map(lambda leaf: jnp.where(valid, leaf, 1), (terms, taylor))
    log_variance = terms[1] - jnp.log(count)
    in_units = log_variance + 2 * jnp.log(unit)
    results = {
        "theta": jnp.stack([in_units - shape[0] - jnp.log(plan.extent), in_units]),
        "information": _information(taylor, count, free),
        "nugget": jnp.exp(in_units + shape[1:]).sum(),
        "loglik": log_density(terms, log_variance, count) - count * jnp.log(unit),
        "mean_square": scale**2,
    }
    results = {name: jnp.where(valid, value, jnp.nan) for name, value in results.items()}
    return {**results, "n": used.sum(dtype=jnp.int32), "status": jnp.where(refusal > 0, refusal, status)}
