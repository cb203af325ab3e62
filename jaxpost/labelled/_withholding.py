"""Forecast each station as if it had no obs, to show the skill at places that have none."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxpost._io.source import InputError
from jaxpost._runtime.chunks import Advance
from jaxpost.calibration import Calibrated, Cases
from jaxpost.calibration._results import Collected


def check_turns(turns: Any) -> None:
    if not isinstance(turns, int | np.integer) or turns < 0 or turns == 1:
        raise InputError(f"--withhold must be a number of sets of stations, from 2; got {turns!r}.")


def in_turns(
    hindcast: Callable[[Cases, Advance], Calibrated], cases: Cases, turns: int, advance: Advance
) -> Calibrated:
    """The sites, in the order of their names, are dealt out to so many `turns`. With 0, none is withheld."""
    if not turns:
        return hindcast(cases, advance)
    turns = min(turns, int(cases.site.max()) + 1)
    results, slots = Collected(np.zeros(cases.time.shape)), np.indices(cases.time.shape)[1]

    def of_turn(turn: int, done: float) -> None:
        advance((turn + done) / turns)

    for turn in range(turns):
        is_withheld = cases.site % turns == turn
        result = hindcast(cases._with_obs(~is_withheld), functools.partial(of_turn, turn))
        results.add(result, slots, is_withheld)
    return results.result()
