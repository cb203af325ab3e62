"""Plots along time: coefficient paths, and a forecast fan."""

from collections.abc import Mapping, Sequence
from statistics import NormalDist
from typing import Any

import numpy as np
from jax.typing import ArrayLike
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxpost._numerics.arrays import as_array, check_level
from jaxpost.distributions import Distribution
from jaxpost.distributions._base import refuse_joint
from jaxpost.emos import Hindcast
from jaxpost.plots._canvas import date_axis, legend_of, literal, one_series, panel, panels


def _in_order(time: Any, length: int) -> tuple[np.ndarray, np.ndarray]:
    time = np.asarray(as_array(time))
    if time.shape != (length,):
        raise ValueError(f"time must have one value for each of the {length} forecasts; got {time.shape}")
    order = np.argsort(time)
    return time[order], order


def coefficient_paths(
    time: Any,
    runs: Hindcast | Mapping[str, Hindcast],
    *,
    series: int | tuple[int, ...] | None = None,
    level: float = 0.95,
) -> Figure:
    """Each coefficient through the time (t,) of a hindcast, or of several by name, with pointwise bands.

    `series` picks one series of a batch.
    """
    check_level("level", level)
    named: Mapping[Any, Hindcast] = runs if isinstance(runs, Mapping) else {None: runs}
    if len({run.names for run in named.values()}) != 1:
        raise ValueError("runs must hold at least one hindcast, and all must have the same coefficients")
    titles, reach = next(iter(named.values()))._design.titles, NormalDist().inv_cdf((1 + level) / 2)
    figure, axes = panels(len(titles), 2, (5.2, 2.7), sharex=True)
    for label, run in named.items():
        index = one_series(run.status.shape[:-1], series)
        times, order = _in_order(time, run.status.shape[-1])
        coef, se = (np.asarray(values)[index][order].T for values in (run.coef, run.se))
        for ax, path, error in zip(axes, coef, se, strict=True):
            (line,) = ax.plot(times, path, linewidth=1.1, label=None if label is None else literal(label))
            ax.fill_between(
                times, path - reach * error, path + reach * error, color=line.get_color(), alpha=0.17, lw=0
            )
    for ax, title in zip(axes, titles.values(), strict=True):
        ax.set_title(literal(title), fontsize="medium")
        date_axis(ax)
    if isinstance(runs, Mapping):
        legend_of(figure, list(axes[0].lines), loc="outside upper center", ncols=len(named), frameon=False)
    return figure


def fan(
    time: Any,
    forecast: Distribution,
    obs: ArrayLike | None = None,
    *,
    levels: Sequence[float] = (0.5, 0.9),
    ax: Axes | None = None,
) -> Axes:
    """The median and central intervals of forecasts (t,). `time` may also be lead times, as numbers."""
    refuse_joint(forecast)
    check_level("levels", levels)
    if len(forecast.shape) != 1:
        raise ValueError(f"forecast must be one series, such as forecast[0]; got shape {forecast.shape}")
    ax, (times, order) = panel(ax, (8, 3.6)), _in_order(time, forecast.shape[0])

    def quantile(level: float) -> np.ndarray:
        return np.asarray(forecast.quantile(level))[order]

    (median,) = ax.plot(times, quantile(0.5), label="median")
    for rank, level in enumerate(sorted(levels, reverse=True)):
        ends, alpha = (quantile((1 - level) / 2), quantile((1 + level) / 2)), 0.18 + 0.3 * rank / len(levels)
        ax.fill_between(times, *ends, color=median.get_color(), alpha=alpha, lw=0, label=f"{100 * level:g}%")
    if obs is not None:
        ax.plot(times, np.asarray(as_array(obs))[order], "k.", markersize=5, label="obs")
    if times.dtype.kind == "M":
        date_axis(ax)
    ax.legend(frameon=False, ncols=len(levels) + 2, loc="lower left", bbox_to_anchor=(0, 1))
    return ax
