"""Train an ensemble of networks. Each validates on weeks of its own, which the others learn from."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from jaxpost._runtime.chunks import padded
from jaxpost._runtime.compilation import LEAN_OPTIONS, compiler_options, compiling_with
from jaxpost._runtime.threads import in_callers_settings, map_threads
from jaxpost._training.loop import Run, turns
from jaxpost._training.step import State, Weights, descend
from jaxpost.families import Family
from jaxpost.neural._module import corrections, init, losses

BATCH = 256
_FEWEST_STEPS, MOST_STEPS = 16, 128
"""In one round, after which the network is validated."""
_ROWS_TO_VALIDATE, _ROWS_IN_A_CHUNK = 16384, 2048
_FOLDS = 5
_AVERAGING = 0.99
ROUNDS, PATIENCE = 80, 6
WARM_ROUNDS, WARM_PATIENCE = 12, 2


class Setup(NamedTuple):
    family: Family
    loss: str
    hidden: int
    learning_rate: float

    def optimizer(self, weight_decay: Any = 0.0) -> Any:
        adamw = optax.adamw(self.learning_rate, weight_decay=weight_decay)
        return optax.flatten(optax.chain(optax.clip_by_global_norm(1.0), adamw))


class Table(NamedTuple):
    """The training rows, in float32."""

    inputs: Any
    site: Any
    base: Any
    obs: Any


class Constants(NamedTuple):
    size: Any
    unit: Any
    weight_decay: Any
    is_shared: Any
    """For each input, 1 if a site with no obs has it too."""
    hidden_share: Any
    """That of the training rows which pose as a site with no obs."""


def _losses(setup: Setup, weights: Weights, table: Table, constants: Constants) -> tuple[Array, Array]:
    predictors = table.base + constants.size * corrections(setup.family, weights, table.inputs, table.site)
    return losses(setup.family, setup.loss, table.obs, predictors, constants.unit)


def _round(
    setup: Setup, state: State, table: Table, constants: Constants, rows: Array, steps: Array
) -> State:
    """`rows` are (MOST_STEPS, BATCH). The row −1 − k is row k, posing as a site with no obs."""
    optimizer = setup.optimizer(constants.weight_decay)

    def step(number: Array, state: State) -> State:
        is_hidden = rows[number] < 0
        batch = jax.tree.map(lambda leaf: leaf[jnp.where(is_hidden, -1 - rows[number], rows[number])], table)
        inputs = jnp.where(is_hidden[:, None], batch.inputs * constants.is_shared, batch.inputs)
        batch = batch._replace(inputs=inputs, site=jnp.where(is_hidden, -1, batch.site))
        return descend(state, optimizer, lambda at: _losses(setup, at, batch, constants), _AVERAGING)

    return lax.fori_loop(0, steps, step, state)


def _first_state(setup: Setup, weights: Weights) -> State:
    return State.at(weights, setup.optimizer())


def _first_weights(sizes: tuple[Setup, int, int], seed: Any) -> Weights:
    setup, inputs, sites = sizes
    return init(jax.random.key(seed), inputs, type(setup.family), sites=sites, hidden=setup.hidden)


@functools.cache
def _jitted(function: Any, options: tuple[tuple[str, Any], ...]) -> Any:
    return jax.jit(function, static_argnums=0, compiler_options=dict(options))


def compiled(function: Any) -> Any:
    """Fully optimised, however small the archive, as a step runs thousands of times."""
    with compiling_with(None):
        return _jitted(function, compiler_options(LEAN_OPTIONS))


def _validation_table(table: Table, rows: np.ndarray) -> Table:
    """Of one size, so that it is compiled once. The padding has no obs."""
    index = np.resize(rows[:: len(rows) // _ROWS_TO_VALIDATE + 1], _ROWS_TO_VALIDATE)
    is_padding = np.arange(_ROWS_TO_VALIDATE) >= -(-len(rows) // (len(rows) // _ROWS_TO_VALIDATE + 1))
    own = Table(*(leaf[index] for leaf in table))
    chunks = -(-min(len(rows), _ROWS_TO_VALIDATE) // _ROWS_IN_A_CHUNK)
    own = own._replace(obs=np.where(is_padding, np.nan, own.obs))
    return Table(*(leaf.reshape(-1, _ROWS_IN_A_CHUNK, *leaf.shape[1:])[:chunks] for leaf in own))


def _compile_side_by_side(
    setup: Setup, sizes: tuple[Setup, int, int], table: Table, constants: Constants
) -> None:
    """Each program takes some tenths of a second, which is most of a small archive's fit."""
    seed, rows = np.uint32(0), np.zeros((MOST_STEPS, BATCH), np.int32)
    weights = compiled(_first_weights).eval_shape(sizes, seed)
    shapes = compiled(_first_state).eval_shape(setup, weights)
    state = jax.device_put(jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes))
    chunk = Table(*(np.zeros((_ROWS_IN_A_CHUNK, *leaf.shape[1:]), leaf.dtype) for leaf in table))
    calls = [
        lambda: compiled(_round)(setup, state, table, constants, rows, np.int32(0)),
        lambda: compiled(_first_state)(setup, compiled(_first_weights)(sizes, seed)),
        lambda: compiled(_losses)(setup, state.weights, jax.device_put(chunk), constants),
    ]
    map_threads(in_callers_settings(lambda call: call()), calls)


def train(
    setup: Setup,
    table: Table,
    constants: Constants,
    block: np.ndarray,
    sites: int,
    seeds: list[tuple[int, int, int]],
    start: list[Weights] | None = None,
) -> tuple[list[Weights], float]:
    """A network for each seed, from new weights or from `start`, and their mean loss on the held-out rows.

    `block` numbers each row's week.
    """
    on_device = jax.device_put((padded(table), constants))
    sizes = setup, table.inputs.shape[1], sites
    if start is None:
        _compile_side_by_side(setup, sizes, *on_device)
    take_round, score = compiled(_round), compiled(_losses)

    @in_callers_settings
    def one(number: int) -> tuple[Weights, float]:
        rng, is_held_out = np.random.default_rng(seeds[number]), block % _FOLDS == number % _FOLDS
        is_held_out &= not is_held_out.all()
        rows, held_out = np.flatnonzero(~is_held_out), np.flatnonzero(is_held_out)
        steps = int(np.clip(len(rows) // BATCH, _FEWEST_STEPS, MOST_STEPS))
        chunks = [] if not len(held_out) else list(zip(*_validation_table(table, held_out), strict=True))
        chunks = jax.device_put([Table(*each) for each in chunks])

        def advance(states: list[State], turn: int) -> list[State]:
            drawn = rows[rng.integers(len(rows), size=(MOST_STEPS, BATCH))].astype(np.int32)
            drawn = np.where(rng.random(drawn.shape) < constants.hidden_share, -1 - drawn, drawn)
            # The first round takes no step, so that the start is kept if nothing improves on it.
            return [take_round(setup, states[0], *on_device, drawn, np.int32(steps * (turn > 0)))]

        def validate(weights: list[Weights]) -> float:
            sums = np.sum(
                [score(setup, weights[0], each, on_device[1]) for each in chunks] or [(np.nan, 1)], 0
            )
            return float(sums[0] / sums[1])

        if start is None:
            weights = compiled(_first_weights)(sizes, np.uint32(rng.integers(1 << 32)))
        else:
            weights = start[number]
        rounds, patience = (ROUNDS, PATIENCE) if start is None else (WARM_ROUNDS, WARM_PATIENCE)
        run = Run.of([compiled(_first_state)(setup, weights)], rounds if len(held_out) else patience)
        for _, run in turns(run, advance, validate, patience):  # noqa: B007, B020
            pass
        return jax.device_get(run.best[0]), np.fmin.reduce(run.losses[1])

    networks, scores = zip(*map_threads(one, list(range(len(seeds)))), strict=True)
    known = [each for each in scores if np.isfinite(each)]
    return list(networks), float(np.mean(known)) if known else np.nan
