"""Find a joint model's coefficients and smoothing together.

Each round takes the Fisher information's blocks, moves the smoothing by one Newton step in each,
and then descends by L-BFGS, which starts from those blocks and learns what lies between them.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxpost._numerics.arrays import check_count
from jaxpost._numerics.linalg import dense
from jaxpost._numerics.linalg.dense import dot
from jaxpost._numerics.solvers import first_order, lbfgs, newton
from jaxpost._runtime.sequential import one_at_a_time
from jaxpost.additive import _smoothing
from jaxpost.additive._smoothing import Penalty, SmoothingSearch
from jaxpost.multivariate import _blocks, _likelihood
from jaxpost.multivariate._blocks import BlockSet
from jaxpost.multivariate._information import information
from jaxpost.multivariate._layout import JointLayout
from jaxpost.multivariate._likelihood import JointRows

_ROUNDS = 100
_SLOW_DESCENT = 6  # more evaluations than this show that the information is out of date
_NEAR = 0.001
"""The smoothing waits until the decrement per obs is below this."""


@dataclasses.dataclass(frozen=True)
class JointSettings:
    layout: JointLayout
    min_rows: int = 10
    max_steps: int | None = None
    optimizer: Any = None

    def __post_init__(self) -> None:
        check_count("min_rows", self.min_rows)
        first_order.check_solver(self.optimizer, self.max_steps)


class JointSolution(NamedTuple):
    x: Array
    log_smoothing: Any
    loss: Array
    edf: Array
    converged: Array


class _State(NamedTuple):
    solution: JointSolution
    gradient: Array
    search: SmoothingSearch
    matrices: list[Array]
    """The information's blocks. They cost the most and change the least, so they serve several rounds."""
    refresh: Array
    first_gain: Array
    """What the smoothing stood to gain when the matrices were new."""
    near: Array
    stuck: Array
    rounds: Array


def _review(item: tuple[Penalty, Any, Array, Array, Array]) -> tuple[Any, Array, Array]:
    """One block's Newton step for its smoothing, the gain of that, and its degrees of freedom."""
    penalty, log_smoothing, x, gradient, matrix = item
    diagonal = penalty(log_smoothing)
    inverse = dense.invert(dense.cholesky(matrix, diagonal))
    edf = (1 - inverse.diagonal() * dense.with_jitter(matrix, diagonal)).sum()
    if log_smoothing is None:
        return None, jnp.zeros_like(edf), edf
    return *_smoothing.newton_step(penalty, log_smoothing, x, gradient, inverse), edf


def _descend(
    layout: JointLayout, data: JointRows, x: Array, matrices: list[Array], penalty: Array
) -> lbfgs.Descent:
    parts = _blocks.parts_of(layout)
    roots = [
        lax.map(lambda item: dense.cholesky(*item), (matrix, _blocks.take(penalty, part.numbers, 1)))
        for part, matrix in zip(parts, matrices, strict=True)
    ]

    def objective(x: Array) -> tuple[Array, Array]:
        value, gradient = _likelihood.loss(layout, data, x)
        return value + dot(penalty, x**2) / 2, gradient + penalty * x

    def precondition(vector: Array) -> Array:
        pairs = zip(parts, roots, strict=True)
        solved = [lax.map(lambda item: dense.solve(*item), (root, part.take(vector))) for part, root in pairs]
        return _blocks.merge(solved, [part.numbers for part in parts])

    return lbfgs.descend(objective, precondition, x, data.total, _tolerance(data) / 100)


def _tolerance(data: JointRows) -> Array:
    return (1e-11 if data.obs.dtype == jnp.float64 else 1e-7) * data.total


def _round(layout: JointLayout, data: JointRows, state: _State) -> _State:
    parts, x, search = _blocks.parts_of(layout), state.solution.x, state.search
    matrices = lax.cond(state.refresh, lambda: information(layout, data, x), lambda: state.matrices)

    def review(part: BlockSet, matrix: Array) -> tuple[Any, Array, Array]:
        smoothing = part.penalty(x.dtype), part.take_smoothing(search.position)
        return lax.map(_review, (*smoothing, part.take(x), part.take(state.gradient), matrix))

    steps, gains, edfs = zip(*map(review, parts, matrices), strict=True)
    gain = jnp.concatenate(gains).max()
    settled = _smoothing.is_settled(gain) | (state.rounds >= _smoothing.MOST_STEPS)
    if layout.penalties:
        step = jnp.nan_to_num(_blocks.merge(steps, [part.smoothing for part in parts]))
        search = search.advance(step, settled | ~state.near)

    penalty = _blocks.penalty_of(layout, search.position, x.dtype)
    end = _descend(layout, data, x, matrices, penalty)
    converged = state.near & state.refresh & settled & (end.first_decrement <= _tolerance(data))
    loss, edf = end.value - dot(penalty, end.x**2) / 2, jnp.concatenate(edfs).sum()
    first_gain = jnp.where(state.refresh, gain, state.first_gain)
    return _State(
        solution=JointSolution(end.x, search.position, loss, edf, converged),
        gradient=end.gradient,
        search=search,
        matrices=matrices,
        refresh=~state.near | settled | (gain < first_gain / 30) | (end.evaluations > _SLOW_DESCENT),
        first_gain=first_gain,
        near=state.near | (end.decrement < _NEAR * data.total),
        stuck=end.stuck,
        rounds=state.rounds + 1,
    )


def _iterate(layout: JointLayout, data: JointRows, start: Array, wanted: Array, rounds: int) -> JointSolution:
    search, no = SmoothingSearch.begin(len(layout.penalties), start.dtype), jnp.array(False)
    unknown = jnp.full((), jnp.nan, start.dtype)
    shapes = [(*part.numbers.shape, part.numbers.shape[1]) for part in _blocks.parts_of(layout)]
    state = _State(
        solution=JointSolution(start, search.position, unknown, unknown, no),
        gradient=jnp.zeros_like(start),
        search=search,
        matrices=[jnp.zeros(shape, start.dtype) for shape in shapes],
        refresh=~no,
        first_gain=unknown,
        near=no,
        stuck=no,
        rounds=jnp.int32(0),
    )
    return lax.while_loop(
        lambda state: wanted & ~state.solution.converged & ~state.stuck & (state.rounds < rounds),
        functools.partial(_round, layout, data),
        state,
    ).solution


def _with_optimizer(
    model: JointSettings, data: JointRows, start: Array, found: JointSolution, wanted: Array
) -> JointSolution:
    loss = functools.partial(_likelihood.quick_loss, model.layout, data)
    penalty = _blocks.penalty_of(model.layout, found.log_smoothing, start.dtype)
    rows = data.total / model.layout.leads
    x = first_order.minimise_penalised(loss, penalty, rows, start, wanted, model.optimizer, model.max_steps)
    value = loss(x)[0]
    excess = value - found.loss + dot(penalty, x**2 - found.x**2) / 2
    converged = found.converged & (excess < 50 * newton.tolerance(x.dtype) * data.total)
    return found._replace(x=x, loss=value, converged=converged)


def minimise(model: JointSettings, data: JointRows, start: Array, wanted: Array) -> JointSolution:
    """The result carries no gradient. An Optax optimiser cannot choose the smoothing, so it comes second."""

    # Batched, every problem would take as long as the slowest, and would filter rows that have no gap.
    @one_at_a_time
    def one(data: JointRows, start: Array, wanted: Array) -> JointSolution:
        if model.optimizer is None:
            return _iterate(model.layout, data, start, wanted, model.max_steps or _ROUNDS)
        return _with_optimizer(
            model, data, start, _iterate(model.layout, data, start, wanted, _ROUNDS), wanted
        )

    return one(*lax.stop_gradient((data, start)), wanted)
