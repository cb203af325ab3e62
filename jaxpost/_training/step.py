"""One pure step of descent, with a running mean of the weights."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxpost._numerics.arrays import ratio
from jaxpost._numerics.solvers import first_order

Weights = dict[str, Array]


class State(NamedTuple):
    weights: Weights
    averaged: Weights
    optimizer: Any
    step: Array
    loss: Array
    """The sum of the losses in this epoch so far, and their number."""

    @classmethod
    def at(cls, weights: Weights, optimizer: Any) -> "State":
        return cls(weights, weights, optimizer.init(weights), jnp.int32(0), jnp.zeros(2, jnp.float32))


def descend(
    state: State, optimizer: Any, losses: Callable[[Weights], tuple[Array, Array]], averaging: float
) -> State:
    """`losses` gives the sum of a batch's losses and their number. `averaging` is the mean's decay."""

    def loss(weights: Weights) -> tuple[Array, Array]:
        total, count = losses(weights)
        return ratio(total, count, 0), jnp.stack([total, count])

    (value, sums), gradient = jax.value_and_grad(loss, has_aux=True)(state.weights)
    weights, memory = first_order.apply(
        optimizer, state.optimizer, state.weights, value, gradient, lambda weights: loss(weights)[0]
    )
    # Early on the mean is short, so that it forgets the start.
    share = jnp.maximum(1 - averaging, 9 / (10 + state.step)).astype(jnp.float32)
    averaged = optax.incremental_update(weights, state.averaged, share)
    return State(weights, averaged, memory, state.step + 1, state.loss + sums)
