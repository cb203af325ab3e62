"""Skill against the raw forecast, by lead time and by station."""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from jaxpost._numerics.arrays import check_choice
from jaxpost.labelled import Verification
from jaxpost.labelled._schemes import RAW
from jaxpost.plots._canvas import GUIDE, legend, literal, panels

_MOST_LABELS = 30


def has_skill(result: Verification) -> bool:
    return RAW in result.summary.index and len(result.summary) > 1


def by_scheme(result: Verification, by: Sequence[Hashable]) -> pd.DataFrame:
    """A column for each scheme, of its skill. Without a comparison it holds the CRPS."""
    names = result.summary.index
    table = result.summary_by(by)["skill" if has_skill(result) else "crps"].unstack("scheme")
    return pd.DataFrame(table)[names.drop(RAW) if has_skill(result) else names]


def _by_lead(ax: Axes, result: Verification) -> None:
    skills = by_scheme(result, [result._tally.lead])
    for scheme in skills:
        ax.plot(
            [literal(lead) for lead in skills.index.astype(str)],
            skills[scheme],
            "o-",
            markersize=4,
            label=literal(scheme),
        )
    ax.set_xticks(ax.get_xticks()[:: -(-len(skills) // 12)])
    ax.set_xlabel(literal(result._tally.lead))
    legend(ax, frameon=False)


def _overall(ax: Axes, result: Verification) -> None:
    summary = result.summary.drop(RAW)
    names = [literal(name) for name in summary.index]
    ax.vlines(names, summary["skill_lower"], summary["skill_upper"])
    ax.plot(names, summary["skill"], "o")
    ax.margins(x=0.15)
    ax.set_title("All stations, with 95% intervals", fontsize="medium")


def _by_station(ax: Axes, table: pd.DataFrame) -> None:
    table = table.loc[table.mean(axis=1).dropna().sort_values(ascending=False).index]
    values = table.to_numpy(float)
    limit = np.nanquantile(np.abs(values), 0.98) if len(table) else 1
    image = ax.imshow(values, cmap="RdBu", vmin=-limit, vmax=limit, aspect="auto", interpolation="nearest")
    ax.figure.colorbar(image, ax=ax, label="CRPS skill", format=PercentFormatter(1), extend="both")
    for axis, names in ((ax.xaxis, table.columns), (ax.yaxis, table.index)):
        ticks = np.arange(len(names))[:: max(-(-len(names) // _MOST_LABELS), 1)]
        axis.set_ticks(ticks, [literal(names[tick]) for tick in ticks], fontsize="small")
        axis.set_label_text(literal(names.name))


def skill(result: Verification, *, station: Hashable | None = None, scheme: str | None = None) -> Figure:
    """Each scheme's skill by lead time, beside a map of it by station.

    `station` is the group column to map, by default the first. With several leads the map is of
    one `scheme`, by default the best overall. With one lead, it is of all schemes.
    """
    if not has_skill(result):
        raise ValueError("result has no skill to draw, which needs both a scheme and the raw forecast")
    lead, schemes = result._tally.lead, result.summary.index.drop(RAW)
    groups = result._tally.groups
    station = groups[0] if station is None and groups else station
    scheme = str(result.summary["crps"][schemes].fillna(np.inf).idxmin()) if scheme is None else scheme
    check_choice("scheme", scheme, schemes)
    figure, axes = panels(1 if station is None else 2, 2, (5.4, 4.4))
    (_overall if lead is None else _by_lead)(axes[0], result)
    axes[0].axhline(0, **GUIDE)
    axes[0].set_ylabel("CRPS skill against the raw forecast")
    axes[0].yaxis.set_major_formatter(PercentFormatter(1))
    if station is not None:
        _by_station(
            axes[1],
            by_scheme(result, [station])
            if lead is None
            else by_scheme(result, [station, lead])[scheme].unstack(),
        )
        axes[1].set_title("" if lead is None else literal(scheme), fontsize="medium")
    return figure
