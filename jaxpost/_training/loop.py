"""Go through epochs until the validation loss stops falling, and keep the best weights."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from jaxpost._training.step import State, Weights


class Run(NamedTuple):
    """Of one network, or of several that are validated together."""

    states: list[State]
    best: list[Weights]
    losses: np.ndarray
    """(2, epochs): training and validation, and NaN for an epoch to come."""

    @classmethod
    def of(cls, states: list[State], epochs: int) -> "Run":
        return cls(states, [state.weights for state in states], np.full((2, epochs), np.nan))

    @property
    def epochs_done(self) -> int:
        return int(np.count_nonzero(~np.isnan(self.losses[0])))


def _is_over(run: Run, patience: int) -> bool:
    validation = run.losses[1]
    has_stalled = (
        not np.isnan(validation).all() and run.epochs_done - 1 - np.nanargmin(validation) >= patience
    )
    return run.epochs_done == len(validation) or bool(has_stalled)


def _end_epoch(run: Run, validate: Callable[[list[Weights]], float]) -> Run:
    (total, count), epoch = np.sum([state.loss for state in run.states], 0, float), run.epochs_done
    if not np.isfinite(total):
        raise FloatingPointError(f"training diverged in epoch {epoch + 1}. Lower the learning rate.")
    averaged, losses = [state.averaged for state in run.states], run.losses.copy()
    losses[:, epoch] = total / max(count, 1), validate(averaged)
    best = run.best if (losses[1, :epoch] <= losses[1, epoch]).any() else averaged
    return Run([state._replace(loss=0 * state.loss) for state in run.states], best, losses)


def turns(
    run: Run,
    advance: Callable[[list[State], int], list[State]],
    validate: Callable[[list[Weights]], float],
    patience: int,
    per_epoch: int = 1,
    done: int = 0,
) -> Iterator[tuple[int, Run]]:
    """After each turn, how many are done, and the run.

    `advance(states, turn)` takes one step or several. `validate` gives NaN if there is nothing to validate
    on, and the last weights are then kept.
    """
    while not _is_over(run, patience):
        run, done = run._replace(states=advance(run.states, done)), done + 1
        if done % per_epoch == 0:
            run = _end_epoch(run, validate)
        yield done, run
