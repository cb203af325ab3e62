"""The report of a hindcast or a verification. Every name from the user's file goes through `escape`."""

from collections.abc import Sequence
from html import escape

import pandas as pd

from jaxpost._io.columns import as_tuple
from jaxpost._io.source import listing
from jaxpost._io.values import as_name
from jaxpost._status import Status, has_result
from jaxpost.cli import _cards
from jaxpost.cli._printing import row_count, score_notes, scored_count, summary_rows
from jaxpost.cli._report import figures, scenarios, scorecard, words
from jaxpost.cli._report.markup import document, drawing, gallery, html_table, paragraphs
from jaxpost.labelled import Verification

_MOST_ROWS = 600


def _breakdown(result: Verification, by: Sequence[object], title: str, level: float) -> str:
    if not by:
        return ""
    summary = result.summary_by(by)
    shown = summary.iloc[: _MOST_ROWS - _MOST_ROWS % len(result.summary)]
    rest = paragraphs(f"These are the first {len(shown)} of {len(summary)} rows. --json gives them all.")
    table = html_table(summary_rows(shown, level), len(by) + 1)
    return f"<details><summary>{title}</summary>{table}{rest * (len(shown) < len(summary))}</details>"


def _skill(result: Verification, level: float) -> str:
    tally = result._tally
    absent = [
        what for what, has in (("lead time", tally.lead is not None), ("station", tally.groups)) if not has
    ]
    return (
        paragraphs(f"The data hold a single {' and '.join(absent)}." * bool(absent))
        + gallery([*figures.overall(result), *figures.by_lead(result), *figures.by_station(result)])
        + _breakdown(result, as_tuple(tally.lead), "The numbers by lead time", level)
        + _breakdown(result, tally.groups, "The numbers by station", level)
    )


def _whereabouts(gaps: pd.DataFrame) -> str:
    span = f"{gaps['min'].min():%Y-%m-%d} to {gaps['max'].max():%Y-%m-%d}"
    if gaps.index.nlevels == 2:
        return span
    counts = gaps["size"].droplevel([0, 1]).sort_values(ascending=False, kind="stable")
    names = [f"{' '.join(map(as_name, as_tuple(key)))} ({count})" for key, count in counts.items()]
    return f"{span}, at {listing(names, 5)}"


def _statuses(result: Verification, with_forecast: bool) -> str:
    gaps, items = result._tally.gaps, []
    for name, counts in result.statuses.drop(columns="ok", errors="ignore").items():
        status = Status[str(name).upper()]
        if has_result(status) == with_forecast:
            schemes: dict[tuple[str, str], list[str]] = {}
            for scheme, count in counts[counts > 0].items():
                own = gaps[
                    (gaps.index.get_level_values(0) == scheme) & (gaps.index.get_level_values(1) == status)
                ]
                schemes.setdefault((f"{count:,}", _whereabouts(own) if len(own) else ""), []).append(
                    str(scheme)
                )
            rows = [[", ".join(names), *facts] for facts, names in schemes.items()]
            reason = f"<p><code>{status.name.lower()}</code> {escape(words.REASONS.get(str(name), ''))}</p>"
            items.append(reason + html_table([["scheme", "rows", "when and where"], *rows], 3, "prose"))
    return "".join(items)


def _gaps(result: Verification) -> str:
    cases, rows = scored_count(result), row_count(result)
    flagged, absent = _statuses(result, True), _statuses(result, False)
    left_out = (
        f"{rows - cases:,} of the {rows:,} rows lack an obs or some scheme's forecast, and are not scored."
    )
    return (
        paragraphs(left_out * (cases < rows), "Every row has a forecast." * (not absent))
        + absent
        + ("<h3>Forecast, but flagged</h3>" + flagged) * bool(flagged)
    )


def _coefficients(result: Verification) -> str:
    """A table of all the coefficients, if there are predictors."""
    paths = result._tally.paths
    if not any(" slope on " in name for name in paths.names):
        return ""
    medians = pd.DataFrame({scheme: table.median() for scheme, table in paths.by_scheme.items()}).loc[
        paths.names
    ]
    rows = [
        [str(name), *("-" if pd.isna(each) else f"{each:z.3g}" for each in line)]
        for name, line in medians.iterrows()
    ]
    drawn = f" The first {figures.MOST_PATHS} are drawn above." * (len(rows) > figures.MOST_PATHS)
    return paragraphs(
        "Each coefficient's median over time, in the units of its parameter for one unit of its input. One "
        f"that tells nothing new is shrunk to about 0.{drawn}"
    ) + html_table([["coefficient", *map(str, medians)], *rows], 1)


def _inputs(result: Verification) -> dict[str, str]:
    """The section on the best scheme that has reasons, if any has."""
    by_scheme = result._tally.reason_sizes()
    if not by_scheme:
        return {}
    best = str(result.summary["crps"][list(by_scheme)].idxmin())
    sizes = by_scheme[best][by_scheme[best] > 0]  # a scheme may have no term for the season or the errors
    if not len(sizes):
        return {}
    sentences = words.what_matters(best, sizes, result._tally.methods[best])
    return {"Which inputs matter": paragraphs(*sentences) + gallery(figures.reasons(result, best, sizes))}


def _sections(result: Verification, level: float) -> dict[str, str]:
    title, paths = result._tally.paths.title, gallery(figures.coefficient_paths(result))
    return {
        "Scores": html_table(summary_rows(result.summary, level), 1)
        + paragraphs(
            "The CRPS is the error of a probability forecast, in the units of the obs. Skill is the share "
            "of the raw forecast's CRPS that a scheme removes. Its interval comes from resampling runs of "
            "whole times, and does not allow for picking the best of several schemes.",
            *score_notes(result),
        ),
        **({} if result._card is None else scorecard.sections(result._card)),
        "Skill by lead and station": _skill(result, level),
        "Calibration": paragraphs(
            "Honest probabilities give a flat histogram. A U shape means overconfidence, a hump too much "
            "spread, and a slope a bias.",
            words.coverage(result, level),
        )
        + gallery(figures.calibration(result), "small"),
        **scenarios.section(result, level),
        **_inputs(result),
        "Coefficient paths": paragraphs(
            f"How each scheme's correction changed over time{f', for {title}' * bool(title)}."
            if paths
            else "These forecasts have no fitted coefficients."
        )
        + paths
        + _coefficients(result),
        "Cases with no forecast": _gaps(result),
    }


def page(result: Verification, subject: str, level: float) -> str:
    card, times = result._card, result._tally.by_time.index
    with drawing():
        if card is not None and not result.summary["cases"].max():  # probabilities alone have no CRPS
            verdict, sections = _cards.verdict(card), scorecard.sections(card)
        else:
            verdict, sections = words.verdict(result), _sections(result, level)
    return document(
        f"Forecast report: {subject}", words.extent(scored_count(result), times), verdict, sections
    )
