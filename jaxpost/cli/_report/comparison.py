"""The report of a comparison."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxpost._io.times import in_units
from jaxpost.cli import _cards
from jaxpost.cli._report import scorecard, words
from jaxpost.cli._report.figures import broken_at_gaps, legend, panel, score_map
from jaxpost.cli._report.markup import Captioned, document, drawing, gallery, html_table, paragraphs
from jaxpost.labelled import Comparison
from jaxpost.labelled._computing import computing
from jaxpost.labelled._judging.details import Miss
from jaxpost.labelled._judging.forecasts import Forecast
from jaxpost.labelled._judging.sums import CASES, WEIGHT
from jaxpost.plots._canvas import date_axis, literal

_PERIODS = {"day": "D", "week": "W", "month": "M", "year": "Y"}
_MOST_POINTS = 120
_FEWEST_MAPPED = 3
_LEVELS = (0.05, 0.25, 0.5, 0.75, 0.95)


def _through_time(result: Comparison, score: str) -> Iterator[Captioned]:
    card, sums, period = result._card, result._details.by_time, "valid time"
    for name, code in _PERIODS.items():
        if len(sums) > _MOST_POINTS:
            period, sums = name, result._details.by_time
            sums = sums.groupby(pd.DatetimeIndex(sums.index).to_period(code).start_time).sum()
    figure, ax = panel()
    for system in card.systems:
        means = broken_at_gaps(sums[system, score] / sums[WEIGHT])
        ax.plot(means, ".-", markersize=3, linewidth=1, color=scorecard.system_colour(card, system))
    legend(figure, ax, card.systems)
    date_axis(ax)
    ax.set(ylabel=f"{_cards.score_title(score)} (lower is better)", ylim=(0, None))
    yield f"The score in each {period}", figure


def _maps(result: Comparison, score: str) -> Iterator[Captioned]:
    sums, (reference, *others) = result._details.by_place, result._card.systems
    located = next(filter(None, (file.coords_of(sums.index.to_numpy()) for file in result._files)), None)
    for system in others if located else ():
        (coords, axes), theirs = located, sums[reference, score]  # type: ignore[misc]
        skill = (1 - sums[system, score] / theirs.where(theirs > 0)).to_numpy()
        if (is_shown := np.isfinite(coords).all(1) & np.isfinite(skill)).sum() >= _FEWEST_MAPPED:
            caption = f"Skill of {system}: it is better at {np.mean(skill[is_shown] > 0):.0%} of the places"
            yield caption, score_map(coords[is_shown], skill[is_shown], axes)


def _fan(ax: Axes, miss: Miss, forecast: Forecast, colour: str) -> None:
    levels = forecast.levels or _LEVELS
    columns = [
        broken_at_gaps(pd.Series(each, miss.times.astype("datetime64[s]")))
        for each in forecast.at_levels(levels).T
    ]
    for outer in range(len(levels) // 2):
        low, high = columns[outer], columns[-1 - outer]
        ax.fill_between(low.index, low, high, color=colour, alpha=0.5 / (len(levels) // 2), linewidth=0)
        ax.vlines(low.index, low, high, color=colour, alpha=0.15, linewidth=1)  # a lone time has no area
    ax.plot(columns[len(levels) // 2], ".-", color=colour, linewidth=1, markersize=2)
    ax.plot(miss.times, miss.obs, "o", color="black", markersize=3)
    ax.plot(miss.time, miss.obs[miss.times == miss.time], "o", color="C3", markersize=9, fillstyle="none")


def _misses(result: Comparison, system: str) -> Iterator[Captioned]:
    card, first = result._card, result._files[0]
    shown = [name for name in (card.systems[0], system) if name in result._details.misses]
    for miss in result._details.misses.get(system, []):
        figure = Figure((4.4, 1.6 * len(shown) + 0.5), layout="constrained")
        axes = figure.subplots(len(shown), sharex=True, sharey=True, squeeze=False)[:, 0]
        for name, ax in zip(shown, axes, strict=True):
            _fan(ax, miss, miss.forecasts[name], scorecard.system_colour(card, name))
            ax.set_title(literal(name), loc="left", fontsize="medium")
            ax.spines[["top", "right"]].set_visible(False)
        date_axis(axes[-1])
        place = (
            first.places.titles(np.flatnonzero(first.numbers == miss.place)[:1])
            if len(first.numbers) > 1
            else []
        )
        when = f"{miss.time.item():%Y-%m-%d %H:%M}" + f", {in_units(np.array(miss.lead)):g} h ahead" * bool(
            miss.lead
        )
        yield ", ".join([*place, when]), figure


def page(result: Comparison) -> str:
    card, score = result._card, _cards.deciding_score(result._card)
    with drawing(), computing(0):
        sections = scorecard.sections(card)
        if score is not None and card.systems[1:]:
            best = _cards.challengers(card, score)["system"].iloc[0]
            sections["Where and when"] = gallery([*_maps(result, score), *_through_time(result, score)])
            if fans := gallery(_misses(result, best)):
                sections[f"The worst misses of {best}"] = (
                    paragraphs(
                        "Dots are the obs, and the miss is ringed. The line is the median, and the bands "
                        "hold the middle 50% and 90% of a forecast, or lie between the quantiles that it "
                        "gives."
                    )
                    + fans
                )
    counts = [[str(name), *(f"{each:,}" for each in line)] for name, line in result.cases.iterrows()]
    sections["What was scored"] = html_table([["system", *result.cases.columns], *counts], 1) + paragraphs(
        *result.notes
    )
    sums = result._details.by_time
    about = words.extent(int(sums[CASES].sum()), sums.index)
    return document(f"Comparison: {', '.join(card.systems)}", about, _cards.verdict(card), sections)
