"""Figures that verify downscaled rain."""

from collections.abc import Mapping, Sequence

import numpy as np
from jax.typing import ArrayLike
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxpost import diagnostics
from jaxpost._numerics.arrays import as_array, check_count
from jaxpost._numerics.thresholds import as_stored
from jaxpost.distributions import Distribution
from jaxpost.distributions._ensemble import check_cases
from jaxpost.plots._canvas import legend, literal, panel, panels
from jaxpost.plots._diagnostics import _flat_cases, roc
from jaxpost.plots._maps import RAIN_COLOURS, draw_field, in_one_piece, rain_scale


def roc_by_threshold(
    obs: ArrayLike, forecast: Distribution, thresholds: Sequence[float], *, ax: Axes | None = None
) -> Axes:
    """A ROC curve for passing each threshold."""
    ax, values = panel(ax), np.asarray(as_array(obs))
    check_cases(values, forecast)
    for threshold in thresholds:
        event = np.where(np.isnan(values), np.nan, values > as_stored(threshold, values))
        roc(event, 1 - forecast.cdf(threshold), label=f"above {threshold:g}", ax=ax)
    return ax


def exceedance_curve(
    obs: ArrayLike,
    forecast: Distribution,
    thresholds: ArrayLike,
    *,
    label: str = "Forecast",
    ax: Axes | None = None,
) -> Axes:
    """How often each threshold is passed and is forecast to be, on a log scale."""
    ax, curve = panel(ax), diagnostics.exceedance_curve(*_flat_cases(obs, forecast), thresholds)
    if not ax.lines:
        ax.plot(thresholds, curve.observed, "o", color="0.15", markersize=3.5, label="Observed", zorder=3)
    ax.plot(thresholds, curve.forecast, label=literal(label))
    ax.set(xlabel="Threshold", ylabel="Share of cases above it")
    ax.set_yscale("log", nonpositive="mask")
    legend(ax, frameon=False)
    return ax


def _maps(fields: Mapping[str, ArrayLike], coords: ArrayLike, label: str, **style: object) -> Figure:
    figure, axes = panels(len(fields), 3, (3.9, 3.0), sharex=True, sharey=True)
    for ax, (title, values) in zip(axes, fields.items(), strict=True):
        colours = draw_field(ax, values, coords, **style)
        ax.set_title(literal(title))
    figure.colorbar(colours, ax=axes, label=literal(label), shrink=0.8)
    return figure


def cross_correlation(fields: Mapping[str, ArrayLike], coords: ArrayLike, place: int | None = None) -> Figure:
    """For each named set of fields (..., n), a map of the correlation with `place`, or with the centre."""
    points = in_one_piece(np.asarray(as_array(coords), float))
    if not fields:
        raise ValueError("fields must name one set of fields or more")
    place = int(np.nanargmin(((points - np.nanmean(points, 0)) ** 2).sum(1))) if place is None else place
    maps = {name: diagnostics.cross_correlation(values, place) for name, values in fields.items()}
    figure = _maps(maps, points, "Correlation with the marked place", cmap="RdBu_r", vmin=-1, vmax=1)
    for ax in figure.axes[: len(maps)]:
        ax.plot(*points[place], "+", color="white")
    return figure


def member_maps(
    obs: ArrayLike, members: ArrayLike, coords: ArrayLike, count: int = 5, *, unit: str = "mm"
) -> Figure:
    """One day's obs (n,) beside the first `count` of its members (m, n), on one scale."""
    check_count("count", count)
    fields = {"Observed": obs} | {
        f"Member {row + 1}": each for row, each in enumerate(as_array(members)[:count])
    }
    return _maps(fields, coords, unit, cmap=RAIN_COLOURS, norm=rain_scale(*fields.values()))
