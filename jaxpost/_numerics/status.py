"""What happened to each problem in a batch."""

import enum
from typing import Any


class Status(enum.IntEnum):
    """The outcome of one fit. `Status(int(code)).name` names a code."""

    OK = 0
    """The fit reached its optimum, or took the steps that its scheme asks for."""
    CONSTANT_PREDICTOR = 1
    """A predictor did not vary. Its slope was held fixed, and the rest converged."""
    NOT_CONVERGED = 2
    """The solver ran out of steps or could not descend. The result is its best point."""
    DEGENERATE = 3
    """The scale collapses on some rows, so there is no optimum. The result is least squares."""
    EXACT_FIT = 4
    """The obs are a linear function of the forecasts, so nothing is known of the scale."""
    CONSTANT_OBS = 5
    """All obs are equal, as in a dry spell, so nothing is known of the scale."""
    EXTRAPOLATED = 6
    """The spread lay so far outside those of training that the scale would run away. The forecast
    uses the nearest spread seen in training."""
    TOO_FEW_ROWS = 20
    """There were too few complete rows to train on. There is no result."""
    INVALID_INPUT = 21
    """A training value is infinite, or a weight is negative. There is no result."""
    MISSING_INPUT = 22
    """The row to forecast has no finite predictors, or no time. There is no forecast."""
    BEFORE_START = 23
    """The row lies before the start of the hindcast, and only trains later ones."""


def is_converged(status: Any) -> Any:
    return (status == Status.OK) | (status == Status.CONSTANT_PREDICTOR)


def has_result(status: Any) -> Any:
    return status < Status.TOO_FEW_ROWS
