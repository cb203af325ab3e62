"""Print each command's summary, as aligned text or as JSON."""

from pathlib import Path

import numpy as np
import pandas as pd

from jaxpost._io.columns import as_tuple
from jaxpost._status import Status, has_result
from jaxpost.cli import _cards
from jaxpost.cli._text import aligned, number, records, show, show_json
from jaxpost.labelled import Model, Prediction, Verification
from jaxpost.labelled._forecasts import named_counts, status_counts
from jaxpost.labelled._schemes import RAW

_MOST_GROUPS_SHOWN = 12
_ADVICE = {
    "stale": "The model is out of date. Fit again or, if it is adaptive, include recent rows with obs.",
    "in_sample": "The model has seen obs from after these rows' issue time, so do not verify it on them.",
    "not_joined": "The model has learnt no join for runs of this hour. Fit again with more of them.",
    "unknown_group": "The model has no fit for these rows' lead or group.",
}


def summary_rows(summary: pd.DataFrame, level: float) -> list[list[str]]:
    """The header, and then each row's cells."""
    typical = summary["crps"].min()
    digits = int(np.clip(3 - np.floor(np.log10(typical)), 3, 12)) if typical > 0 else 3
    has_interval = "skill_lower" in summary
    header = [
        "cases",
        "CRPS",
        "skill",
        *["95% interval"] * has_interval,
        "bias",
        f"{100 * level:g}% coverage",
        "width",
    ]
    rows = [[*map(str, summary.index.names), *header]]
    for key, line in summary.iterrows():
        labels = [str(part) for part in (key if isinstance(key, tuple) else [key])]
        skill = [number(line["skill"], ".1%")]
        if has_interval:
            ends = line["skill_lower"], line["skill_upper"]
            skill.append("-" if np.isnan(ends[0]) else " to ".join(number(end, ".1%") for end in ends))
        rows.append(
            [
                *labels,
                str(int(line["cases"])),
                number(line["crps"], f".{digits}f"),
                *([""] * len(skill) if labels[-1] == RAW else skill),
                number(line["bias"], f"z.{digits - 1}f"),
                number(line["coverage"], ".1%"),
                number(line["width"], f".{digits - 1}f"),
            ]
        )
    return rows


def _table(summary: pd.DataFrame, level: float) -> str:
    return aligned(summary_rows(summary, level), summary.index.nlevels)


def scenario_rows(summary: pd.DataFrame, level: float) -> list[list[str]]:
    """A column for each scheme, and a row for each score."""
    rows = [["as scenarios", *map(str, summary.index)], ["runs", *map(str, summary["runs"])]]
    for name, values in summary.drop(columns="runs").items():
        title = str(name).replace("_crps", ": CRPS").replace("_coverage", f": {100 * level:g}% coverage")
        form = ".1%" if "coverage" in title else ".0f" if values.max() >= 1000 else "#.4g"
        rows.append([title if ":" in title else f"{title} score", *(number(each, form) for each in values)])
    return rows


def scenario_notes(result: Verification) -> list[str]:
    if (scores := result._scenario_scores) is None:
        return []
    if scores.summary is None:
        return ["No run has two rows with an obs and members, so no scenarios are scored."]
    notes = [
        f"{name}: the members rise in every row, so they are quantiles and no scenarios. Give --join."
        for name in scores.summary.index
        if name in scores.tally.ascending
    ]
    if scores.sampled_share < 1:
        notes.append(
            "The runs are large, so the energy and variogram scores are of "
            f"{100 * scores.sampled_share:.2g}% of the rows, at places drawn by chance."
        )
    return notes


def _status_notes(counts: pd.Series) -> list[str]:
    """What happened to the rows whose status is not `ok`."""
    notes = []
    for forecast, heading in ((False, "no forecast for"), (True, "forecast but flagged:")):
        parts = [
            f"{count} ({name})"
            for name, count in counts.items()
            if count and name != "ok" and has_result(Status[str(name).upper()]) == forecast
        ]
        notes += [f"{heading} {', '.join(parts)}"] * bool(parts)
    return notes


def row_count(result: Verification) -> int:
    return int(result.statuses.iloc[0].drop(["masked", "before_start"], errors="ignore").sum())


def scored_count(result: Verification) -> int:
    cases = result.summary["cases"].max()
    return int(cases if cases or result._card is None else result._card.overall["cases"].max())


def score_notes(result: Verification) -> list[str]:
    """On scores that are lacking, or not exact."""
    notes = [*result._notes, *([] if result._card is None else result._card.notes)]
    if result._tally.raw_is_rebuilt:
        notes.append(
            "Where the file holds no score of the raw forecast, that is scored as a normal distribution "
            "with its mean and standard deviation, so the skill is approximate."
        )
    return notes


def left_out_notes(result: Verification) -> list[str]:
    return [
        f"The {name} scheme is left out of the comparison, as it forecast no row that has an obs."
        for name in result._tally.left_out
    ]


def print_scores(result: Verification, level: float, as_json: bool) -> None:
    lead, groups, rows = list(as_tuple(result._tally.lead)), result._tally.groups, row_count(result)
    breakdowns = {"by_lead": lead, "by_group": groups and lead + groups}
    if as_json:
        report = {
            "rows": rows,
            "level": level,
            "summary": records(result.summary),
            **({} if result.scenarios is None else {"scenarios": records(result.scenarios)}),
            **(
                {}
                if result.scorecard is None
                else {"scorecard": records(result.scorecard.set_index("system"))}
            ),
            "left_out": result._tally.left_out,
            "statuses": result.statuses.to_dict("index"),
            **{name: records(result.summary_by(by)) if by else [] for name, by in breakdowns.items()},
        }
        show_json(report)
        return

    cases, tables = scored_count(result), []
    if result.summary["cases"].max() or result._card is None:  # probabilities alone have no CRPS
        tables.append(_table(result.summary, level))
        if lead and result._tally.labels[lead[0]].nunique() <= _MOST_GROUPS_SHOWN:
            tables.append(_table(result.summary_by(lead), level))
    if result.scenarios is not None:
        tables.append(aligned(scenario_rows(result.scenarios, level), 1))
    if result._card is not None:
        tables += _cards.as_text(result._card)
    show("\n\n".join(tables))
    notes = left_out_notes(result)
    if cases < rows:
        every = "every other scheme" if notes else "every scheme"
        notes.append(f"Compared on the {cases} of {rows} rows that have an obs and a forecast from {every}.")
    notes += [*scenario_notes(result), *score_notes(result)]
    for scheme, counts in result.statuses.iterrows():
        notes += [f"{scheme}: {note}" for note in _status_notes(counts)]
    if notes:
        show("\n" + "\n".join(notes))


def print_fit(model: Model, path: Path) -> None:
    counts = named_counts(status_counts(model._summary.status))
    show(f"Saved {path}: the {model._calibrator._title} scheme, trained up to {model.until:%Y-%m-%d %H:%M}.")
    show("Fits: " + ", ".join(f"{count} ({name})" for name, count in counts.items()))
    if model._join is not None:
        show(f"With --ensemble, its members are joined by {model._join.kind}.")
    if model._masked:
        show(f"Skipped {len(model._masked)} masked cells.")


def print_prediction(result: Prediction, path: Path) -> None:
    show(f"Wrote {path}. Rows: " + ", ".join(f"{count} ({name})" for name, count in result.statuses.items()))
    for name, advice in _ADVICE.items():
        if name in result.statuses:
            show(f"{name}: {advice}")
