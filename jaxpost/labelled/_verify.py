"""Score forecasts that exist already: a raw ensemble, or what `hindcast` or `predict` wrote."""

import dataclasses
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from jaxpost._io.columns import Columns
from jaxpost._io.inference import Needs
from jaxpost._io.opening import Data, for_results, open_given, raw_input, with_obs_of_written
from jaxpost._io.options import input_options
from jaxpost._io.source import Rows
from jaxpost._io.times import single_time
from jaxpost._io.written import is_written, without_schemes, written_input, written_members
from jaxpost._runtime.progress import Progress, Report
from jaxpost._scenarios.history import take
from jaxpost._status import Status
from jaxpost.labelled._describe import describe, take_rows
from jaxpost.labelled._forecasts import interval_ends, status_counts
from jaxpost.labelled._job import Job, Part, computing
from jaxpost.labelled._results import Verification
from jaxpost.labelled._run import run
from jaxpost.labelled._run_rows import atlas_of, raw_members_of, runs_of
from jaxpost.labelled._run_tally import RunScoring, run_tally
from jaxpost.labelled._schemes import RAW
from jaxpost.labelled._screening import warn_of_gross_values
from jaxpost.labelled._tally import Scored, tally_of
from jaxpost.labelled._verify_written import ScoreWritten


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class _ScoreRaw(Job):
    title = "verify"

    ends: tuple[float, float]

    def run(self, table: Rows, columns: Columns, report: Report) -> Part:
        archive = self.read(table, columns)
        warn_of_gross_values(archive)
        rows = self.rows_wanted(table, archive.labels.time)
        with computing(table.workload):
            raw = describe(archive.obs[rows], take_rows(archive.raw, rows), self.ends)
        status = np.where(np.isnan(raw.mean), Status.MISSING_INPUT, Status.OK)
        tally = tally_of(archive.labels.take(rows), columns, archive.obs[rows], {RAW: Scored(raw, status)})
        runs = None
        if self.run_scoring is not None:
            members: Any = {RAW: raw_members_of(archive, rows)}
            runs = run_tally(self.run_scoring, take(runs_of(archive), rows), archive.obs[rows], members)
        return Part(statuses={RAW: status_counts(status)}, tally=tally, runs=runs)


def verify(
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
    by: Hashable | Sequence[Hashable] = (),
    start: Any = None,
    level: float = 0.9,
    scenarios: bool = False,
    coords: str | Sequence[Hashable] | None = None,
    missing: float | str | Sequence[float | str] = (),
    date_order: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    progress: Progress = False,
) -> Verification:
    """Score a raw forecast or, unless its columns are named, the forecasts of `hindcast` or `predict`.

    Those are rebuilt from their parameters, so obs may be filled in later. The arguments are those
    of `hindcast`, and no lead is needed.

    Members that those two wrote are scored as scenarios of whole runs too. With `scenarios`, so are those of
    a raw ensemble.
    """
    options = input_options("verify", locals())
    settings: dict[str, Any] = {
        "ends": interval_ends(level),
        "start": None if start is None else single_time(start, "--from"),
    }
    given = open_given(data, options)
    given = given._replace(columns=dataclasses.replace(given.columns, runs=()))  # nothing is fitted
    if given.columns.names_forecasts or not is_written(given.source):
        raw = for_results(raw_input(given, Needs(lead=False)))
        if scenarios and raw.columns.members is None:
            raw.source.fail("--scenarios scores members, and this forecast has none. Check --members.")
        scoring = RunScoring.of(raw, atlas_of(raw)) if scenarios else None
        return Verification(run(_ScoreRaw(**settings, run_scoring=scoring), raw, progress), settings["ends"])
    columns = given.columns if given.observations is None else dataclasses.replace(given.columns, obs=None)
    written = for_results(with_obs_of_written(written_input(given.source, columns), given))
    has_members = len(written_members(written.source.names)) > 1
    if scenarios and not has_members:
        written.source.fail(
            "--scenarios scores members, and these forecasts have none. Write them with --ensemble."
        )
    scoring = RunScoring.of(written, atlas_of(without_schemes(written))) if has_members else None
    return Verification(
        run(ScoreWritten(**settings, run_scoring=scoring), written, progress), settings["ends"]
    )
