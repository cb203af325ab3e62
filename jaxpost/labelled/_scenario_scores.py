"""Score members as scenarios: each run as one vector, and by its sum, highest and lowest value."""

import numpy as np
import pandas as pd
from jax import Array, lax

from jaxpost import scores
from jaxpost._runtime import chunks
from jaxpost._scenarios.history import RunRows, position_in, take
from jaxpost.distributions import Ensemble
from jaxpost.labelled._computing import computing
from jaxpost.labelled._describe import Description, describe
from jaxpost.labelled._run_tally import TOTALS, RunTally

_VALUES_PER_CHUNK = 1 << 17


def _vector_chunk(_: None, chunk: tuple[Array, Array]) -> tuple[Array, Array]:
    def of_run(run: tuple[Array, Array]) -> tuple[Array, Array]:
        values, is_row = run
        weights = is_row[:, None] * is_row
        return scores.energy(values[0], values[1:]), scores.variogram(values[0], values[1:], weights=weights)

    return lax.map(of_run, chunk)


def _vector_scores(issued: np.ndarray, rows: RunRows, values: np.ndarray) -> np.ndarray:
    """(2, runs): the energy and variogram scores. The rows are in the order of their runs."""
    run = position_in(issued, rows.issued)
    run, values = run[run >= 0], values[run >= 0]
    if not len(run):
        return np.full((2, len(issued)), np.nan)
    slot = np.arange(len(run)) - np.searchsorted(run, run)
    padded, is_row = (
        np.zeros((len(issued), values.shape[1], slot.max() + 1)),
        np.zeros((len(issued), slot.max() + 1)),
    )
    padded[run, :, slot], is_row[run, slot] = values, 1
    size = min(max(_VALUES_PER_CHUNK // padded[0].size, 1), 64)
    found = chunks.map_chunks(_vector_chunk, None, (padded, is_row), shape=issued.shape, size=size)
    return np.where(is_row.any(1), found, np.nan)


class ScenarioScores:
    """Of the runs that have two rows or more."""

    def __init__(self, tally: RunTally, ends: tuple[float, float]) -> None:
        self.tally, self._totals = tally, take(tally.totals, tally.totals.rows > 1)
        self.totals: dict[str, dict[str, Description]] = {}
        self._by_run: dict[str, pd.DataFrame] = {}
        with computing(len(tally.sample.rows.place) * 100):
            for scheme in tally.schemes if len(self._totals.rows) else ():
                self._score(scheme, ends)

    def _score(self, scheme: str, ends: tuple[float, float]) -> None:
        issued, sample = self._totals.issued, self.tally.sample
        energy, variogram = _vector_scores(issued, sample.rows, sample.values[scheme])
        columns, self.totals[scheme] = {"energy": energy, "variogram": variogram}, {}
        for name in TOTALS:
            values = self._totals.values[scheme][name]
            obs, members = values[:, 0], values[:, 1:]
            described = self.totals[scheme][name] = describe(obs, Ensemble(members), ends)
            lower, upper = described.quantiles.T
            columns |= {f"{name}_crps": described.crps, f"{name}_coverage": (lower <= obs) & (obs <= upper)}
        self._by_run[scheme] = pd.DataFrame(columns, issued.astype("datetime64[s]"))

    @property
    def sampled_share(self) -> float:
        """Of the rows, for the energy and variogram scores."""
        return len(self.tally.sample.rows.place) / self.tally.totals.rows.sum()

    @property
    def summary(self) -> pd.DataFrame | None:
        # A raw member with a gap is left out of its run, so a scheme may have none left there.
        shared = np.all([each["sum_crps"].notna() for each in self._by_run.values()], 0)
        if not self._by_run or not shared.any():
            return None
        table = pd.DataFrame({scheme: each[shared].mean() for scheme, each in self._by_run.items()}).T
        table.insert(0, "runs", int(shared.sum()))
        return table.rename_axis("scheme")
