"""Forecast each station as if it had no obs, to show the skill at places that have none."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxpost._io.source import InputError
from jaxpost._runtime.chunks import Advance
from jaxpost._status import has_result
from jaxpost.calibration import Calibrated, Cases
from jaxpost.calibration._results import Collected
from jaxpost.labelled._sites import Sites


def check_turns(turns: Any) -> None:
    if not isinstance(turns, int | np.integer) or turns < 0 or turns == 1:
        raise InputError(f"--withhold must be a number of sets of stations, from 2; got {turns!r}.")


def dealt(sites: Sites, turns: int) -> np.ndarray:
    """The set of each site. The stations are dealt out in the order of their names."""
    station = np.arange(len(sites.keys))
    if sites.coords is not None and len(sites.keys[0]) > 1:
        # With a further label, such as a weather model, a station is several sites that share their obs.
        first: dict[tuple[float, ...], Any] = {}
        for site in np.flatnonzero(np.isfinite(sites.coords[:, :2]).all(1)):
            station[site] = first.setdefault(tuple(sites.coords[site, :2]), site)
    return np.unique(station, return_inverse=True)[1] % turns


def in_turns(
    hindcast: Callable[[Cases, Advance], Calibrated], cases: Cases, sets: np.ndarray | None, advance: Advance
) -> Calibrated:
    """`sets` says in which turn each site is withheld. With None, none is."""
    if sets is None:
        return hindcast(cases, advance)
    turns = int(sets.max()) + 1
    results, slots = Collected(np.zeros(cases.time.shape)), np.indices(cases.time.shape)[1]

    def of_turn(turn: int, done: float) -> None:
        advance((turn + done) / turns)

    for turn in range(turns):
        is_withheld = sets[cases.site] == turn
        result = hindcast(cases._with_obs(~is_withheld), functools.partial(of_turn, turn))
        if result.training_rows is None and not has_result(result.status).any():
            results.status[is_withheld] = result.status[is_withheld]  # never fitted, so of no distribution
        else:
            results.add(result, slots, is_withheld)
    return results.result()
