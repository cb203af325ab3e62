"""Sums of scores, which compare schemes on the cases that all of them forecast, and add up over blocks.

A scheme that forecasts no case at all is left out of the comparison, as it would leave no case for the rest.
"""

import dataclasses
from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxpost._io.columns import Columns, as_tuple
from jaxpost._io.method import Method
from jaxpost._io.row_labels import RowLabels
from jaxpost._io.values import as_name, numbered
from jaxpost._status import Status
from jaxpost.labelled._describe import Description
from jaxpost.labelled._schemes import RAW
from jaxpost.scores._comparison import default_block, resampled_sums

PIT_BINS = 10
_FEWEST_TIMES_TO_RESAMPLE = 8
_MEASURES = ["cases", "crps", "bias", "coverage", "width"]


class Scored(NamedTuple):
    """One scheme's forecasts, with an entry for each row. The raw forecast has the first field alone."""

    described: Description
    """Its last two quantiles are the ends of its interval."""
    status: np.ndarray | None = None
    coefficients: Mapping[str, np.ndarray] | None = None
    """By their titles."""
    reasons: Mapping[str, np.ndarray] | None = None
    """What each input added, by the name of its column."""
    method: Method | None = None


class Paths(NamedTuple):
    """The coefficients of the series with the most cases."""

    cases: int
    title: str
    by_scheme: dict[str, pd.DataFrame]

    @property
    def names(self) -> list[str]:
        """The titles of the coefficients that have a value."""
        tables = self.by_scheme.values()
        return list(
            dict.fromkeys(str(name) for table in tables for name in table if table[name].notna().any())
        )


class Gain(NamedTuple):
    """A skill score, and its 95% interval."""

    skill: float
    lower: float
    upper: float


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Tally:
    lead: Hashable | None
    groups: list[Hashable]
    labels: pd.DataFrame
    sums: dict[str, np.ndarray]
    """By scheme: the `_MEASURES`, each summed for each row of `labels`, and last any sum of weights."""
    by_time: pd.DataFrame
    """Each scheme's CRPS, summed for each valid time."""
    pit: pd.DataFrame
    gaps: pd.DataFrame
    """For each scheme, status other than ok, and group: its rows, and their first and last time."""
    paths: Paths
    reasons: pd.DataFrame
    """For each scheme and reason: the cases that have it, and the sum of its absolute size."""
    methods: dict[str, Method]
    idle: frozenset[str]
    """The schemes that forecast no row that has an obs. Their sums are 0."""
    raw_is_rebuilt: bool = False
    """Whether some scores of the raw forecast rest on its mean and standard deviation alone."""

    @property
    def left_out(self) -> list[str]:
        """The idle schemes, if there are others to compare."""
        return _left_out(list(self.sums), self.idle)

    @property
    def schemes(self) -> list[str]:
        """The raw forecast is among them only if it has a score for every case."""
        return [name for name, sums in self.sums.items() if name != RAW or not np.isnan(sums[1]).any()]

    def _summed(self, by: Sequence[Hashable]) -> tuple[pd.Index, dict[str, np.ndarray]]:
        grouped = self.labels.groupby(list(by) or np.zeros(len(self.labels), int), observed=True)
        group = grouped.ngroup().to_numpy()
        sums = {name: np.stack([np.bincount(group, row) for row in sums]) for name, sums in self.sums.items()}
        return grouped.size().index, sums

    def means(self, by: Sequence[Hashable]) -> pd.DataFrame:
        """Indexed by the label columns `by`, then by scheme. A group with no shared case keeps its rows."""
        (index, sums), tables = self._summed(by), {}
        for name in self.schemes:
            cases, weight = sums[name][0], sums[name][-1 if len(sums[name]) > len(_MEASURES) else 0]
            table = tables[name] = pd.DataFrame(
                (sums[name][: len(_MEASURES)] / np.where(weight, weight, np.nan)).T, index, _MEASURES
            )
            table["cases"] = cases.astype(int)
            raw = tables[RAW]["crps"].where(lambda crps: crps > 0) if RAW in tables else np.nan
            table.insert(2, "skill", 1 - table["crps"] / raw)
        joined = pd.concat(tables, names=["scheme"])
        if not by:
            return joined.droplevel(1)
        group_by_group = np.arange(len(joined)).reshape(len(tables), -1).T.ravel()
        return joined.iloc[group_by_group].reorder_levels([*range(1, len(by) + 1), 0])

    def gains(self, reference: str) -> dict[str, Gain]:
        """As `scores.skill_interval`, but on the host, which saves a second of compilation.

        Stations and leads share their weather, so whole times are resampled.
        """
        totals, position = self.by_time[self.schemes].to_numpy(float).T, self.schemes.index(reference)
        length, (skill, lower, upper) = totals.shape[1], np.full((3, len(totals)), np.nan)
        if totals[position].sum() > 0:
            skill = 1 - totals.sum(1) / totals[position].sum()
        if totals[position].sum() > 0 and length >= _FEWEST_TIMES_TO_RESAMPLE:
            block = default_block(length)
            starts = np.random.default_rng(0).integers(length, size=(2000, round(length / block)))
            sums = resampled_sums(totals, block, starts)
            sums = sums[sums[:, position] > 0]
            lower, upper = np.quantile(1 - sums / sums[:, [position]], [0.025, 0.975], 0)
        gains = dict(zip(self.schemes, map(Gain, skill, lower, upper), strict=True))
        return gains | dict.fromkeys(self.left_out, Gain(np.nan, np.nan, np.nan))

    def reason_sizes(self) -> dict[str, pd.Series]:
        """For each scheme that has reasons, the mean absolute size of each, with the largest first."""
        known = self.reasons[self.reasons["cases"] > 0]
        sizes = (known["size"] / known["cases"]).sort_values(ascending=False, kind="stable")
        return {str(name): each.droplevel("scheme") for name, each in sizes.groupby(level="scheme")}

    def overall(self) -> pd.DataFrame:
        """The means, and a 95% interval for each skill."""
        table, gains = self.means([]), self.gains(RAW) if RAW in self.schemes else {}
        table.insert(3, "skill_lower", [gain.lower for gain in gains.values()] or np.nan)
        table.insert(4, "skill_upper", [gain.upper for gain in gains.values()] or np.nan)
        return table


def _left_out(names: Sequence[str], idle: frozenset[str]) -> list[str]:
    return [name for name in names if name in idle] if set(names) - {RAW} - idle else []


def _without_cases(tally: Tally) -> Tally:
    return dataclasses.replace(
        tally,
        sums={name: np.zeros_like(sums) for name, sums in tally.sums.items()},
        by_time=tally.by_time.iloc[:0],
        pit=pd.DataFrame(0.0, tally.pit.index, tally.pit.columns),
        paths=tally.paths._replace(cases=0),
        reasons=tally.reasons.iloc[:0],
    )


def merged(tallies: Sequence[Tally]) -> Tally:
    if len(tallies) == 1:
        return tallies[0]
    # A scheme that is idle in only some blocks stays in the comparison, so those blocks share no case.
    idle = frozenset.intersection(*(each.idle for each in tallies))
    tallies = [each if each.idle == idle else _without_cases(each) for each in tallies]
    return dataclasses.replace(
        tallies[0],
        labels=pd.concat([each.labels for each in tallies], ignore_index=True),
        sums={name: np.hstack([each.sums[name] for each in tallies]) for name in tallies[0].sums},
        by_time=pd.concat([each.by_time for each in tallies]).groupby(level=0).sum(),
        pit=sum((each.pit for each in tallies[1:]), tallies[0].pit),
        gaps=pd.concat([each.gaps for each in tallies]),
        paths=max((each.paths for each in tallies), key=lambda paths: paths.cases),
        methods={name: method for each in tallies for name, method in each.methods.items()},
        reasons=pd.concat([each.reasons for each in tallies]).groupby(level=["scheme", "reason"]).sum(),
        idle=idle,
        raw_is_rebuilt=any(each.raw_is_rebuilt for each in tallies),
    )


def pit_counts(low: np.ndarray, high: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
    """As `diagnostics.pit_histogram`, on the host."""
    width, weights = np.maximum(high - low, 1e-300), np.ones(len(low)) if weights is None else weights
    below = [np.clip(edge - low, 0, width) / width @ weights for edge in np.arange(1, PIT_BINS) / PIT_BINS]
    return np.diff([0, *below, weights.sum()])


def _gaps(labels: RowLabels, groups: list[Hashable], status: np.ndarray) -> pd.DataFrame:
    (rows,) = np.nonzero(status != Status.OK)
    flagged = labels.at(rows)
    keys = [status[rows], *(flagged[column].to_numpy() for column in groups)]
    times = pd.Series(labels.time[rows].astype("datetime64[s]"))
    return times.groupby(keys, observed=True).agg(["size", "min", "max"])


def _paths(labels: RowLabels, columns: Columns, shared: np.ndarray, scored: Mapping[str, Scored]) -> Paths:
    series = numbered(labels.series, labels.station)
    counts = np.bincount(series, shared)
    (rows,) = np.nonzero(series == counts.argmax())
    names = [*as_tuple(columns.lead_label), *columns.groups]
    title = ", ".join(f"{name} {as_name(labels.at(rows[:1])[name].iloc[0])}" for name in names)
    time = pd.DatetimeIndex(labels.time[rows].astype("datetime64[s]"))
    by_scheme = {
        name: pd.DataFrame({key: path[rows] for key, path in each.coefficients.items()}, time).sort_index()
        for name, each in scored.items()
        if each.coefficients
    }
    return Paths(int(counts.max()), title, by_scheme)


def _reason_sums(shared: np.ndarray, scored: Mapping[str, Scored]) -> pd.DataFrame:
    sums = []
    for scheme, each in scored.items():
        for reason, added in (each.reasons or {}).items():
            known = shared & np.isfinite(added)
            sums.append((scheme, reason, known.sum(), np.abs(added[known]).sum()))
    return pd.DataFrame(sums, columns=["scheme", "reason", "cases", "size"]).set_index(["scheme", "reason"])


def _with_ordered_leads(labels: RowLabels, lead: Hashable | None) -> pd.DataFrame:
    """As text, 120h would come before 6h, and 24h would differ from 1d."""
    if lead is None or labels.frame[lead].dtype.kind in "iufm":
        return labels.frame
    _, first, codes = np.unique(labels.lead, return_index=True, return_inverse=True)
    frame = labels.frame.copy(deep=False)
    frame[lead] = pd.Categorical.from_codes(codes, pd.Index(frame[lead].iloc[first].tolist()), ordered=True)
    return frame


def tally_of(
    labels: RowLabels,
    columns: Columns,
    obs: np.ndarray,
    scored: Mapping[str, Scored],
    weights: np.ndarray | None,
    needs_raw: bool = True,
) -> Tally:
    idle = frozenset(name for name in scored if name != RAW and np.isnan(scored[name].described.crps).all())
    left_out = _left_out(list(scored), idle)
    compared = {name: each for name, each in scored.items() if name not in left_out}
    needed = [each.described.crps for name, each in compared.items() if needs_raw or name != RAW]
    shared, sums, pit = np.asarray(~np.isnan(needed).any(0)), {}, {}
    for name, (forecast, *_) in scored.items():
        lower, upper = forecast.quantiles[:, -2:].T
        inside = np.where(np.isnan(lower), np.nan, (lower <= obs) & (obs <= upper))
        cases = shared & (name in compared)
        sums[name] = np.where(cases, [cases, forecast.crps, forecast.mean - obs, inside, upper - lower], 0)
        if weights is not None:
            sums[name] = np.vstack([cases, weights * sums[name][1:], weights * cases])
        low, high = forecast.pit
        pit[name] = pit_counts(low[cases], high[cases], None if weights is None else weights[cases])
    turn, times = pd.factorize(labels.time[shared].astype(np.int64), sort=True)
    by_time = {name: np.bincount(turn, each[1][shared]) for name, each in sums.items()}
    statuses = {name: each.status for name, each in scored.items() if each.status is not None}
    gaps = {name: _gaps(labels, columns.groups, status) for name, status in statuses.items()}
    frame = _with_ordered_leads(labels, columns.lead_label)
    if labels.entry is not None:
        present = np.flatnonzero(np.bincount(labels.entry))
        frame = frame.iloc[present].reset_index(drop=True)
        sums = {
            name: np.stack([np.bincount(labels.entry, row)[present] for row in each])
            for name, each in sums.items()
        }
    return Tally(
        lead=columns.lead_label,
        groups=columns.groups,
        labels=frame,
        sums=sums,
        by_time=pd.DataFrame(by_time, times.astype("datetime64[m]").astype("datetime64[s]")),
        pit=pd.DataFrame(pit),
        gaps=pd.concat(gaps),
        paths=_paths(labels, columns, shared, compared),
        reasons=_reason_sums(shared, compared),
        methods={name: each.method for name, each in scored.items() if each.method is not None},
        idle=idle,
    )
