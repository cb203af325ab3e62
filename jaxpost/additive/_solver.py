"""Find one additive model's coefficients and smoothing together, and differentiate the result."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxpost._numerics.linalg import dense
from jaxpost._numerics.linalg.dense import cholesky, dot
from jaxpost._numerics.solvers import first_order, line_search, newton
from jaxpost.additive import _objective, _smoothing
from jaxpost.additive._objective import PenalisedRows, Settings
from jaxpost.additive._smoothing import SmoothingSearch

_LONGEST_STEP = 3.0
_NEAR = 3e-3  # the Newton decrement for each row, below which the Hessian hardly changes again

Unknowns = tuple[Array, Any]
"""The coefficients, and the log smoothing parameters."""


class AdditiveSolution(NamedTuple):
    x: Array
    log_smoothing: Any
    converged: Array


class _State(NamedTuple):
    x: Array
    value: Array
    """The loss at x, without the penalty."""
    direction: Array
    slope: Array
    fraction: Array
    search: SmoothingSearch
    steps: Array
    converged: Array
    kept: Any = None
    """For a solver that reuses it, the last Hessian's factor and whether it will serve again."""


def _choose_smoothing(
    state: _State, data: PenalisedRows, x: Array, gradient: Array, root: Array, information: Any
) -> Any:
    position = state.search.position
    gradient += data.penalty(position) * x
    step, gain = _smoothing.newton_step(data.penalty, position, x, gradient, dense.invert(root), information)
    settled = _smoothing.is_settled(gain) | (state.steps >= _smoothing.MOST_STEPS)
    return state._replace(search=state.search.advance(step, settled)), settled


def _step(model: Settings, data: PenalisedRows, aiming: PenalisedRows, state: _State) -> _State:
    """Try a point. If it descends, update the smoothing there and aim again; if not, shorten the step."""
    x, penalty = state.x + state.fraction * state.direction, data.penalty(state.search.position)
    local = _objective.rows(model, x, data)
    value, gradient = dot(data.weight, local.value), _objective.gradient(local, data)
    total = data.weight.sum()
    target = line_search.highest_accepted(state.value, state.fraction, state.slope, value, total)
    accepted = value + dot(penalty, x**2 - state.x**2) / 2 <= target

    def blocks_alone() -> tuple[Array, Array]:
        stand_in = _objective.gram(aiming, lambda i, j: jnp.abs(local.second[i][i]) if i == j else None)
        stand_in += 1e-4 * jnp.diag(stand_in.diagonal())
        return stand_in, cholesky(stand_in, penalty)

    def factorised() -> tuple[Array, Array, Array]:
        hessian = _objective.hessian(local, aiming)
        root = cholesky(hessian, penalty)
        definite = jnp.isfinite(root[-1, -1])
        hessian, root = lax.cond(definite, lambda: (hessian, root), blocks_alone)
        return hessian, root, definite

    if state.kept is None:
        hessian, root, definite = factorised()
    else:
        root, definite = lax.cond(state.kept[1], lambda: state.kept, lambda: factorised()[1:])
    new, settled = state, jnp.array(True)
    if data.penalty.parts is not None:
        information = _objective.information_per_loss(model, local, data)
        new, settled = _choose_smoothing(state, data, x, gradient, root, information)
        new_root = cholesky(hessian, data.penalty(new.search.position))
        too_far = state._replace(search=state.search._replace(reach=state.search.reach / 2))
        new, root = jax.tree.map(
            functools.partial(jnp.where, jnp.isfinite(new_root[-1, -1])), (new, new_root), (too_far, root)
        )

    gradient += data.penalty(new.search.position) * x
    direction = -dense.solve(root, gradient)
    slope = dot(direction, gradient)
    new = new._replace(
        x=x,
        value=value,
        direction=direction,
        slope=slope,
        fraction=line_search.first_fraction(direction, _LONGEST_STEP),
        converged=definite & settled & (-slope < newton.tolerance(x.dtype) * total),
    )
    if state.kept is not None:
        gaining = (state.steps == 0) | (slope > 0.05 * state.slope)
        new = new._replace(kept=(root, definite & gaining & (-slope < _NEAR * total)))
    shorter = state._replace(fraction=line_search.SHORTENING * state.fraction)
    new = jax.tree.map(functools.partial(jnp.where, accepted & jnp.isfinite(value + slope)), new, shorter)
    return new._replace(steps=state.steps + 1)


def _newton(
    model: Settings,
    data: PenalisedRows,
    start: Array,
    wanted: Array,
    max_steps: int,
    rough: bool = False,
    wide: bool = False,
) -> AdditiveSolution:
    aiming = data.rough() if rough else data
    zero = jnp.zeros((), start.dtype)
    state = _State(
        x=start,
        value=zero + jnp.inf,
        direction=jnp.zeros_like(start),
        slope=zero,
        fraction=zero + 1,
        search=SmoothingSearch.begin(
            0 if data.penalty.parts is None else len(data.penalty.parts), start.dtype
        ),
        steps=jnp.zeros((), jnp.int32),
        converged=jnp.array(False),
        kept=(jnp.eye(len(start), dtype=start.dtype), jnp.array(False)) if wide else None,
    )
    state = lax.while_loop(
        lambda state: wanted & ~state.converged & (state.steps <= max_steps) & (state.fraction > 1e-15),
        functools.partial(_step, model, data, aiming),
        state,
    )
    last_step = jnp.where(state.converged, state.fraction * state.direction, 0)
    return AdditiveSolution(state.x + last_step, state.search.position, state.converged)


def _with_optimizer(
    model: Settings, data: PenalisedRows, start: Array, log_smoothing: Any, wanted: Array
) -> AdditiveSolution:
    penalty, total = data.penalty(log_smoothing), data.weight.sum()

    def loss(x: Array) -> tuple[Array, Array]:
        local = _objective.rows(model, x, data)
        return dot(data.weight, local.value), _objective.gradient(local, data)

    x = first_order.minimise_penalised(loss, penalty, total, start, wanted, model.optimizer, model.max_steps)
    local = _objective.rows(model, x, data)
    gradient = _objective.gradient(local, data) + penalty * x
    decrement = dot(gradient, dense.solve(cholesky(_objective.hessian(local, data), penalty), gradient))
    return AdditiveSolution(x, log_smoothing, wanted & (decrement < 100 * newton.tolerance(x.dtype) * total))


def minimise(
    model: Settings, data: PenalisedRows, start: Array, wanted: Array, rough: bool, wide: bool
) -> AdditiveSolution:
    """The result carries no gradient. An Optax optimiser cannot choose the smoothing, so Newton does.

    `rough` aims the steps with a float32 Hessian. That leaves the optimum as it is and saves a
    quarter of the time, but it needs fixed penalties that keep the problem well conditioned. So does
    `wide`, for many columns, which keeps one Hessian for the last steps.
    """
    data, start = lax.stop_gradient((data, start))
    if model.optimizer is None:
        return _newton(model, data, start, wanted, model.max_steps or 200, rough, wide)
    chosen = None if data.penalty.parts is None else _newton(model, data, start, wanted, 200).log_smoothing
    return _with_optimizer(model, data, start, chosen, wanted)


def _conditions(model: Settings, unknowns: Unknowns, data: PenalisedRows) -> Array:
    """Zero at a solution."""
    x, log_smoothing = unknowns
    local, penalty = _objective.rows(model, x, data), data.penalty(log_smoothing)
    gradient = _objective.gradient(local, data) + penalty * x
    if log_smoothing is None:
        return gradient
    inverse = dense.inverse(_objective.hessian(local, data), penalty)
    information = _objective.information_per_loss(model, local, data)
    return jnp.concatenate([gradient, _smoothing.slope(data.penalty, log_smoothing, x, inverse, information)])


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def differentiable(model: Settings, unknowns: Unknowns, data: PenalisedRows, solved: Array) -> Unknowns:
    """Return `unknowns`, with the derivative of the implicit function theorem, or zero if not `solved`."""
    return unknowns


@differentiable.defjvp
def _differentiable_jvp(model: Settings, primals: Any, tangents: Any) -> tuple[Unknowns, Unknowns]:
    unknowns, data, solved = primals
    unknowns = differentiable(model, unknowns, data, solved)
    flat, unflatten = ravel_pytree(unknowns)
    identity = jnp.eye(len(flat), dtype=flat.dtype)

    def of_data(data: PenalisedRows) -> Array:
        data = jax.tree.map(lambda leaf: jnp.where(solved, leaf, lax.stop_gradient(leaf)), data)
        return _conditions(model, unknowns, data)

    if data.penalty.parts is None:
        jacobian = _objective.hessian(_objective.rows(model, flat, data), data) + jnp.diag(data.penalty.ridge)
    else:
        _, along = jax.linearize(lambda at: _conditions(model, unflatten(at), data), flat)
        jacobian = lax.map(along, identity).T
    sensitivity = jnp.linalg.inv(jnp.where(solved, jacobian, identity))
    change = jax.jvp(of_data, (data,), (tangents[1],))[1]
    return unknowns, unflatten(jnp.where(solved, -dot(sensitivity, change), 0))
