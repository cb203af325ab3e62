"""Find one additive model's coefficients and smoothing together, and differentiate the result."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxpost._numerics import first_order, newton
from jaxpost.additive import _objective, _smoothing
from jaxpost.additive._objective import Data, Settings, cholesky, dot

_LONGEST_STEP = 3.0
_MOST_SMOOTHING_STEPS = 60

Unknowns = tuple[Array, Any]
"""The coefficients, and the log smoothing parameters."""


class Solution(NamedTuple):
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
    log_smoothing: Any
    last_change: Any
    """The last step of the log smoothing parameters."""
    reach: Any
    """The longest step allowed to each. It halves whenever one turns back."""
    steps: Array
    converged: Array


def _choose_smoothing(
    state: _State, data: Data, x: Array, gradient: Array, root: Array, information: Any
) -> Any:
    inverse = _objective.invert(root)
    optimum = x - dot(inverse, gradient + data.penalty(state.log_smoothing) * x)
    step, gain = _smoothing.newton_step(data, state.log_smoothing, optimum, inverse, information)
    reach = jnp.where(step * state.last_change < 0, state.reach / 2, jnp.minimum(1.2 * state.reach, 2))
    settled = ~(gain > (1e-9 if x.dtype == jnp.float64 else 1e-4)) | (state.steps >= _MOST_SMOOTHING_STEPS)
    change = jnp.where(settled, 0, jnp.clip(step, -reach, reach))
    return state._replace(
        log_smoothing=state.log_smoothing + change, last_change=change, reach=reach
    ), settled


def _step(model: Settings, data: Data, aiming: Data, state: _State) -> _State:
    """Try a point. If it descends, update the smoothing there and aim again; if not, shorten the step."""
    x, penalty = state.x + state.fraction * state.direction, data.penalty(state.log_smoothing)
    local = _objective.rows(model, x, data)
    value, gradient = dot(data.weight, local.value), _objective.gradient(local, data)
    hessian, total = _objective.hessian(local, aiming), data.weight.sum()
    rounding = 16 * jnp.finfo(x.dtype).eps * (total + jnp.abs(value))
    target = state.value + newton.SUFFICIENT_DECREASE * state.fraction * state.slope + rounding
    accepted = value + dot(penalty, x**2 - state.x**2) / 2 <= target

    def blocks_alone() -> tuple[Array, Array]:
        stand_in = _objective.gram(aiming, lambda i, j: jnp.abs(local.second[i][i]) if i == j else None)
        stand_in += 1e-4 * jnp.diag(stand_in.diagonal())
        return stand_in, cholesky(stand_in, penalty)

    root = cholesky(hessian, penalty)
    definite = jnp.isfinite(root[-1, -1])
    hessian, root = lax.cond(definite, lambda: (hessian, root), blocks_alone)
    new, settled = state, jnp.array(True)
    if data.penalties is not None:
        information = _objective.information_per_loss(model, local, data)
        new, settled = _choose_smoothing(state, data, x, gradient, root, information)
        new_root = cholesky(hessian, data.penalty(new.log_smoothing))
        too_far = state._replace(reach=state.reach / 2)
        new, root = jax.tree.map(
            functools.partial(jnp.where, jnp.isfinite(new_root[-1, -1])), (new, new_root), (too_far, root)
        )

    gradient += data.penalty(new.log_smoothing) * x
    direction = -_objective.solve(root, gradient)
    slope = dot(direction, gradient)
    new = new._replace(
        x=x,
        value=value,
        direction=direction,
        slope=slope,
        fraction=jnp.minimum(1, _LONGEST_STEP / jnp.abs(direction).max()),
        converged=definite & settled & (-slope < newton.tolerance(x.dtype) * total),
    )
    shorter = state._replace(fraction=0.3 * state.fraction)
    new = jax.tree.map(functools.partial(jnp.where, accepted & jnp.isfinite(value + slope)), new, shorter)
    return new._replace(steps=state.steps + 1)


def _newton(
    model: Settings, data: Data, start: Array, wanted: Array, max_steps: int, rough: bool = False
) -> Solution:
    aiming = data._replace(matrices=tuple(m.astype(jnp.float32) for m in data.matrices)) if rough else data
    zero = jnp.zeros((), start.dtype)

    def for_each_penalty(value: float) -> Array | None:
        return None if data.penalties is None else jnp.full(len(data.penalties), value, start.dtype)

    state = _State(
        x=start,
        value=zero + jnp.inf,
        direction=jnp.zeros_like(start),
        slope=zero,
        fraction=zero + 1,
        log_smoothing=for_each_penalty(_smoothing.START),
        last_change=for_each_penalty(0),
        reach=for_each_penalty(2),
        steps=jnp.zeros((), jnp.int32),
        converged=jnp.array(False),
    )
    state = lax.while_loop(
        lambda state: wanted & ~state.converged & (state.steps <= max_steps) & (state.fraction > 1e-15),
        functools.partial(_step, model, data, aiming),
        state,
    )
    last_step = jnp.where(state.converged, state.fraction * state.direction, 0)
    return Solution(state.x + last_step, state.log_smoothing, state.converged)


def _with_optimizer(model: Settings, data: Data, start: Array, log_smoothing: Any, wanted: Array) -> Solution:
    """The optimiser sees the mean penalised loss, in coefficients scaled to a curvature of about 1."""
    penalty, total = data.penalty(log_smoothing), data.weight.sum()
    scale = 1 / jnp.sqrt(1 + penalty / total)

    def objective(scaled: Array, _: None) -> Any:
        x = scaled * scale
        local = _objective.rows(model, x, data)
        value = dot(data.weight, local.value) + dot(penalty, x**2) / 2
        return newton.Expansion(
            value / total, (_objective.gradient(local, data) + penalty * x) * scale / total, x, x
        )

    step, limit = first_order.stepper(objective, model.optimizer, None), newton.tolerance(start.dtype)

    def unfinished(carry: Any) -> Array:
        steep = (objective(carry[0], None).gradient ** 2).sum() > limit / 1000
        return wanted & steep & (carry[2] < (model.max_steps or 2000))

    first = start / scale, model.optimizer.init(start / scale), 0
    x = lax.while_loop(unfinished, lambda carry: (*step(*carry[:2]), carry[2] + 1), first)[0] * scale
    x = jnp.where(jnp.isfinite(x).all(), x, start)
    local = _objective.rows(model, x, data)
    gradient = _objective.gradient(local, data) + penalty * x
    decrement = dot(gradient, _objective.solve(cholesky(_objective.hessian(local, data), penalty), gradient))
    return Solution(x, log_smoothing, wanted & (decrement < 100 * limit * total))


def minimise(model: Settings, data: Data, start: Array, wanted: Array, rough: bool) -> Solution:
    """The result carries no gradient. An Optax optimiser cannot choose the smoothing, so Newton does.

    `rough` aims the steps with a float32 Hessian. That leaves the optimum as it is and saves a
    quarter of the time, but it needs fixed penalties that keep the problem well conditioned.
    """
    data, start = lax.stop_gradient((data, start))
    if model.optimizer is None:
        return _newton(model, data, start, wanted, model.max_steps or 200, rough)
    chosen = None if data.penalties is None else _newton(model, data, start, wanted, 200).log_smoothing
    return _with_optimizer(model, data, start, chosen, wanted)


def _conditions(model: Settings, unknowns: Unknowns, data: Data) -> Array:
    """Zero at a solution."""
    x, log_smoothing = unknowns
    local, penalty = _objective.rows(model, x, data), data.penalty(log_smoothing)
    gradient = _objective.gradient(local, data) + penalty * x
    if log_smoothing is None:
        return gradient
    inverse = _objective.inverse(_objective.hessian(local, data), penalty)
    information = _objective.information_per_loss(model, local, data)
    return jnp.concatenate([gradient, _smoothing.slope(data, log_smoothing, x, inverse, information)])


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def differentiable(model: Settings, unknowns: Unknowns, data: Data, solved: Array) -> Unknowns:
    """Return `unknowns`, with the derivative of the implicit function theorem, or zero if not `solved`."""
    return unknowns


@differentiable.defjvp
def _differentiable_jvp(model: Settings, primals: Any, tangents: Any) -> tuple[Unknowns, Unknowns]:
    unknowns, data, solved = primals
    unknowns = differentiable(model, unknowns, data, solved)
    flat, unflatten = ravel_pytree(unknowns)
    identity = jnp.eye(len(flat), dtype=flat.dtype)

    def of_data(data: Data) -> Array:
        data = jax.tree.map(lambda leaf: jnp.where(solved, leaf, lax.stop_gradient(leaf)), data)
        return _conditions(model, unknowns, data)

    if data.penalties is None:
        jacobian = _objective.hessian(_objective.rows(model, flat, data), data) + jnp.diag(data.ridge)
    else:
        _, along = jax.linearize(lambda at: _conditions(model, unflatten(at), data), flat)
        jacobian = lax.map(along, identity).T
    sensitivity = jnp.linalg.inv(jnp.where(solved, jacobian, identity))
    change = jax.jvp(of_data, (data,), (tangents[1],))[1]
    return unknowns, unflatten(jnp.where(solved, -dot(sensitivity, change), 0))
