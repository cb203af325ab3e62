"""The report's figures. Each is small enough to read on a phone, and the page sets them side by side."""

from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from jaxpost._io.values import as_name
from jaxpost.calibration._reasons import BIAS, ERRORS, SEASON, source_of
from jaxpost.cli._report import words
from jaxpost.cli._report.markup import Captioned
from jaxpost.labelled import Verification
from jaxpost.labelled._schemes import RAW
from jaxpost.plots._canvas import GUIDE, date_axis, literal
from jaxpost.plots._diagnostics import histogram
from jaxpost.plots._skill import by_scheme, has_skill

_MOST_NAMED = 30
MOST_PATHS = 12
_MOST_REASONS = 20


def panel(width: float = 4.4, height: float = 3.1) -> tuple[Figure, Axes]:
    figure = Figure((width, height), layout="constrained")
    ax = figure.add_subplot()
    ax.spines[["top", "right"]].set_visible(False)
    return figure, ax


def colour(result: Verification, scheme: Hashable) -> str:
    names = [name for name in result.summary.index if name != RAW]
    return f"C{names.index(scheme) % 10}" if scheme in names else "0.45"


def broken_at_gaps(series: pd.Series) -> pd.Series:
    """With NaN in each step that is over three times as long as is usual, so that no line crosses it."""
    steps = np.diff(series.index.to_numpy())
    if not len(steps):
        return series
    is_gap = steps > 3 * np.quantile(steps, 0.75, method="lower")
    middles = series.index[:-1][is_gap] + steps[is_gap] / 2
    return pd.concat([series, pd.Series(np.nan, middles)]).sort_index() if is_gap.any() else series


def legend(figure: Figure, ax: Axes, names: Sequence[Hashable]) -> None:
    labels = [literal(name) for name in names]
    figure.legend(ax.lines[: len(names)], labels, loc="outside upper center", ncols=3, frameon=False)


def _score_axis(ax: Axes, is_skill: bool, across: bool = False) -> None:
    axis = ax.xaxis if across else ax.yaxis
    axis.set_label_text("Skill (higher is better)" if is_skill else "CRPS (lower is better)")
    if is_skill:
        axis.set_major_formatter(PercentFormatter(1))
        (ax.axvline if across else ax.axhline)(0, **GUIDE)


def _scores_by(result: Verification, by: Sequence[Hashable]) -> pd.DataFrame:
    return by_scheme(result, by).drop(columns=result._tally.left_out, errors="ignore").dropna(how="all")


def overall(result: Verification) -> Iterator[Captioned]:
    summary = result.summary.dropna(subset="skill").drop(RAW, errors="ignore")[::-1]
    if len(summary):
        figure, ax = panel()
        colours, rows = [colour(result, name) for name in summary.index], np.arange(len(summary))
        ax.hlines(rows, summary["skill_lower"], summary["skill_upper"], colours)
        ax.scatter(summary["skill"], rows, color=colours)
        ax.set_yticks(rows, [literal(name) for name in summary.index])
        ax.margins(y=0.2)
        _score_axis(ax, True, across=True)
        yield "All cases, with 95% intervals", figure


def by_lead(result: Verification) -> Iterator[Captioned]:
    lead = result._tally.lead
    table = pd.DataFrame() if lead is None else _scores_by(result, [lead])
    if len(table):
        figure, ax = panel()
        leads = table.index if table.index.dtype.kind in "iuf" else [literal(each) for each in table.index]
        for name, values in table.items():
            ax.plot(leads, values, "o-", markersize=4, color=colour(result, name))
        if len(table) <= 8:
            ax.set_xticks(list(leads))
        legend(figure, ax, list(table))
        ax.set_xlabel(literal(lead))
        _score_axis(ax, has_skill(result))
        yield "By lead time", figure


def draw_places(ax: Axes, coords: np.ndarray, values: np.ndarray, reach: float | None, cmap: str) -> Any:
    """As cells if the `coords` lie on a grid, and else as dots. Colours run from −`reach` to `reach`."""
    (xs, column), (ys, row) = (np.unique(each, return_inverse=True) for each in coords.T[:2])
    style: dict[str, Any] = {"cmap": cmap, "vmin": reach and -reach, "vmax": reach, "rasterized": True}
    ax.set_facecolor("0.85")
    if min(len(xs), len(ys)) < 2 or len(xs) * len(ys) > 10 * len(values):
        size = np.clip(3000 / len(values), 1, 60)
        return ax.scatter(coords[:, 0], coords[:, 1], c=values, s=size, linewidths=0, **style)
    cells = np.full((len(ys), len(xs)), np.nan)
    cells[row, column] = values
    return ax.pcolormesh(xs, ys, cells, shading="nearest", **style)


def score_map(
    coords: np.ndarray, values: np.ndarray, axes: Sequence[Hashable], is_skill: bool = True
) -> Figure:
    figure, ax = panel()
    reach = float(np.nanquantile(np.abs(values), 0.98)) or 0.01 if is_skill else None
    image = draw_places(ax, coords, values, reach, "RdBu" if is_skill else "viridis")
    figure.colorbar(
        image, label="Skill" if is_skill else "CRPS", format=PercentFormatter(1) if is_skill else None
    )
    ax.set(xlabel=literal(axes[0]), ylabel=literal(axes[1]))
    return figure


def _map(values: pd.Series, is_skill: bool) -> Figure:
    labels = values.index.to_frame()
    if not str(labels.columns[0]).lower().startswith(("lon", "x")):
        labels = labels.iloc[:, ::-1]
    return score_map(labels.to_numpy(float), values.to_numpy(), list(labels), is_skill)


def _is_grid(index: pd.Index) -> bool:
    levels = [index.unique(level) for level in range(index.nlevels)]
    is_numeric = len(levels) == 2 and all(level.dtype.kind in "iuf" and len(level) > 1 for level in levels)
    return is_numeric and 10 * len(index) > len(levels[0]) * len(levels[1])


def by_station(result: Verification) -> Iterator[Captioned]:
    groups, is_skill = result._tally.groups, has_skill(result)
    table = _scores_by(result, groups) if groups else pd.DataFrame()
    if not len(table):
        return
    best = result.summary["crps"][table.columns].idxmin()
    if _is_grid(table.index):
        yield f"By cell, for {best}. Grey cells have no score", _map(table[best], is_skill)
    if len(table) <= _MOST_NAMED:
        table = table.sort_values(best, ascending=is_skill)  # type: ignore[call-overload]
        figure, ax = panel(height=max(1.4 + 0.17 * len(table), 3.1))
        for name, values in table.items():
            ax.plot(values, np.arange(len(table)), "o", markersize=4, color=colour(result, name))
        keys = [", ".join(map(as_name, key if isinstance(key, tuple) else [key])) for key in table.index]
        ax.set_yticks(np.arange(len(table)), [literal(key[:24]) for key in keys], fontsize="small")
        ax.grid(axis="y", color="0.92")
    else:
        (figure, ax), shares = panel(), np.linspace(0.01, 0.99, 99)
        for name, values in table.items():
            ax.plot(values.quantile(shares), shares, color=colour(result, name))
        ax.set_ylabel(f"Share of the {len(table)} stations below")
        ax.yaxis.set_major_formatter(PercentFormatter(1))
    legend(figure, ax, list(table))
    _score_axis(ax, is_skill, across=True)
    yield "By station", figure


def pit_figure(counts: np.ndarray, color: str) -> Figure:
    figure, ax = panel(3.4, 2.3)
    histogram(ax, counts, np.linspace(0, 1, len(counts) + 1), "Probability below the obs")
    ax.patches[0].set_color(color)
    ax.set(ylabel="Frequency", ylim=(0, max(2, 1.05 * counts.max() / counts.mean())))
    return figure


def calibration(result: Verification) -> Iterator[Captioned]:
    pit = result._tally.pit.dropna(axis=1)
    for name, counts in pit.loc[:, pit.sum() > 0].items():
        yield str(name), pit_figure(counts.to_numpy(), colour(result, name))


def reasons(result: Verification, scheme: str, sizes: pd.Series) -> Iterator[Captioned]:
    shown = sizes[:_MOST_REASONS][::-1]
    figure, ax = panel(height=max(0.9 + 0.2 * len(shown), 2))
    colours = ["0.6" if name in (BIAS, SEASON, ERRORS) else colour(result, scheme) for name in shown.index]
    bars = ax.barh(np.arange(len(shown)), shown, color=colours)
    ax.bar_label(bars, [words.size(each, sizes.max()) for each in shown], padding=3, fontsize="small")
    names = [literal(source_of(name)[:28]) for name in shown.index]
    ax.set_yticks(np.arange(len(shown)), names, fontsize="small")
    ax.set_xlabel("Mean size of what it added")
    ax.margins(x=0.15, y=0.02)
    cut = f": the largest {len(shown)} of {len(sizes)}" * (len(shown) < len(sizes))
    yield f"For {scheme}{cut}", figure


def coefficient_paths(result: Verification) -> Iterator[Captioned]:
    paths, names = result._tally.paths.by_scheme, result._tally.paths.names
    for name in names[:MOST_PATHS]:
        figure, ax = panel(height=2.8)
        drawn = {scheme: table[name] for scheme, table in paths.items() if name in table}
        for scheme, path in drawn.items():
            ax.plot(
                broken_at_gaps(path),
                linewidth=0.9,
                marker="." if len(path) < 30 else "",
                color=colour(result, scheme),
            )
        # The first fits of an archive rest on few rows, and would flatten the rest.
        low, high = pd.concat(drawn.values()).quantile([0.005, 0.995])
        if high - low > 1e-9:
            ax.set_ylim(low - (high - low) / 8, high + (high - low) / 8)
        legend(figure, ax, list(drawn))
        date_axis(ax)
        yield name, figure
