"""Isotonic regression: the rising function of a key that is nearest to the values, in least squares."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpost._numerics.arrays import ratio
from jaxpost._runtime.sequential import one_at_a_time
from jaxpost._runtime.tracing import host_or_traced


def rising_means(totals: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The fit to `totals / weights` in the order given, on the host. It is 0 where there is no weight."""
    from scipy.optimize import isotonic_regression

    fitted, used = np.zeros(len(totals)), weights > 0
    if used.any():
        fitted[used] = isotonic_regression(totals[used] / weights[used], weights=weights[used]).x
    return fitted


@one_at_a_time  # a batched loop would copy its whole stack at every step
def _pool(totals: Array, weights: Array, count: Array) -> tuple[Array, Array]:
    """Pool adjacent violators among the first `count` entries: each one's pool, and the pools' means."""
    size = len(totals)
    entries = jnp.stack([totals, weights], 1)

    # The pool in hand joins the top of the stack if it is no higher. Or else it goes on the stack.
    def step(state: tuple[Any, ...]) -> Any:
        stack, ends, depth, top, held, taken = state
        joins = (depth > 0) & (top[0] / top[1] >= held[0] / held[1])
        following = jnp.where(joins, held + top, entries[jnp.minimum(taken, size - 1)])
        # The stack is read only after it is written. In the other order, XLA copies it at every step.
        stack = lax.optimization_barrier(lax.dynamic_update_index_in_dim(stack, held, depth, 0))
        ends = lax.dynamic_update_index_in_dim(ends, taken, depth, 0)
        depth = jnp.where(joins, depth - 1, depth + 1)
        return stack, ends, depth, stack[jnp.maximum(depth - 1, 0)], following, taken + ~joins

    empty = jnp.zeros_like(entries), jnp.zeros(size, np.int32), np.int32(0)
    first = *empty, entries[0], entries[0], np.int32(1)
    stack, ends, depth, *_ = lax.while_loop(lambda state: state[-1] <= count, step, first)
    ends = jnp.where(jnp.arange(size) < depth, ends, size)
    return jnp.zeros(size, np.int32).at[ends].set(1, mode="drop").cumsum(), ratio(stack[:, 0], stack[:, 1], 0)


def _traced_fit(is_first: Array, values: Array, weights: Array) -> Array:
    def sums(index: Array, terms: Array) -> Array:
        return jnp.zeros_like(terms).at[index].add(terms, indices_are_sorted=True)

    tie = jnp.cumsum(is_first) - 1
    tied = lax.stop_gradient((sums(tie, weights * values), sums(tie, weights)))
    pools, means = _pool(*tied, (tied[1] > 0).sum())
    pool = pools[tie]
    fitted = means[pool]
    # The pools stay as they are under a small change, so the slopes are those of their means.
    change = ratio(sums(pool, weights * (values - fitted)), lax.stop_gradient(sums(pool, weights)), 0)[pool]
    return fitted + (change - lax.stop_gradient(change))


def isotonic(keys: Any, values: Any, weights: Any) -> tuple[Any, Any]:
    """For one series (n,): the order of the cases by key, and the fitted values in that order.

    Cases with equal keys get one value. Those of no weight come last, and their value means nothing.
    """
    xp = host_or_traced(keys, values, weights)
    keys = xp.where(weights > 0, keys, np.inf)
    order = xp.argsort(keys)
    keys, values, weights = keys[order], values[order], weights[order]
    is_first = xp.concatenate([np.ones(1, bool), keys[1:] != keys[:-1]])
    if xp is not np:
        return order, _traced_fit(is_first, values, weights)
    starts = np.flatnonzero(is_first)
    fitted = rising_means(np.add.reduceat(weights * values, starts), np.add.reduceat(weights, starts))
    return order, np.repeat(fitted, np.diff(starts, append=len(keys)))
