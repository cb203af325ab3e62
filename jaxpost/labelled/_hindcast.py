"""The hindcast of an archive: every scheme's forecasts, and how they compare with the raw ones."""

import dataclasses
import functools
from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import numpy as np

from jaxpost._io.archive import Archive
from jaxpost._io.columns import Columns, as_tuple
from jaxpost._io.method import Method
from jaxpost._io.opening import Data, open_input
from jaxpost._io.options import input_options
from jaxpost._io.source import Rows
from jaxpost._io.times import single_time
from jaxpost._runtime.chunks import Advance
from jaxpost._runtime.progress import Progress, Report, silent
from jaxpost._scenarios.history import History, Scores, take
from jaxpost.calibration import Calibrated, Calibrator, Cases
from jaxpost.labelled._computing import computing
from jaxpost.labelled._describe import describe, take_rows
from jaxpost.labelled._first_pass import with_lessons
from jaxpost.labelled._forecasts import (
    QUANTILES,
    Products,
    check_names,
    interval_ends,
    results_of,
    status_counts,
)
from jaxpost.labelled._job import Job, Part
from jaxpost.labelled._joining import Guide, Joining, check_join, earlier_scores, planned, with_scores
from jaxpost.labelled._judging.forecasts import Forecast
from jaxpost.labelled._judging.scoring import Scoring
from jaxpost.labelled._model import with_sites
from jaxpost.labelled._raw_summary import raw_summary
from jaxpost.labelled._results import Hindcast
from jaxpost.labelled._run import rooted_predictors, run
from jaxpost.labelled._run_rows import raw_members_of, runs_of
from jaxpost.labelled._run_tally import RunScoring, run_tally
from jaxpost.labelled._schemes import RAW, Entrant, Schemes, named_calibrators
from jaxpost.labelled._screening import screened_in_turn
from jaxpost.labelled._sites import Sites, warn_if_coords_are_lost
from jaxpost.labelled._tally import Scored, tally_of
from jaxpost.labelled._withholding import check_turns, dealt, in_turns

_NO_START = np.datetime64("NaT", "m")


def _without_scores(scored: Scored, rows: np.ndarray) -> Scored:
    described = scored.described
    return scored._replace(described=described._replace(crps=np.where(rows, np.nan, described.crps)))


def _hindcast_of(
    calibrator: Calibrator, sets: np.ndarray | None, report: Report, title: str, cases: Cases, start: Any
) -> Calibrated:
    def replay(cases: Cases, advance: Advance) -> Calibrated:
        return calibrator._checked_hindcast(cases, start, lambda _, done: advance(done))

    return in_turns(replay, cases, sets, functools.partial(report, title))


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class _Replay(Job):
    title = "hindcast"
    forecasts = True

    ends: tuple[float, float]
    withhold: int = 0

    @property
    def needs_all_cells(self) -> bool:
        return super().needs_all_cells or bool(self.withhold)

    def _screened(self, archive: Archive) -> tuple[Archive, np.ndarray]:
        """Without the gross errors, and the rows whose obs is one."""
        if self.keep_gross_errors:
            return archive, np.zeros(len(archive.obs), bool)
        calibrators = [entrant.calibrator for entrant in self.entrants.values()]
        checked_archive = screened_in_turn(archive, self.method, self.start, calibrators)
        return checked_archive, np.isnan(checked_archive.transformed_obs) & ~np.isnan(archive.transformed_obs)

    def _replayed(
        self, archive: Archive, rows: np.ndarray, report: Report
    ) -> Iterator[tuple[str, Calibrated, Scores | None]]:
        """Each scheme's flat forecasts of the `rows`, and any normal scores that a join learns from."""
        cases = archive.as_cases(any(each.calibrator._needs_members for each in self.entrants.values()))
        sites = Sites()
        if self.needs_all_cells:
            cases, sites = with_sites(cases, archive, self.positions)
        sets = dealt(sites, self.withhold) if self.withhold else None
        if sets is not None and not sets.any():
            archive.table.fail("--withhold needs several stations. Name their column with --by or --pool.")
        for name, entrant in self.entrants.items():
            replay = functools.partial(_hindcast_of, entrant.calibrator, sets, report)
            result = take_rows(
                replay(name, cases, self.start), (archive.labels.series[rows], archive.slot[rows])
            )
            scores = None
            if self.joining is not None and self.joining.needs_history:
                earlier = earlier_scores(
                    archive, cases, functools.partial(replay, f"{name}'s past"), self.start
                )
                scores = with_scores(earlier, archive, rows, result)
            yield name, result, scores

    def histories(self, table: Rows, columns: Columns) -> dict[str, History]:
        archive = self._screened(self.read(table, columns))[0]
        rows, runs = self.rows_wanted(table, archive.labels.time), runs_of(archive)
        with computing(table.workload, len(archive.predictors)):
            return {
                name: History(runs, scores)
                for name, _, scores in self._replayed(archive, rows, silent)
                if scores
            }

    def run(self, table: Rows, columns: Columns, report: Report) -> Part:
        archive = self.read(table, columns)
        rows = self.rows_wanted(table, archive.labels.time)
        archive, gross_obs = self._screened(archive)
        obs, labels, results = archive.obs[rows], archive.labels.take(rows), {}
        runs: Any = None if self.joining is None else runs_of(archive)
        raw_members = None if self.joining is None else raw_members_of(archive, rows)
        with computing(table.workload * len(rows) // len(table), len(archive.predictors)):
            raw = describe(obs, take_rows(archive.raw, rows), self.ends)
            scored, summary = {RAW: Scored(raw)}, raw_summary(archive, rows, self.products)
            forecasts = {RAW: Forecast(take_rows(archive.raw, rows), crps=raw.crps)}
            for name, result, scores in self._replayed(archive, rows, report):
                _, method, titles, reasons = self.entrants[name]
                own, described = results_of(obs, raw.crps, result, method, self.products, self.ends)
                if self.joining is not None:
                    history = None if scores is None else History(runs, scores)
                    guide = Guide(raw_members, self.joining.lessons_of(name, table.source, history), history)
                    self.joining.reorder(own, take(runs, rows), guide)
                if self.scoring.has_card:
                    forecasts[name] = Forecast(method.in_user_units(result.forecast), crps=described.crps)
                results[name] = own = own | summary
                coefficients = {title: own[key] for key, title in titles.items() if key not in reasons}
                added = {key: own[key] if key in titles else own.pop(key) for key in reasons}
                scored[name] = Scored(described, own["status"], coefficients, added, method)
            scored_obs = np.where(unscored := gross_obs[rows], np.nan, obs)
            card = self.scoring.sums(archive.table, columns, labels, rows, scored_obs, forecasts)
        statuses = {name: status_counts(each["status"]) for name, each in results.items()}
        if unscored.any():
            scored = {name: _without_scores(each, unscored) for name, each in scored.items()}
        tally = tally_of(labels, columns, obs, scored, self.scoring.weights(archive.table, rows))
        part = Part(rows, labels.frame, results, statuses, tally, card=card)
        if self.run_scoring is None:
            return part
        members = {} if raw_members is None else {RAW: raw_members}
        for name, own in results.items():
            members[name] = np.array([own[key] for key in self.products.member_levels]).T
        return dataclasses.replace(
            part, runs=run_tally(self.run_scoring, take(runs, rows), scored_obs, members)
        )


def hindcast(
    data: Data,
    *,
    observations: "Data | None" = None,
    obs: Hashable | None = None,
    time: Hashable | None = None,
    issue_time: Hashable | None = None,
    lead: Any = None,
    members: str | Sequence[Hashable] | None = None,
    member_id: Hashable | None = None,
    mean: Hashable | None = None,
    sd: Hashable | None = None,
    forecast: Hashable | None = None,
    predictors: str | Sequence[Hashable] = (),
    other_members: str | Sequence[str | Sequence[Hashable]] = (),
    by: Hashable | Sequence[Hashable] = (),
    pool: Hashable | Sequence[Hashable] = (),
    schemes: Schemes | None = None,
    family: Any = "normal",
    lower: float | None = None,
    upper: float | None = None,
    transform: str | None = None,
    loss: str = "log",
    start: Any = None,
    level: float = 0.9,
    quantiles: Sequence[float] = QUANTILES,
    thresholds: Sequence[float] = (),
    split: Hashable | Sequence[Hashable] = (),
    area_weights: bool = False,
    ensemble: int = 0,
    join: str | None = None,
    min_rows: int = 10,
    seed: int = 0,
    withhold: int = 0,
    explain: bool = False,
    keep_gross_errors: bool = False,
    coords: str | Sequence[Hashable] | None = None,
    missing: float | str | Sequence[float | str] = (),
    date_order: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    progress: Progress = False,
) -> Hindcast:
    """Forecast each row from the rows known at its issue time, and score the forecasts.

    A role that is left out is found by its usual names, and logged to the logger `jaxpost`. In a
    Dataset, the columns are variables and each cell is a station. On Dask arrays the call is lazy.

    Args:
        data: a DataFrame, a Dataset, or the path of a table or a grid. Several files are given as a
            folder, a pattern such as "runs/*.grib", or a list.
        observations: the obs, in any of those forms, if `data` does not hold them. They are joined by
            station or by coordinates, and by valid time.
        obs, time, issue_time: the columns of the obs, and of the valid time or the issue time.
        lead: a duration such as "24h", or a column of hours. Each lead is fitted alone.
        members: a list of columns, or a pattern such as "m[0-9]*". Or give `mean` and `sd`.
        member_id: the column or dimension that tells members apart, if `members` is one column.
        forecast: the column of one deterministic forecast, in place of `members`.
        predictors: further columns, as a list or as text such as "a,b,c*". A pattern skips the columns
            that have another role, and those of text.
        other_members: the members of another weather model, as a pattern or as text such as "a,b,c". For
            several models, a list with such an entry, or a list of columns, for each. Each model's mean
            and standard deviation become predictors.
        by, pool: columns whose groups are fitted alone, or together. Each hour of issue is fitted alone,
            unless `pool` has "run".
        coords: the columns of the stations' longitude, latitude and, if known, altitude. A gridded
            forecast is read at the stations of the `observations`.
        ensemble: give this many calibrated members, which are quantiles in ascending order.
        join: "gaussian", "schaake" or "ecc" orders the members, so that each is one scenario across the
            leads and places of a run. The first two learn from the errors of earlier runs.
        seed: that of the network's training, and of a join. The same seed gives the same forecasts.
        withhold: split the stations into so many sets, and forecast each set with none of its obs. That
            shows the skill at places that have no station.
        explain: give columns `why_…`, which say what each input added to the raw forecast.
        keep_gross_errors: train on every value, without the check for gross errors.
        schemes: names, schemes from `jaxpost.emos` or calibrators, or a dict that names them. By default,
            the five of `emos`. "network" and "blend" take the `family` too. A calibrator brings its own
            family, loss and `min_rows`.
        family, lower, upper: as in `emos.fit`. The bounds are in the table's units.
        transform: "sqrt" fits the square roots of obs and members, and of the predictors that are
            amounts too. Quantiles, probabilities and scores come back in the table's units.
        thresholds: give the probability of exceeding each, and score those events in the `scorecard`.
        split, area_weights: as in `compare`.
        start: earlier rows train, and get no forecast.
        level: the probability of the central interval whose coverage and width are reported.
        missing: further values that mean missing, such as −999.
        date_order: "dmy" or "mdy", for dates such as 01/02/2004 where the column does not tell.
        encoding: that of a file that is neither Unicode nor Windows-1252.
        sheet: that of a workbook which has several tables.
        progress: True draws a bar on stderr. A function hears each task's name and the share that is done.
    """
    options, method = (
        input_options("hindcast", locals()),
        Method.checked(family, lower, upper, transform, loss),
    )
    calibrators = named_calibrators(schemes, method, min_rows, seed)
    check_turns(withhold)
    products = Products(as_tuple(quantiles), as_tuple(thresholds), ensemble, join is not None)
    check_join(join, ensemble)
    job = _Replay(
        method=method,
        products=products,
        ends=interval_ends(level),
        withhold=withhold,
        keep_gross_errors=keep_gross_errors,
        start=None if start is None else single_time(start, "--from"),
    )
    opened = open_input(data, options)
    warn_if_coords_are_lost(coords, opened, calibrators.values())
    entrants = {name: Entrant.of(each, method, opened.columns, explain) for name, each in calibrators.items()}
    check_names(opened.source, opened.columns, list(entrants.values()))
    before = None if job.start is None else job.start - np.timedelta64(1, "m")
    later = {"rooted": rooted_predictors(opened, method, before)}
    scoring, opened = Scoring.of(opened, products.thresholds, split, area_weights)
    job = dataclasses.replace(job, entrants=entrants, scoring=scoring)
    if (plan := planned(join, opened)) is not None:
        joining = Joining.of(
            plan, opened, seed, ensemble * len(entrants), _NO_START if start is None else job.start
        )
        job = dataclasses.replace(job, joining=joining, run_scoring=RunScoring.of(opened, plan.atlas))
    return Hindcast(
        run(job, opened, progress, with_lessons(job, opened, progress, later)), job.ends, scoring.asked
    )
