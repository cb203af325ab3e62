"""Print each command's summary, as aligned text or as JSON."""

import json
import sys
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxpost._io.columns import as_tuple
from jaxpost._runtime.files import written_descriptors
from jaxpost._status import Status, has_result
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


def _show(text: str) -> None:
    """On stdout, unless an output went there, which more text would spoil."""
    print(text, file=sys.stderr if 1 in written_descriptors else sys.stdout)


def _aligned(rows: list[list[str]], labels: int) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "  ".join(
            cell.ljust(width) if index < labels else cell.rjust(width)
            for index, (cell, width) in enumerate(zip(row, widths, strict=True))
        ).rstrip()
        for row in rows
    )


def _number(value: float, form: str) -> str:
    return format(value, form) if abs(value) < 1e9 else "-" if np.isnan(value) else f"{value:.3e}"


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
        skill = [_number(line["skill"], ".1%")]
        if has_interval:
            ends = line["skill_lower"], line["skill_upper"]
            skill.append("-" if np.isnan(ends[0]) else " to ".join(_number(end, ".1%") for end in ends))
        rows.append(
            [
                *labels,
                str(int(line["cases"])),
                _number(line["crps"], f".{digits}f"),
                *([""] * len(skill) if labels[-1] == RAW else skill),
                _number(line["bias"], f"z.{digits - 1}f"),
                _number(line["coverage"], ".1%"),
                _number(line["width"], f".{digits - 1}f"),
            ]
        )
    return rows


def _table(summary: pd.DataFrame, level: float) -> str:
    return _aligned(summary_rows(summary, level), summary.index.nlevels)


def scenario_rows(summary: pd.DataFrame, level: float) -> list[list[str]]:
    """A column for each scheme, and a row for each score."""
    rows = [["as scenarios", *map(str, summary.index)], ["runs", *map(str, summary["runs"])]]
    for name, values in summary.drop(columns="runs").items():
        title = str(name).replace("_crps", ": CRPS").replace("_coverage", f": {100 * level:g}% coverage")
        form = ".1%" if "coverage" in title else ".0f" if values.max() >= 1000 else "#.4g"
        rows.append([title if ":" in title else f"{title} score", *(_number(each, form) for each in values)])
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


def _records(summary: pd.DataFrame) -> list[dict[Any, Any]]:
    flat = summary.reset_index().replace([np.inf, -np.inf], np.nan).astype(object)
    return flat.where(flat.notna(), None).to_dict("records")


def row_count(result: Verification) -> int:
    return int(result.statuses.iloc[0].drop(["masked", "before_start"], errors="ignore").sum())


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
            "summary": _records(result.summary),
            **({} if result.scenarios is None else {"scenarios": _records(result.scenarios)}),
            "left_out": result._tally.left_out,
            "statuses": result.statuses.to_dict("index"),
            **{name: _records(result.summary_by(by)) if by else [] for name, by in breakdowns.items()},
        }
        _show(json.dumps(report, indent=2, allow_nan=False, default=str))
        return

    _show(_table(result.summary, level))
    if lead and result._tally.labels[lead[0]].nunique() <= _MOST_GROUPS_SHOWN:
        _show("\n" + _table(result.summary_by(lead), level))
    if result.scenarios is not None:
        _show("\n" + _aligned(scenario_rows(result.scenarios, level), 1))
    cases, notes = result.summary["cases"].max(), left_out_notes(result)
    if cases < rows:
        every = "every other scheme" if notes else "every scheme"
        notes.append(f"Compared on the {cases} of {rows} rows that have an obs and a forecast from {every}.")
    notes += scenario_notes(result)
    for scheme, counts in result.statuses.iterrows():
        notes += [f"{scheme}: {note}" for note in _status_notes(counts)]
    if notes:
        _show("\n" + "\n".join(notes))


def print_fit(model: Model, path: Path) -> None:
    counts = named_counts(status_counts(model._summary.status))
    _show(f"Saved {path}: the {model._calibrator._title} scheme, trained up to {model.until:%Y-%m-%d %H:%M}.")
    _show("Fits: " + ", ".join(f"{count} ({name})" for name, count in counts.items()))
    if model._join is not None:
        _show(f"With --ensemble, its members are joined by {model._join.kind}.")
    if model._masked:
        _show(f"Skipped {len(model._masked)} masked cells.")


def print_prediction(result: Prediction, path: Path) -> None:
    _show(f"Wrote {path}. Rows: " + ", ".join(f"{count} ({name})" for name, count in result.statuses.items()))
    for name, advice in _ADVICE.items():
        if name in result.statuses:
            _show(f"{name}: {advice}")
