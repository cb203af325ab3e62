"""Score forecasts that exist already: a raw ensemble, or what `hindcast` or `predict` wrote."""

import dataclasses
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from jaxpost._io.columns import Columns
from jaxpost._io.inference import Needs
from jaxpost._io.opening import Data, open_source, with_roles
from jaxpost._io.source import Table
from jaxpost._io.times import single_time
from jaxpost._runtime.progress import Progress, Report
from jaxpost._status import Status
from jaxpost.labelled._archive import computing, read_archive
from jaxpost.labelled._describe import describe, take_rows
from jaxpost.labelled._forecasts import interval_ends, status_counts
from jaxpost.labelled._job import Job, Part
from jaxpost.labelled._outcome import rows_from, run
from jaxpost.labelled._results import Verification
from jaxpost.labelled._tally import RAW, Scored, tally_of
from jaxpost.labelled._written import ScoreWritten, is_written, written_input


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class _ScoreRaw(Job):
    title = "verify"

    ends: tuple[float, float]

    def run(self, table: Table, columns: Columns, report: Report) -> Part:
        archive = read_archive(table, columns, self.method, self.time_is_guessed)
        rows = rows_from(table, archive.cases.time, self)
        with computing(table.workload):
            raw = describe(archive.obs[rows], take_rows(archive.raw, rows), self.ends)
        status = np.where(np.isnan(raw.mean), Status.MISSING_INPUT, Status.OK)
        tally = tally_of(archive.cases.take(rows), columns, archive.obs[rows], {RAW: Scored(raw, status)})
        return Part(statuses={RAW: status_counts(status)}, tally=tally)


def verify(
    data: Data,
    *,
    obs: Hashable | None = None,
    time: Hashable | None = None,
    issue_time: Hashable | None = None,
    lead: Any = None,
    members: str | Sequence[Hashable] | None = None,
    member_id: Hashable | None = None,
    mean: Hashable | None = None,
    sd: Hashable | None = None,
    by: Hashable | Sequence[Hashable] = (),
    start: Any = None,
    level: float = 0.9,
    missing: float | str | Sequence[float | str] = (),
    date_order: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    progress: Progress = False,
) -> Verification:
    """Score a raw forecast or, unless `members` or `mean` is given, the forecasts of `hindcast` or `predict`.

    Those are rebuilt from their parameters, so obs may be filled in later. The arguments are those
    of `hindcast`, and no lead is needed.
    """
    settings: dict[str, Any] = {
        "ends": interval_ends(level),
        "start": None if start is None else single_time(start, "--from"),
    }
    columns = Columns(
        obs, time, lead, members, mean, sd, by, (), missing, date_order, encoding, issue_time, member_id
    )
    source = open_source(data, columns, sheet)
    if members is None and mean is None and is_written(source):
        return Verification(run(ScoreWritten(**settings), written_input(source, columns), progress))
    return Verification(run(_ScoreRaw(**settings), with_roles(source, columns, Needs(lead=False)), progress))
