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
    """There is no optimum, as the scale collapses or wet and dry separate. The result is least squares.
    Where obs pile up at a bound, the raw forecast stands in for its forecasts. A threshold-weighted loss has
    no optimum either if too few obs pass its threshold."""
    EXACT_FIT = 4
    """The obs are a linear function of the forecasts, so the scale is that of the raw forecast."""
    CONSTANT_OBS = 5
    """All obs are equal, as in a dry spell. The raw forecast stands in for a forecast unlike theirs."""
    EXTRAPOLATED = 6
    """Training held too little like this row. The raw forecast stands in, or a predictor that would
    make its parameter run away is held at the nearest value seen in training."""
    STALE = 7
    """The model is older than its training window, or its running errors are over a week old."""
    IN_SAMPLE = 8
    """The model was trained on obs that were not yet known at this row's issue time."""
    RANGE_AT_BOUND = 9
    """A field shows no spatial dependence, or one that never decays. Its range is held at a bound."""
    NEAR_SINGULAR = 10
    """The kernel is too smooth for points this close, at this precision. Use a nugget, or float64."""
    STORMS_LEFT_OUT = 11
    """Some storms' fits had not converged. The hierarchy rests on the others."""
    NEW_SITE = 12
    """No obs of this place was known. The forecast rests on its position, and on other places' errors."""
    NOT_JOINED = 13
    """Too few past runs were known to learn a join from. The members are in an order of chance."""
    TOO_FEW_ROWS = 20
    """There were too few complete rows to train on. There is no result."""
    INVALID_INPUT = 21
    """A training value is infinite or impossible for the family, or a weight is negative. No result."""
    MISSING_INPUT = 22
    """The row to forecast has no finite predictors, or no time. There is no forecast."""
    BEFORE_START = 23
    """The row lies before the start of the hindcast, and only trains later ones."""
    UNKNOWN_GROUP = 24
    """The model holds no fit for this row's station or lead time. There is no forecast."""
    COINCIDENT_POINTS = 25
    """Two points of a field lie at one place, which only a kernel with a nugget allows. No result."""
    CONSTANT_FIELD = 26
    """All values of a field are equal, as where all are 0. There is no result."""
    MASKED = 27
    """A grid cell has no forecasts, or had no obs to train on, as at sea. It is skipped."""


def is_converged(status: Any) -> Any:
    return (status == Status.OK) | (status == Status.CONSTANT_PREDICTOR)


def has_result(status: Any) -> Any:
    return status < Status.TOO_FEW_ROWS
