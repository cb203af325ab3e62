"""Score the forecasts that `hindcast` or `predict` wrote."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxpost._io import values
from jaxpost._io.columns import Columns
from jaxpost._io.source import Rows
from jaxpost._io.written import read_coefficients, read_forecasts, read_reasons, written_members, written_rows
from jaxpost._runtime.progress import Report
from jaxpost._status import Status
from jaxpost.distributions import Distribution
from jaxpost.labelled._computing import computing
from jaxpost.labelled._describe import Description, describe
from jaxpost.labelled._forecasts import on_bounds, status_counts
from jaxpost.labelled._job import Job, Part
from jaxpost.labelled._judging.forecasts import Forecast
from jaxpost.labelled._judging.reading import warn_of_written
from jaxpost.labelled._raw_summary import rebuilt_raw
from jaxpost.labelled._run_rows import run_rows
from jaxpost.labelled._run_tally import run_tally
from jaxpost.labelled._schemes import RAW
from jaxpost.labelled._tally import Scored, tally_of


def _spread_out(rows: np.ndarray, count: int, part: Any, filler: float = np.nan) -> Any:
    if isinstance(part, tuple):
        return tuple(_spread_out(rows, count, each) for each in part)
    whole = np.full((count, *part.shape[1:]), filler, part.dtype)
    whole[rows] = part
    return whole


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class ScoreWritten(Job):
    title = "verify"

    ends: tuple[float, float]

    def _scored(self, table: Rows, obs: np.ndarray, missing: Any) -> tuple[Scored, Distribution, np.ndarray]:
        """One scheme's rows, their forecasts, and their raw CRPS, which is infinite where the obs changed."""

        def numbers(name: str) -> np.ndarray:
            return values.numbers(table, name, missing) if name in table.names else np.full(len(obs), np.nan)

        method, forecast, status = read_forecasts(table, missing)
        obs = method.censored(obs)
        described = on_bounds(describe(obs, forecast, self.ends), method)
        warn_of_written(table, obs, described, status)
        scored = Scored(described, status, read_coefficients(table, method), read_reasons(table), method)
        written = numbers("crps")
        unchanged = np.isclose(written, described.crps, rtol=1e-3, atol=1e-9)
        otherwise = np.where(np.isnan(written + described.crps), np.nan, np.inf)
        return scored, forecast, np.where(unchanged, numbers("raw_crps"), otherwise)

    def run(self, table: Rows, columns: Columns, report: Report) -> Part:
        table, labels, obs = written_rows(table, columns)
        rows = self.rows_wanted(table, labels.time)
        if np.isnan(obs).all():
            table.fail(f"{table.noun} {columns.obs!r} holds no obs. Fill them in, and verify again.")
        case = values.numbered(labels.series[rows], labels.time[rows])
        first, scheme = rows[np.unique(case, return_index=True)[1]], labels.station[rows]
        truth = np.full(len(first), np.nan)
        np.fmax.at(truth, case, obs[rows])
        differs = _spread_out(rows, len(obs), obs[rows] < truth[case], False)
        table.refuse(columns.obs, differs, "differs from the obs of another scheme.")
        names, members = written_members(table.names) if self.run_scoring else [], {}
        scored, forecasts, supports, raw_crps = {}, {}, [], np.full(len(first), np.nan)
        for number in np.unique(scheme):
            own, at = rows[scheme == number], case[scheme == number]
            with computing(table.workload):
                (described, status, coefficients, reasons, method), forecast, raw = self._scored(
                    table.take(own), truth[at], columns.missing
                )
                supports.append([np.fmin.reduce(np.ravel(end)) for end in forecast._support()])
            raw_crps[at] = np.fmax(raw_crps[at], raw)
            title = values.as_name(labels.at(own[:1])["scheme"].iloc[0])
            if names:
                found = np.array([values.numbers(table, name, columns.missing)[own] for name in names]).T
                members[title] = _spread_out(at, len(first), found)
            scored[title] = Scored(
                Description(*_spread_out(at, len(first), described)),
                _spread_out(at, len(first), status, Status.MISSING_INPUT),
                {name: _spread_out(at, len(first), path) for name, path in (coefficients or {}).items()},
                {name: _spread_out(at, len(first), added) for name, added in (reasons or {}).items()},
                method,
            )
            if self.scoring.has_card:
                whole = jax.tree.map(
                    lambda leaf, at=at: _spread_out(at, len(first), np.asarray(leaf)), forecast
                )
                forecasts[title] = Forecast(whole, crps=scored[title].described.crps)
        raw_crps[np.isinf(raw_crps)] = np.nan
        truth = truth if method is None else method.censored(truth)
        if RAW in scored:
            table.fail(f"no scheme may be named {RAW!r}. Rename it.")
        statuses = {name: status_counts(each.status) for name, each in scored.items()}  # type: ignore[arg-type]
        table, labels = table.take(first), labels.take(first)._replace(station=np.zeros_like(first))
        places, every, runs = dataclasses.replace(columns, pool=()), np.arange(len(first)), None
        with computing(table.workload):
            raw_forecast, is_rebuilt = rebuilt_raw(
                table, columns.missing, truth, raw_crps, tuple(supports[0]), self.scoring.asked.thresholds
            )
            card = self.scoring.sums(table, places, labels, every, truth, {RAW: raw_forecast, **forecasts})
        unknown = np.full(len(first), np.nan)
        raw_scores = Description(
            raw_forecast.crps, unknown, np.c_[unknown, unknown], unknown, (unknown, unknown)
        )
        weights = self.scoring.weights(table, every)
        tally = tally_of(labels, places, truth, {RAW: Scored(raw_scores), **scored}, weights, needs_raw=False)
        if self.run_scoring is not None:
            runs = run_tally(self.run_scoring, run_rows(table, places, labels), truth, members)
        tally = dataclasses.replace(tally, raw_is_rebuilt=is_rebuilt)
        return Part(statuses=statuses, tally=tally, runs=runs, card=card)
