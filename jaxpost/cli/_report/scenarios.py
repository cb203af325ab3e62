"""The report's section on members as scenarios of whole runs."""

from collections.abc import Iterator

import numpy as np
from matplotlib.figure import Figure

from jaxpost._scenarios.history import take
from jaxpost.cli._printing import scenario_notes, scenario_rows
from jaxpost.cli._report.figures import colour, draw_places, panel, pit_figure
from jaxpost.cli._report.markup import Captioned, gallery, html_table, paragraphs
from jaxpost.labelled import Verification
from jaxpost.labelled._run_tally import RunTally
from jaxpost.labelled._schemes import RAW
from jaxpost.labelled._tally import pit_counts

_MOST_LINES = 50
_FEWEST_MAPPED = 4


def _moment(time: np.datetime64) -> str:
    return str(time).replace("T", " ")


def _trajectories(tally: RunTally, scheme: str, color: str) -> Iterator[Captioned]:
    """The last run that has the most leads at one place."""
    rows = tally.sample.rows
    is_first = np.append(True, (rows.issued[1:] != rows.issued[:-1]) | (rows.place[1:] != rows.place[:-1]))
    group = np.cumsum(is_first)[: len(rows.place)]
    sizes = np.bincount(group, minlength=1)
    if sizes.max() < 2:
        return
    rows, values = take(tally.sample, group == np.flatnonzero(sizes == sizes.max())[-1])
    figure, ax = panel()
    members = ax.plot(rows.lead / 60, values[scheme][:, 1 : 1 + _MOST_LINES], color=color, lw=0.7, alpha=0.4)
    obs = ax.plot(rows.lead / 60, values[scheme][:, 0], "o-", color="black", markersize=3)
    figure.legend(
        [members[0], obs[0]], ["members", "obs"], loc="outside upper center", ncols=2, frameon=False
    )
    ax.set_xlabel("Lead time (hours)")
    yield f"{scheme}: the run of {_moment(rows.issued[0])}, at one place", figure


def _maps(tally: RunTally, scheme: str) -> Iterator[Captioned]:
    is_located = np.isfinite(tally.coords).all(1)
    if is_located.sum() < _FEWEST_MAPPED:
        return
    (rows, values), coords = take((tally.latest, tally.coords), is_located)
    departures = values[scheme][:, :-1] - values[scheme][:, -1:]
    figure, reach = Figure((4.4, 4), layout="constrained"), np.nanquantile(np.abs(departures), 0.98) or 1
    axes = figure.subplots(2, 2, sharex=True, sharey=True).ravel()
    for number, ax in enumerate(axes):
        ax.set_visible(number < departures.shape[1])
        if ax.get_visible():
            image = draw_places(ax, coords, departures[:, number], reach, "RdBu_r")
            ax.set(xticks=[], yticks=[])
            ax.set_title(f"member {number}" if number else "obs", fontsize="medium")
    figure.colorbar(image, ax=axes, location="bottom", aspect=30, label="Departure from the members' mean")
    when = f"the run of {_moment(rows.issued[0])}" + f", {rows.lead[0] / 60:g} h ahead" * bool(rows.lead[0])
    yield f"{scheme}: {when}", figure


def section(result: Verification, level: float) -> dict[str, str]:
    scores, summary = result._scenario_scores, result.scenarios
    if scores is None or summary is None:
        return {}
    best = str(summary["sum_crps"].drop([RAW] * (len(summary) > 1), errors="ignore").idxmin())
    color, histograms = colour(result, best), []
    for name, described in scores.totals[best].items():
        low, high = (end[~np.isnan(described.crps)] for end in described.pit)
        histograms.append(
            (f"{best}: a run's {name}" + " value" * (name != "sum"), pit_figure(pit_counts(low, high), color))
        )
    return {
        "Scenarios": paragraphs(
            "Each member is one scenario across the leads and places of a run. The energy and variogram "
            "scores judge the run as a whole, and lower is better. The other rows judge the run's sum, "
            "and its highest and lowest value.",
            *scenario_notes(result),
        )
        + html_table(scenario_rows(summary, level), 1)
        + paragraphs("If rows depend on each other as they should, these histograms are flat.")
        + gallery(histograms, "small")
        + paragraphs("In a good forecast, the obs look like one more member.")
        + gallery([*_trajectories(scores.tally, best, color), *_maps(scores.tally, best)])
    }
