"""Compare schemes with the raw forecast, on the cases that all of them forecast."""

import dataclasses
from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from jaxpost.labelled._describe import Description
from jaxpost.scores._comparison import default_block, resampled_sums

RAW = "raw"
_FEWEST_TIMES_TO_RESAMPLE = 8


def case_scores(obs: np.ndarray, forecast: Description) -> pd.DataFrame:
    """The last two quantiles of `forecast` are the ends of its interval."""
    lower, upper = forecast.quantiles[:, -2:].T
    inside = (lower <= obs) & (obs <= upper)
    return pd.DataFrame(
        {"crps": forecast.crps, "bias": forecast.mean - obs, "coverage": inside * 1.0, "width": upper - lower}
    )


def _skill_intervals(totals: np.ndarray) -> np.ndarray:
    """`scores.skill_interval` against the first row, but on the host, which saves a second of compilation."""
    length = totals.shape[-1]
    block = default_block(length)
    sums = resampled_sums(
        totals, block, np.random.default_rng(0).integers(length, size=(2000, round(length / block)))
    )
    sums = sums[sums[:, 0] > 0]
    return (
        np.quantile(1 - sums / sums[:, :1], [0.025, 0.975], 0)
        if len(sums)
        else np.full((2, len(totals)), np.nan)
    )


@dataclasses.dataclass(frozen=True, eq=False)
class Comparison:
    labels: pd.DataFrame
    time: np.ndarray
    scores: dict[str, pd.DataFrame]
    """The `case_scores` of the raw forecast, then of each scheme."""

    @property
    def shared(self) -> np.ndarray:
        return np.all([cases["crps"].notna() for cases in self.scores.values()], 0)

    def means(self, by: Sequence[Hashable]) -> pd.DataFrame:
        """Indexed by the label columns `by`, then by scheme. A group with no shared case keeps its rows."""
        shared = self.shared
        keys = [self.labels[column] for column in by] or [pd.Series(0, self.labels.index)]
        tables = {}
        for name, cases in self.scores.items():
            groups = cases.mul(np.where(shared, 1, np.nan), axis=0).groupby(keys, observed=True)
            table = tables[name] = groups.mean()
            table.insert(0, "cases", groups["crps"].count())
            table.insert(2, "skill", 1 - table["crps"] / tables[RAW]["crps"].where(lambda crps: crps > 0))
        joined = pd.concat(tables, names=["scheme"])
        if not by:
            return joined.droplevel(1)
        group_by_group = np.arange(len(joined)).reshape(len(tables), -1).T.ravel()
        return joined.iloc[group_by_group].reorder_levels([*range(1, len(by) + 1), 0])

    def overall(self) -> pd.DataFrame:
        """The means, and a 95% interval for each skill."""
        table, shared = self.means([]), self.shared
        lower = upper = np.full(len(table), np.nan)
        # Stations and leads share their weather, so whole times are resampled.
        times, turn = np.unique(self.time[shared], return_inverse=True)
        if len(times) >= _FEWEST_TIMES_TO_RESAMPLE:
            totals = np.stack([np.bincount(turn, cases["crps"][shared]) for cases in self.scores.values()])
            lower, upper = _skill_intervals(totals)
        table.insert(3, "skill_lower", lower)
        table.insert(4, "skill_upper", upper)
        return table
