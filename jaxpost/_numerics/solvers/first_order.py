"""An Optax optimiser in place of Newton's method, run on each problem of a batch alone."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpost._numerics.arrays import check_count
from jaxpost._numerics.solvers.newton import BatchSolution, Expansion, Objective, descent, tolerance


def check_solver(optimizer: Any, max_steps: int | None = None) -> None:
    if max_steps is not None:
        check_count("max_steps", max_steps)
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(f"optimizer must be an Optax optimiser, such as optax.lbfgs(); got {optimizer!r}")


def apply(
    optimizer: Any, state: Any, x: Any, value: Array, gradient: Any, value_fn: Callable[[Any], Array]
) -> tuple[Any, Any]:
    """The next x and state. An optimiser with a line search gets all that it asks for."""
    import optax

    update = optax.with_extra_args_support(optimizer).update
    change, new_state = update(gradient, state, x, value=value, grad=gradient, value_fn=value_fn)
    # Some optimisers promote their state when 64-bit mode is on; a loop needs it to keep its dtype.
    new_state = jax.tree.map(lambda new, old: jnp.asarray(new, jnp.result_type(old)), new_state, state)
    return optax.apply_updates(x, change), new_state


def stepper(objective: Objective, optimizer: Any, data: Any) -> Callable[[Array, Any], tuple[Array, Any]]:
    def step(x: Array, state: Any) -> tuple[Array, Any]:
        value, gradient, _, _ = objective(x, data)
        return apply(optimizer, state, x, value, gradient, lambda x: objective(x, data).value)

    return step


def minimise(
    objective: Objective, start: Array, data: Any, *, wanted: Array, max_steps: int, optimizer: Any
) -> BatchSolution:
    """Like `newton.minimise`. Convergence is judged by the Newton decrement here too."""
    # Without Newton's last step the decrement is the squared error, so it must be smaller.
    limit = tolerance(start.dtype) / 100

    def solve_one(start: Array, data: Any, wanted: Array) -> BatchSolution:
        step = stepper(objective, optimizer, data)

        def decrement(x: Array) -> Array:
            _, slope, definite = descent(objective(x, data))
            return jnp.where(definite, -slope, jnp.inf)

        def unfinished(carry: Any) -> Array:
            x, _, count = carry
            return wanted & (count < max_steps) & jnp.isfinite(x).all() & ~(decrement(x) < limit)

        x, _, _ = lax.while_loop(
            unfinished, lambda carry: (*step(*carry[:2]), carry[2] + 1), (start, optimizer.init(start), 0)
        )
        x = jnp.where(jnp.isfinite(objective(x, data).value), x, start)
        return BatchSolution(x, wanted & (decrement(x) < 100 * tolerance(x.dtype)))

    return jax.vmap(solve_one, -1, -1)(*lax.stop_gradient((start, data)), wanted)


def minimise_penalised(
    loss: Callable[[Array], tuple[Array, Array]],
    penalty: Array,
    total: Array,
    start: Array,
    wanted: Array,
    optimizer: Any,
    max_steps: int | None,
) -> Array:
    """Minimise one sum of `total` losses, given with its gradient, plus a diagonal penalty.

    The optimiser sees the mean, in coefficients scaled to a curvature of about 1.
    """
    scale = 1 / jnp.sqrt(1 + penalty / total)

    def objective(scaled: Array, _: None) -> Expansion:
        x = scaled * scale
        value, gradient = loss(x)
        return Expansion(
            (value + (penalty * x**2).sum() / 2) / total, (gradient + penalty * x) * scale / total, x, x
        )

    step = stepper(objective, optimizer, None)

    def unfinished(carry: Any) -> Array:
        steep = (objective(carry[0], None).gradient ** 2).sum() > tolerance(start.dtype) / 1000
        return wanted & steep & (carry[2] < (max_steps or 2000))

    first = start / scale, optimizer.init(start / scale), 0
    x = lax.while_loop(unfinished, lambda carry: (*step(*carry[:2]), carry[2] + 1), first)[0] * scale
    return jnp.where(jnp.isfinite(x).all(), x, start)


def take_steps(objective: Objective, start: Array, data: Any, *, steps: int, optimizer: Any) -> Array:
    """A fixed number of steps from a fresh optimiser state, differentiable through the steps."""

    def walk_one(start: Array, data: Any) -> Array:
        step = stepper(objective, optimizer, data)
        x, _ = lax.fori_loop(0, steps, lambda _, carry: step(*carry), (start, optimizer.init(start)))
        return jnp.where(jnp.isfinite(objective(x, data).value), x, start)

    return jax.vmap(walk_one, -1, -1)(start, data)
