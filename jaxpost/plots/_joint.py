"""The variances and correlations of a joint forecast. A batch (draws, n) is taken for a posterior."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax.typing import ArrayLike
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.ticker import MaxNLocator

from jaxpost._numerics.arrays import as_array, check_count, check_level
from jaxpost.distributions import MultivariateNormal
from jaxpost.distributions._cholesky import check_joint, lead_positions
from jaxpost.plots._canvas import date_axis, legend, literal, panel

_LONGEST_LEGEND = 10
_VALUES_PER_CALL = 1 << 22


def _names(forecast: MultivariateNormal, labels: Sequence[Any] | None) -> list[str]:
    check_joint(forecast)
    count = forecast.loc.shape[-1]
    if labels is not None and len(labels) != count:
        raise ValueError(f"labels must name each of the {count} leads; got {len(labels)}")
    return [literal(label) for label in (range(count) if labels is None else labels)]


def _ticks(names: list[str], most: int) -> tuple[list[int], list[str]]:
    places = MaxNLocator(most, integer=True, steps=[1, 2, 4, 5, 10]).tick_values(0, max(len(names) - 1, 1))
    kept = [int(place) for place in places if 0 <= place < len(names)]
    return kept, [names[place] for place in kept]


def _per_draw(
    x: Any, forecast: MultivariateNormal, measure: Callable[[MultivariateNormal], Any]
) -> tuple[np.ndarray, np.ndarray]:
    """The distinct values of x, and the measure (draws, distinct, curves) averaged over the cases at each."""
    x = np.asarray(as_array(x))
    if len(forecast.shape) not in (1, 2) or x.shape != forecast.shape[-1:]:
        raise ValueError(
            f"x must be (n,) for a forecast of shape (n,) or (draws, n); got {x.shape} for {forecast.shape}"
        )
    draws = forecast if len(forecast.shape) == 2 else forecast[None]
    known = x == x  # neither NaN nor NaT
    distinct, group = np.unique(x[known], return_inverse=True)
    step = max(_VALUES_PER_CALL // (len(x) * forecast.loc.shape[-1]), 1)
    means = []
    for start in range(0, draws.shape[0], step):
        values = np.asarray(measure(draws[start : start + step]), float)[:, known]
        total, count = np.zeros((2, len(values), len(distinct), values.shape[-1]))
        np.add.at(total.swapaxes(0, 1), group, np.nan_to_num(values).swapaxes(0, 1))
        np.add.at(count.swapaxes(0, 1), group, ~np.isnan(values).swapaxes(0, 1))
        means.append(total / np.where(count > 0, count, np.nan))
    return distinct, np.concatenate(means)


def _curves(
    ax: Axes | None, x: np.ndarray, values: np.ndarray, names: list[str], title: str, level: float
) -> Axes:
    check_level("level", level)
    ax, few = panel(ax, (6.4, 3.8)), len(names) <= _LONGEST_LEGEND
    shades = ScalarMappable(Normalize(0, len(names) - 1), "viridis")
    bounds = np.quantile(values, [(1 - level) / 2, 0.5, (1 + level) / 2], axis=0)
    for index, (name, (lower, middle, upper)) in enumerate(
        zip(names, bounds.transpose(2, 0, 1), strict=True)
    ):
        style: dict[str, Any] = {} if few else {"color": shades.to_rgba(np.array(index)), "linewidth": 0.7}
        (line,) = ax.plot(x, middle, label=name, **style)
        if len(values) > 1:
            ax.fill_between(x, lower, upper, color=line.get_color(), alpha=0.2 if few else 0.04, lw=0)
    if few:
        legend(ax, title=title, frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    else:
        places, texts = _ticks(names, 6)
        ax.figure.colorbar(shades, ax=ax, label=title).set_ticks(places, labels=texts)
    if x.dtype.kind == "M":
        date_axis(ax)
    return ax


def lead_variances(
    x: ArrayLike,
    forecast: MultivariateNormal,
    *,
    leads: Sequence[int] | None = None,
    labels: Sequence[Any] | None = None,
    level: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """The variance of each lead, or of those in `leads`, against x (n,), such as the day of the year.

    Cases that share a value of x are averaged. A forecast of shape (draws, n) gives the median
    over the draws and a pointwise credible band. `labels` names all k leads.
    """
    names = _names(forecast, labels)
    shown = lead_positions("leads", range(len(names)) if leads is None else leads, len(names))
    curves = _per_draw(x, forecast, lambda part: np.asarray(part.variance())[..., shown])
    ax = _curves(ax, *curves, [names[lead] for lead in shown], "Lead", level)
    ax.set_ylabel("Variance")
    return ax


def lead_correlations(
    x: ArrayLike,
    forecast: MultivariateNormal,
    *,
    lag: int | None = None,
    pairs: Sequence[tuple[int, int]] | None = None,
    labels: Sequence[Any] | None = None,
    level: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """As `lead_variances`, for the correlation of all leads `lag` apart (1 by default), or of `pairs`."""
    names = _names(forecast, labels)
    if pairs is None:
        lag = 1 if lag is None else lag
        check_count("lag", lag)
        if lag >= len(names):
            raise ValueError(f"lag must be less than the number of leads, {len(names)}; got {lag}")
        pairs = [(lead, lead + lag) for lead in range(len(names) - lag)]
    elif lag is not None:
        raise ValueError("give lag or pairs, not both")
    if np.shape(pairs)[1:] != (2,):
        raise ValueError(f"pairs must be a list of pairs of leads, such as [(0, 1)]; got {pairs!r}")
    shown = tuple(lead_positions("each of pairs", pair, len(names)) for pair in pairs)
    curves = _per_draw(x, forecast, lambda part: part._correlations(shown))
    ax = _curves(ax, *curves, [f"{names[i]}, {names[j]}" for i, j in shown], "Leads", level)
    ax.set_ylabel("Correlation")
    return ax


def correlation_matrix(
    forecast: MultivariateNormal,
    case: int | None = None,
    *,
    labels: Sequence[Any] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A heat map of one forecast's correlations.

    `case` picks it from a batch (n,), or from a posterior (draws, n), whose draws are then averaged.
    """
    names = _names(forecast, labels)
    if len(forecast.shape) not in ((0,) if case is None else (1, 2)):
        raise ValueError(
            "case must pick one forecast from a batch (n,) or (draws, n), and be left out for a single one; "
            f"got {case} for {forecast.shape}"
        )
    if case is not None:
        # JAX would take the last case for one that is out of range.
        if not isinstance(case, int | np.integer) or not -forecast.shape[-1] <= case < forecast.shape[-1]:
            raise ValueError(f"case must be a position from 0 to {forecast.shape[-1] - 1}; got {case!r}")
        forecast = forecast[..., case]
    matrix = np.asarray(forecast.correlation()).reshape(-1, len(names), len(names)).mean(0)
    ax = panel(ax)
    ax.figure.colorbar(ax.imshow(matrix, cmap="RdBu_r", vmin=-1, vmax=1), ax=ax, label="Correlation")
    places, texts = _ticks(names, 10)
    ax.set_xticks(places, texts, rotation=90 * (sum(map(len, texts)) > 30))
    ax.set_yticks(places, texts)
    ax.set(xlabel="Lead", ylabel="Lead")
    if len(names) <= _LONGEST_LEGEND:
        for (row, column), value in np.ndenumerate(matrix):
            colour, size = "white" if abs(value) > 0.6 else "black", min(60 / len(names), 9)
            ax.text(column, row, f"{value:z.2f}", ha="center", va="center", color=colour, fontsize=size)
    return ax
