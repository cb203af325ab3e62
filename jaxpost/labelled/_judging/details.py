"""What the report of a comparison shows beyond the scorecard. That of several blocks can be put together."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxpost.labelled._judging.forecasts import CRPS, Forecast
from jaxpost.labelled._judging.sums import ScoredCases, added
from jaxpost.labelled._judging.systems import Batch

MISSES = 4
_CASES_EACH_SIDE = 7


class Miss(NamedTuple):
    """A case with a high CRPS, among its neighbours in time at the same place and lead."""

    crps: float
    place: int
    time: np.datetime64
    lead: np.timedelta64
    times: np.ndarray
    obs: np.ndarray
    forecasts: dict[str, Forecast]


class Details(NamedTuple):
    by_time: pd.DataFrame
    by_place: pd.DataFrame
    misses: dict[str, list[Miss]]
    """For each system, its worst at different places or times."""


def _misses(
    crps: np.ndarray, batch: Batch, cases: ScoredCases, forecasts: Mapping[str, Forecast]
) -> list[Miss]:
    place, valid, lead = (each[cases.rows] for each in (batch.place, batch.valid, batch.lead))
    left = crps.copy()
    found: list[Miss] = []
    while len(found) < MISSES and left.max() > 0:
        worst = np.flatnonzero(left == left.max())
        row = worst[np.lexsort((lead[worst], valid[worst]))[0]]
        (here,) = np.nonzero(place == place[row])
        left[here[valid[here] == valid[row]]] = 0
        series = here[lead[here] == lead[row]]
        series = series[np.argsort(valid[series])]
        middle = int(np.argmax(series == row))
        near = series[max(middle - _CASES_EACH_SIDE, 0) : middle + _CASES_EACH_SIDE + 1]
        around = {name: each.take(cases.rows[near]) for name, each in forecasts.items()}
        found.append(Miss(crps[row], place[row], valid[row], lead[row], valid[near], cases.obs[near], around))
    return found


def details_of(batch: Batch, cases: ScoredCases, forecasts: Mapping[str, Forecast]) -> Details:
    """`batch` labels the rows that were given to be scored."""
    time, times = pd.factorize(batch.valid.view(np.int64)[cases.rows], size_hint=1024)
    place, places = pd.factorize(batch.place[cases.rows], size_hint=1024)
    return Details(
        cases.summed(time, pd.Index(times.view(batch.valid.dtype).astype("datetime64[s]"))),
        cases.summed(place, pd.Index(places)),
        {
            name: _misses(cases.scores[name, CRPS], batch, cases, forecasts)
            for name in forecasts
            if (name, CRPS) in cases.scores
        },
    )


def merged(blocks: Sequence[Details]) -> Details:
    misses = {
        name: sorted(
            (miss for each in blocks for miss in each.misses[name]), key=lambda miss: (-miss.crps, miss.time)
        )[:MISSES]
        for name in blocks[0].misses
    }
    return Details(
        added([each.by_time for each in blocks]), added([each.by_place for each in blocks]), misses
    )
