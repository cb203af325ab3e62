"""The sections that any report with a scorecard has: the coloured grid, and the events at each threshold."""

from collections.abc import Hashable, Iterator, Sequence
from html import escape
from typing import Any

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.ticker import PercentFormatter

from jaxpost import diagnostics
from jaxpost.cli._cards import card_rows, interval, score_title
from jaxpost.cli._report.figures import legend, panel
from jaxpost.cli._report.markup import Captioned, gallery, html_table, paragraphs
from jaxpost.cli._text import number
from jaxpost.labelled._computing import computing
from jaxpost.labelled._judging.scorecard import Scorecard
from jaxpost.plots._canvas import GUIDE

_MOST_CELLS, _MOST_ACROSS, _MOST_LINES_AT_ONCE = 3000, 12, 60
_COLUMN = "\0column"
_COST_LOSS = np.geomspace(0.01, 0.95, 60)


def system_colour(card: Scorecard, system: str) -> str:
    position = card.systems.index(system)
    return f"C{(position - 1) % 10}" if position else "0.45"


def _cell(row: pd.Series, reach: float) -> str:
    skill = row["skill"]
    if pd.isna(skill):
        return "<td>-</td>"
    strength = np.clip(skill / reach, -1, 1) * (0.27 if row["marked"] else 0.12)
    colour = matplotlib.colors.to_hex(
        matplotlib.colormaps["RdBu"](0.5 + strength + 0.04 * np.sign(skill) * row["marked"])
    )
    mark = ("▲ " if skill > 0 else "▼ ") * bool(row["marked"])
    about = f"{row['cases']:,.0f} cases. 95% interval: {interval(row['lower'], row['upper'])}"
    kind = ' class="marked"' * bool(row["marked"])
    return f'<td{kind} style="background:{colour}" title="{about}">{mark}{number(skill, "z.1%")}</td>'


def _group_title(names: Sequence[Hashable], labels: Sequence[Any]) -> str:
    forms: dict[Hashable, str] = {"lead": "{} h", "hour": "{:02} UTC", "month": "month {}"}
    return escape(
        ", ".join(forms.get(name, "{}").format(each) for name, each in zip(names, labels, strict=True))
    )


def _grid(card: Scorecard, system: str) -> str:
    """The split with the fewest groups runs across, and the others run down under each score."""
    cells = card.by_group[card.by_group["system"] == system]
    if len(cells) > _MOST_CELLS:
        return paragraphs(f"Its {len(cells):,} cells are too many to draw. --json gives them all.")
    narrow = sorted(
        (name for name in card.split if cells[name].nunique() <= _MOST_ACROSS),
        key=lambda name: cells[name].nunique(),
    )
    across, down = narrow[:1], [name for name in card.split if name not in narrow[:1]]
    cells = cells.assign(**{_COLUMN: cells[across[0]] if across else "skill"})
    columns = cells[_COLUMN].drop_duplicates().sort_values()
    reach = max(np.nanquantile(np.append(cells["skill"].abs(), 0), 0.9), 0.05)
    head = "".join(f"<th>{_group_title(across or [None], [each])}</th>" for each in columns)
    lines, last_score = [], None
    for (score, *labels), own in cells.groupby(["score", *down], sort=False, observed=True):
        title = escape(score_title(str(score)))
        if down and score != last_score:
            lines.append(f'<tr><td class="score" colspan="{len(columns) + 1}">{title}</td></tr>')
        line = "".join(_cell(row, reach) for _, row in own.set_index(_COLUMN).reindex(columns).iterrows())
        lines.append(f'<tr><td class="label">{_group_title(down, labels) or title}</td>{line}</tr>')
        last_score = score
    table = (
        f'<table class="card"><thead><tr><th></th>{head}</tr></thead><tbody>{"".join(lines)}</tbody></table>'
    )
    return f'<div class="scroll{" whole" * (len(lines) <= _MOST_LINES_AT_ONCE)}" tabindex="0">{table}</div>'


def _scorecard(card: Scorecard) -> str:
    grids = "".join(
        f"<h3>{escape(name)} against {escape(card.systems[0])}</h3>{_grid(card, name)}"
        for name in card.systems[1:]
    )
    explanation = (
        "Each cell is a skill: the share of the reference's error that the system removes. Blue is better, "
        "and red is worse. A cell has ▲ or ▼ only if it is unlikely to be chance, among so many cells."
    )
    weighted = (
        "The Brier score judges the chance of passing a threshold. The CRPS above a threshold judges by "
        "how much."
    )
    shown = card.by_group if len(card.by_group) <= _MOST_CELLS else card.overall
    numbers = html_table(card_rows(card, card.overall), 2)
    if shown is not card.overall:
        by_group = html_table(card_rows(card, shown), 2 + len(card.split))
        numbers += f"<details><summary>The numbers for each group</summary>{by_group}</details>"
    return (
        paragraphs(explanation * bool(grids), weighted * bool(card.asked.thresholds))
        + grids
        + "<h3>All cases together</h3>"
        + numbers
    )


def _event_figures(card: Scorecard, threshold: float) -> Iterator[Captioned]:
    systems = [name for name in card.systems if (name, threshold) in card.sums.events]
    (curves, curve_ax), (values, value_ax) = panel(), panel()
    for name in systems:
        event, chance, weights = card.counts(name, threshold)
        curve = diagnostics.isotonic_reliability(event, chance, weights)
        is_used = np.isin(np.asarray(curve.probability), chance[weights > 0])
        x, y = np.asarray(curve.probability)[is_used], np.asarray(curve.frequency)[is_used]
        curve_ax.plot(
            x, y, color=system_colour(card, name), marker="o" if len(set(x)) < 15 else "", markersize=4
        )
        value = diagnostics.economic_value(event, chance, _COST_LOSS, weights)
        value_ax.plot(_COST_LOSS, np.asarray(value), color=system_colour(card, name))
    for figure, ax in ((curves, curve_ax), (values, value_ax)):
        legend(figure, ax, systems)
        ax.yaxis.set_major_formatter(PercentFormatter(1))
    curve_ax.axline((0, 0), slope=1, **GUIDE)
    curve_ax.set(
        xlim=(-0.02, 1.02), ylim=(-0.02, 1.02), xlabel="Forecast chance", ylabel="How often it happened"
    )
    value_ax.set(
        xscale="log",
        ylim=(0, 1),
        xlabel="Cost of acting, as a share of the loss",
        ylabel="Share of a perfect forecast's value",
    )
    for ax in (curve_ax, value_ax):
        ax.xaxis.set_major_formatter(PercentFormatter(1, 0))
    yield f"Reliability above {threshold:g}", curves
    yield f"Value of warnings above {threshold:g}", values


def _events(card: Scorecard) -> str:
    events: Any = card.events
    figures: list[Captioned] = []
    notes = []
    with computing(0):
        for threshold, frequency in events["frequency"].groupby("threshold", sort=False).first().items():
            if 0 < frequency < 1:
                figures += _event_figures(card, float(threshold))
            else:
                notes.append(f"{'Every' if frequency else 'No'} obs was above {threshold:g}.")
    rows = [["above", "system", "happened", "hit rate", "false alarms", "miscalibration", "discrimination"]]
    for (threshold, system), line in events.iterrows():
        shares = [number(line[name], ".1%") for name in ("frequency", "hit_rate", "false_alarm_ratio")]
        rows.append(
            [
                f"{threshold:g}",
                system,
                *shares,
                *(number(line[name], ".3g") for name in ("miscalibration", "discrimination")),
            ]
        )
    return (
        paragraphs(
            "Honest chances lie on the diagonal. The value is that to a user who acts whenever the chance "
            "repays the cost.",
            *notes,
        )
        + gallery(figures)
        + paragraphs(
            "Here a warning is a chance of one half or more. The hit rate is the share of events that had "
            "one, and false alarms are a share of the warnings. Miscalibration adds to the Brier score, "
            "and calibration can remove it. Discrimination, the power to tell events apart, takes from it."
        )
        + html_table(rows, 2)
    )


def sections(card: Scorecard) -> dict[str, str]:
    return {"Scorecard": _scorecard(card)} | ({"Events": _events(card)} if card.sums.events else {})
