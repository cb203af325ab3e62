"""Score forecasts that exist already: a raw ensemble, or what `hindcast` or `predict` wrote."""

import dataclasses
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from jaxpost._io.columns import Columns, as_tuple
from jaxpost._io.forms.form import Form, FormOptions
from jaxpost._io.forms.opening import open_forecast
from jaxpost._io.opening import Data, open_given
from jaxpost._io.options import input_options
from jaxpost._io.source import Rows, listing
from jaxpost._io.times import single_time
from jaxpost._io.written import without_schemes, written_members
from jaxpost._runtime.progress import Progress, Report
from jaxpost._scenarios.history import take
from jaxpost._status import Status
from jaxpost.labelled._computing import computing
from jaxpost.labelled._forecasts import check_thresholds, interval_ends, status_counts
from jaxpost.labelled._job import Job, Part
from jaxpost.labelled._judging.reading import read_form
from jaxpost.labelled._judging.scorecard import quantile_note
from jaxpost.labelled._judging.scoring import Scoring
from jaxpost.labelled._results import Verification
from jaxpost.labelled._run import run
from jaxpost.labelled._run_rows import atlas_of, raw_members_of, runs_of
from jaxpost.labelled._run_tally import RunScoring, run_tally
from jaxpost.labelled._schemes import RAW
from jaxpost.labelled._tally import Scored, tally_of
from jaxpost.labelled._verify_written import ScoreWritten


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class _ScoreRaw(Job):
    title = "verify"

    ends: tuple[float, float]
    form: Form

    def run(self, table: Rows, columns: Columns, report: Report) -> Part:
        archive, forecast = read_form(table, columns, self.form, self.time_is_guessed)
        rows = self.rows_wanted(table, archive.labels.time)
        obs, labels, forecast = archive.obs[rows], archive.labels.take(rows), forecast.take(rows)
        with computing(table.workload):
            raw = forecast.described(obs, self.ends)
            card = self.scoring.sums(archive.table, columns, labels, rows, obs, {RAW: forecast})
        status = np.where(forecast.is_given, Status.OK, Status.MISSING_INPUT)
        weights = self.scoring.weights(archive.table, rows)
        tally = tally_of(labels, columns, obs, {RAW: Scored(raw, status)}, weights)
        runs = None
        if self.run_scoring is not None:
            members: Any = {RAW: raw_members_of(archive, rows)}
            runs = run_tally(self.run_scoring, take(runs_of(archive), rows), obs, members)
        return Part(statuses={RAW: status_counts(status)}, tally=tally, runs=runs, card=card)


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
    quantile_columns: str | Sequence[Hashable] | None = None,
    probability_columns: str | Sequence[Hashable] | None = None,
    parameter_columns: str | Sequence[Hashable] | None = None,
    family: Any = None,
    lower: float | None = None,
    upper: float | None = None,
    transform: str | None = None,
    by: Hashable | Sequence[Hashable] = (),
    start: Any = None,
    level: float = 0.9,
    thresholds: Sequence[float] = (),
    split: Hashable | Sequence[Hashable] = (),
    area_weights: bool = False,
    scenarios: bool = False,
    coords: str | Sequence[Hashable] | None = None,
    missing: float | str | Sequence[float | str] = (),
    date_order: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    progress: Progress = False,
) -> Verification:
    """Score one forecast in any form or, unless its columns are named, the output of `hindcast` or `predict`.

    A forecast may be members, a mean and sd, one value, quantiles, probabilities of exceeding thresholds, or
    the parameters of a family. That output is rebuilt from its parameters, so obs may be filled in later.

    Args:
        quantile_columns: Quantiles whose names are not usual ones, such as q05. Each name ends in its level.
        probability_columns: Likewise for probabilities, such as p_above_20. Each name ends in its threshold.
        parameter_columns: Likewise for parameters, such as location and scale, in the order of the family's.
        family, lower, upper, transform: The distribution that parameters are of, as in `hindcast`.
        thresholds, split, area_weights: As in `compare`. The first two give the `scorecard`.
        scenarios: Score a raw ensemble's members as scenarios of whole runs. Members that `hindcast` or
            `predict` wrote always are.

    The other arguments are those of `hindcast`, and no lead is needed.
    """
    options = input_options("verify", locals())
    check_thresholds(thresholds := as_tuple(thresholds))
    ends, start = interval_ends(level), None if start is None else single_time(start, "--from")
    form_options = FormOptions(*(options[name] for name in FormOptions._fields))
    opened, form = open_forecast(open_given(data, options), form_options)
    thresholds = thresholds or sorted(each.threshold for each in form.events)
    own = [each.threshold for each in form.events]
    if own and not np.isclose(np.array(thresholds)[:, None], own).any():
        opened.source.fail(
            f"it has only the probabilities for {listing(own)}. Give one of those as --threshold."
        )
    scoring, opened = Scoring.of(opened, thresholds, split, area_weights)
    settings: dict[str, Any] = {"ends": ends, "start": start, "scoring": scoring}
    if form.kind == "written":
        has_members, places = len(written_members(opened.source.names)) > 1, without_schemes(opened)
    else:
        has_members, places = scenarios and form.kind == "raw" and opened.columns.members is not None, opened
    if scenarios and not has_members:
        opened.source.fail(
            "--scenarios scores members, and this forecast has none. Check --members, or write them with "
            "--ensemble."
        )
    settings["run_scoring"] = RunScoring.of(opened, atlas_of(places)) if has_members else None
    job = ScoreWritten(**settings) if form.kind == "written" else _ScoreRaw(**settings, form=form)
    notes = [quantile_note("this forecast", form.levels)] if form.levels else []
    return Verification(run(job, opened, progress), ends, scoring.asked, notes)
