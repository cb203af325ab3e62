"""From sums of scores to the table of values, skills and their intervals."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import scipy

from jaxpost import diagnostics
from jaxpost._io.source import listing
from jaxpost.labelled._computing import computing
from jaxpost.labelled._judging import intervals
from jaxpost.labelled._judging.forecasts import Asked
from jaxpost.labelled._judging.sums import CASES, PROBABILITY_STEPS, WEIGHT, CardSums, added


def quantile_excess(levels: Sequence[float]) -> float:
    """The share by which the CRPS of a normal forecast's quantiles exceeds its true CRPS."""
    inner = [each for each in levels if 0 < each < 1]
    return float(np.mean(np.exp(-(scipy.special.ndtri(inner) ** 2) / 2)) * 2**0.5 - 1)


def quantile_note(system: str, levels: Sequence[float]) -> str:
    inner, excess = [each for each in levels if 0 < each < 1], quantile_excess(levels)
    return (
        f"The CRPS of {system} is twice the mean quantile score at its {len(inner)} levels. For a normal "
        f"forecast, that is {abs(excess):.0%} too {'high' if excess > 0 else 'low'}."
    )


class Scorecard:
    """The first of the `systems` is the reference."""

    def __init__(self, sums: CardSums, systems: Sequence[str], asked: Asked) -> None:
        self.sums, self.systems, self.asked = sums, list(systems), asked
        self.split = list(sums.by_run.index.names[:-1])

    def _table(self, by_run: pd.DataFrame) -> pd.DataFrame:
        labels: Any = by_run.index.to_frame(index=False).iloc[:, :-1]
        is_first = ~labels.duplicated().to_numpy() if labels.shape[1] else np.arange(len(by_run)) == 0
        group, labels, tables = np.cumsum(is_first) - 1, labels[is_first].reset_index(drop=True), []
        cases, weight = (np.bincount(group, by_run[each]) for each in (CASES, WEIGHT))
        for system in self.systems:
            for score in (name for name in self.asked.names if (system, name) in by_run):
                ours, theirs = (
                    by_run.get((each, score), by_run[CASES] * np.nan) for each in (system, self.systems[0])
                )
                skills = intervals.skills(group, ours.to_numpy(), theirs.to_numpy())
                if system == self.systems[0]:
                    skills = intervals.Skills(zero := np.zeros(len(cases)), zero, zero, zero * np.nan)
                value = np.bincount(group, ours) / np.where(weight > 0, weight, np.nan)
                table = labels.assign(cases=cases.astype(int), value=value, **skills._asdict())
                table.insert(0, "score", score)
                table.insert(0, "system", system)
                tables.append(table)
        whole = pd.concat(tables, ignore_index=True)
        whole["p_value"] = whole["p_value"].where(whole["score"].isin(self.asked.fair_names))
        return whole.assign(p_value=intervals.discoveries(whole["p_value"].to_numpy())).rename(
            columns={"p_value": "marked"}
        )

    @functools.cached_property
    def by_group(self) -> pd.DataFrame:
        """The scorecard, with a last column `marked` for the skills that pass the false discovery rate."""
        return self._table(self.sums.by_run)

    @functools.cached_property
    def overall(self) -> pd.DataFrame:
        """Likewise, of all cases together."""
        if not self.split:
            return self.by_group
        return self._table(added([self.sums.by_run.droplevel(list(range(len(self.split))))]))

    @property
    def notes(self) -> list[str]:
        """On the scores that a system's form cannot give."""
        notes, has = [], set(self.sums.by_run.columns)
        for system in self.systems:
            if lacking := [name for name in self.asked.names if (system, name) not in has]:
                fate = (
                    "there is no skill for"
                    if system == self.systems[0] and self.systems[1:]
                    else "it has no row for"
                )
                notes.append(
                    f"The form of {system} cannot give {listing(lacking)}, so {fate} "
                    f"{'those' if lacking[1:] else 'that'}."
                )
        return notes

    def counts(self, system: str, threshold: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Events, probabilities and weights, which stand for all cases in the functions of `diagnostics`."""
        event, step = np.indices((2, PROBABILITY_STEPS + 1)).reshape(2, -1)
        return (
            event.astype(float),
            step / PROBABILITY_STEPS,
            self.sums.events[system, threshold].ravel().astype(float),
        )

    @functools.cached_property
    def events(self) -> pd.DataFrame:
        rows = {}
        with computing(0):
            for system, threshold in self.sums.events:
                event, chance, weights = self.counts(system, threshold)
                parts = diagnostics.brier_decomposition(event, chance, weights)
                table = diagnostics.contingency(event, chance >= 0.5, weights)
                rows[threshold, system] = {
                    "frequency": weights @ event / weights.sum(),
                    **{
                        name: getattr(parts, name)
                        for name in ("miscalibration", "discrimination", "uncertainty")
                    },
                    **{name: getattr(table, name) for name in ("hit_rate", "false_alarm_ratio")},
                }
        order = sorted(rows, key=lambda key: self.asked.thresholds.index(key[0]))
        index = pd.MultiIndex.from_tuples(order, names=["threshold", "system"])
        return pd.DataFrame([{name: float(each) for name, each in rows[key].items()} for key in order], index)
