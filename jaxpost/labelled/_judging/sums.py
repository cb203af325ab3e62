"""Scores, summed for each group and run. The sums of several blocks add up."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxpost._io import limits
from jaxpost._io.values import first_rows, numbered
from jaxpost._runtime.threads import map_threads
from jaxpost.labelled._judging.forecasts import Asked, Forecast, is_above
from jaxpost.labelled._judging.splits import Split, as_numbers

CASES, WEIGHT = ("", "cases"), ("", "weight")
PROBABILITY_STEPS = 1000
_GROUPS = limits.Limit(100_000, "groups in a scorecard")


class ScoredCases(NamedTuple):
    """The cases that every system has scored. Each array has an entry for each."""

    rows: np.ndarray
    """Where they were among the rows that were given."""
    obs: np.ndarray
    weights: np.ndarray | None
    scores: dict[tuple[str, str], np.ndarray]
    """By system and score."""
    chances: dict[tuple[str, float], np.ndarray]
    """By system and threshold."""

    def summed(self, entry: np.ndarray, index: pd.Index) -> pd.DataFrame:
        """`entry` is each case's position in the index."""
        weights, count = self.weights, len(index)
        sums = {CASES: np.bincount(entry, minlength=count), WEIGHT: np.bincount(entry, weights, count)}
        for key, each in self.scores.items():
            sums[key] = np.bincount(entry, each if weights is None else weights * each, count)
        return pd.DataFrame(sums, index, dtype=float)


class CardSums(NamedTuple):
    by_run: pd.DataFrame
    """Indexed by the splits and the day of issue. It has `CASES`, `WEIGHT`, and each system's scores."""
    events: dict[tuple[str, float], np.ndarray]
    """By system and threshold, (2, steps + 1): the weight of non-events and of events at each probability."""


def scored_cases(
    obs: np.ndarray, forecasts: Mapping[str, Forecast], asked: Asked, weights: np.ndarray | None
) -> ScoredCases:
    scores: dict[tuple[str, str], np.ndarray] = {}
    chances: dict[tuple[str, float], np.ndarray] = {}
    for system, forecast in forecasts.items():
        own, above = forecast.scored(obs, asked)
        scores |= {(system, name): each for name, each in own.items()}
        chances |= {(system, threshold): each for threshold, each in above.items()}
    is_lost = np.isnan(obs)
    for each in (*scores.values(), *chances.values()):
        is_lost = is_lost | np.isnan(each)
    for forecast in forecasts.values():
        is_lost |= ~forecast.is_given
    rows = np.flatnonzero(~is_lost)
    kept: Any = rows if is_lost.any() else slice(None)
    return ScoredCases(
        rows,
        obs[kept],
        None if weights is None else weights[kept],
        {key: each[kept] for key, each in scores.items()},
        {key: each[kept] for key, each in chances.items()},
    )


def card_sums(cases: ScoredCases, issued: np.ndarray, splits: Mapping[Hashable, Split]) -> CardSums:
    """`issued` and the `splits` are those of all the rows that were given."""
    # Errors last for days, so all the runs of a day are resampled together.
    issued, codes = (
        issued[cases.rows].astype("datetime64[D]"),
        [each.codes[cases.rows] for each in splits.values()],
    )
    group = numbered(np.zeros(len(issued), int), *codes)
    _GROUPS.check("--split", group.max() + 1, "Split by columns that have fewer values.")
    first = first_rows(entry := numbered(group, issued))
    levels = [each.labels[own[first]] for each, own in zip(splits.values(), codes, strict=True)]
    index = pd.MultiIndex.from_arrays([*levels, issued[first].astype("datetime64[s]")], names=[*splits, None])

    def counted(key: tuple[str, float]) -> np.ndarray:
        step = (cases.chances[key] * PROBABILITY_STEPS + 0.5).astype(np.int16)
        step += np.int16(PROBABILITY_STEPS + 1) * is_above(cases.obs, key[1])
        return np.bincount(step, cases.weights, 2 * PROBABILITY_STEPS + 2).reshape(2, -1)

    events = dict(zip(cases.chances, map_threads(counted, list(cases.chances)), strict=True))
    return CardSums(cases.summed(entry, index), events)


def added(tables: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Sorted by their index."""
    whole = pd.concat(tables)
    return whole.groupby(level=list(range(whole.index.nlevels)), observed=True).sum()


def merged(blocks: Sequence[CardSums]) -> CardSums:
    """A block in which a system forecast nothing shares no case with that system, and is left out."""
    columns = max((each.by_run.columns for each in blocks), key=len)
    blocks = [each for each in blocks if each.by_run.columns.equals(columns)]
    events = {key: np.sum([each.events[key] for each in blocks], 0) for key in blocks[0].events}
    by_run: Any = added([each.by_run for each in blocks])
    if by_run.index.nlevels > 1:
        index = by_run.index.remove_unused_levels()
        labels = [as_numbers(level)[codes] for level, codes in zip(index.levels, index.codes, strict=True)]
        by_run = by_run.set_axis(pd.MultiIndex.from_arrays(labels, names=index.names)).sort_index()
    return CardSums(by_run, events)
