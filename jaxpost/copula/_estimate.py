"""Minimise the energy score by stochastic gradient, and differentiate the minimiser."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpost._numerics.solvers import first_order
from jaxpost._numerics.solvers.box_newton import newton_step
from jaxpost._status import Status
from jaxpost.copula._places import Dependence
from jaxpost.copula._score import CopulaData, Sampling, Subsample, draw_batch, energy

# The log range, the logit of the nugget, and the log of the height's scale.
START, _LOWEST, _HIGHEST = np.array([[-1.0, -3, -1.5], [-9, -12, -8], [5, 3, 3]], np.float32)
_DRIFT = 0.2  # of the log range, between the third and the last quarter of the steps


class KernelSearch(NamedTuple):
    dependence: Dependence
    sampling: Sampling
    steps: int
    free: tuple[bool, bool, bool]
    optimizer: Any


class KernelEstimate(NamedTuple):
    parameters: Array
    score: Array
    status: Any


def _batch(search: KernelSearch, data: CopulaData, key: Array) -> Subsample:
    return draw_batch(search.sampling, data, jax.random.wrap_key_data(key))


def _survey(data: CopulaData) -> tuple[Array, Array, Array]:
    """Whether an obs is impossible, how many days have two, and whether all are equal.

    It goes day by day, as temporaries of the whole archive would take as long as the fit.
    """
    lowest, highest = (jnp.broadcast_to(end, data.obs.shape) for end in data.marginals._support())

    def of_day(day: Array) -> Array:
        obs = data.obs[day]
        impossible = jnp.isinf(obs) | (obs < lowest[day]) | (obs > highest[day])
        return jnp.stack([impossible.any(), jnp.isfinite(obs).sum() > 1, jnp.nanmin(obs), jnp.nanmax(obs)])

    impossible, paired, least, most = lax.map(of_day, jnp.arange(len(data.obs))).T
    return impossible.any(), paired.sum(), jnp.nanmin(least) == jnp.nanmax(most)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def estimate(search: KernelSearch, start: Array, data: CopulaData, keys: Array) -> KernelEstimate:
    """Each key gives a batch. Batches cost more than steps, so both halves of the path use the same ones."""
    import optax

    rate = optax.cosine_decay_schedule(0.25, search.steps, 0.1)
    # Dividing by the size of recent gradients would bias the result, as they are skewed: so b2 is high.
    optimizer = search.optimizer or optax.adam(rate, b1=0.7, b2=0.999, eps=1e-12)
    objective = functools.partial(energy, search.dependence)
    free, batches = np.array(search.free), lax.map(functools.partial(_batch, search, data), keys)

    def step(state: Any, number: Any) -> Any:
        parameters, memory = state
        of_batch = functools.partial(objective, batch=jax.tree.map(lambda leaf: leaf[number], batches))
        score, gradient = jax.value_and_grad(of_batch)(parameters)
        moved, memory = first_order.apply(optimizer, memory, parameters, score, gradient, of_batch)
        moved = jnp.clip(moved, _LOWEST, _HIGHEST)
        return (jnp.where(free, moved, parameters), memory), (parameters, score, gradient[0] != 0)

    numbers = np.arange(-search.steps, 0, dtype=np.int32) % len(keys)
    path, scores, informed = lax.scan(step, (start, optimizer.init(start)), numbers)[1]
    half, quarter = search.steps // 2, search.steps // 4
    parameters = path[half:].mean(0)
    drift = jnp.abs(path[-quarter:, 0].mean() - path[half:-quarter, 0].mean())
    # The range is lost where not even the closest places correlate, or where the farthest move as one.
    gaps = jnp.linalg.norm(jnp.diff(data.points[data.order], axis=0), axis=1)
    closest = jnp.nanquantile(jnp.where(gaps > 0, gaps, jnp.nan), 0.05)
    held = (jnp.exp(parameters[0]) < closest / 3) | (parameters[0] > _HIGHEST[0] - 1) | (parameters[1] > 2)
    impossible, paired_days, constant = _survey(data)
    checks = {
        Status.INVALID_INPUT: impossible | jnp.isnan(parameters).any(),
        Status.TOO_FEW_ROWS: paired_days < 10,
        Status.CONSTANT_FIELD: constant | ~informed.any(),
        Status.RANGE_AT_BOUND: held,
        Status.NOT_CONVERGED: drift > _DRIFT,
    }
    return KernelEstimate(
        parameters, scores[half:].mean(), jnp.select(list(checks.values()), list(checks)).astype(jnp.int32)
    )


@estimate.defjvp
def _estimate_jvp(search: KernelSearch, primals: Any, tangents: Any) -> tuple[KernelEstimate, KernelEstimate]:
    """By the implicit function theorem, on the batches whose steps were averaged."""
    (start, data, keys), (d_start, d_data, _) = primals, tangents
    found = estimate(search, start, data, keys)
    solved = found.status == Status.OK
    at = jnp.where(solved, found.parameters, start)

    def mean_over_batches(function: Any, at: Array, data: CopulaData) -> Any:
        one = jax.checkpoint(lambda key: function(at, _batch(search, data, key)), prevent_cse=False)
        return jax.tree.map(lambda leaf: leaf.mean(0), lax.map(one, keys))

    objective = functools.partial(energy, search.dependence)
    hessian = mean_over_batches(jax.hessian(objective), at, data)
    d_fixed = jnp.where(np.array(search.free), 0, d_start)
    _, (d_score, d_gradient) = jax.jvp(
        functools.partial(mean_over_batches, jax.value_and_grad(objective)),
        (at, data),
        (d_fixed, d_data),
    )
    # A nugget or a height scale that has vanished has no curvature, and stays where it is.
    free = solved & np.array(search.free) & (hessian.diagonal() > 1e-3 * hessian[0, 0])
    move = d_fixed + newton_step(hessian, d_gradient, free)[0]
    return found, KernelEstimate(move, d_score, np.zeros((), jax.dtypes.float0))
