"""A plot for each diagnostic. It takes that diagnostic's arguments, and pools a batch's cases."""

from typing import Any

import numpy as np
from jax.typing import ArrayLike
from matplotlib.axes import Axes
from matplotlib.ticker import FixedLocator, MaxNLocator, NullLocator

from jaxpost import diagnostics
from jaxpost._numerics.arrays import as_array, common_shape
from jaxpost._numerics.mistakes import check_paired
from jaxpost.distributions import Distribution
from jaxpost.plots._canvas import GUIDE, legend, literal, panel


def _flat(event: Any, probability: Any, weights: Any = None) -> list[np.ndarray]:
    named = {"event": event, "probability": probability} | ({} if weights is None else {"weights": weights})
    check_paired(**{name: np.shape(values) for name, values in named.items()})
    return [array.ravel() for array in np.broadcast_arrays(*map(as_array, named.values()))]


def _flat_cases(obs: Any, forecast: Distribution) -> tuple[np.ndarray, Distribution]:
    obs = np.asarray(as_array(obs))
    if not isinstance(forecast, Distribution):
        return obs, forecast  # the diagnostic says what is wrong
    check_paired(obs=obs.shape, forecast=forecast.shape)
    shape = common_shape(obs=obs.shape, forecast=forecast.shape)
    index = tuple(np.broadcast_to(axis, shape).ravel() for axis in np.indices(forecast.shape, sparse=True))
    return np.broadcast_to(obs, shape).ravel(), forecast[index] if index else forecast


def histogram(ax: Axes | None, counts: Any, edges: np.ndarray, label: str) -> Axes:
    ax, counts = panel(ax), np.reshape(counts, (-1, len(edges) - 1)).sum(0)
    ax.stairs(counts / (counts.mean() or 1), edges, fill=True, alpha=0.75)
    ax.axhline(1, **GUIDE)
    ax.set(xlabel=label, ylabel="Frequency, relative to flat", xlim=(edges[0], edges[-1]))
    return ax


def _against_diagonal(
    ax: Axes | None, x: Any, y: Any, names: tuple[str, str], label: str | None, marker: str
) -> Axes:
    ax = panel(ax)
    ax.plot(x, y, marker=marker, markersize=4, label=None if label is None else literal(label))
    ax.axline((0, 0), slope=1, **GUIDE)
    ax.set(xlabel=names[0], ylabel=names[1])
    if label is not None:
        legend(ax, frameon=False)
    return ax


def _unit_square(ax: Axes) -> Axes:
    ax.set(xlim=(-0.02, 1.02), ylim=(-0.02, 1.02))
    return ax


def pit_histogram(obs: ArrayLike, forecast: Distribution, bins: int = 10, *, ax: Axes | None = None) -> Axes:
    """A U shape means overconfidence, and a slope means bias."""
    return histogram(ax, diagnostics.pit_histogram(obs, forecast, bins), np.linspace(0, 1, bins + 1), "PIT")


def rank_histogram(obs: ArrayLike, members: ArrayLike, *, ax: Axes | None = None) -> Axes:
    """It reads as the PIT histogram does."""
    counts = diagnostics.rank_histogram(obs, members)
    ax = histogram(ax, counts, np.arange(counts.shape[-1] + 1) + 0.5, "Rank of the obs among the members")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    return ax


def reliability(
    event: ArrayLike,
    probability: ArrayLike,
    bins: int = 10,
    *,
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A dot's area follows the number of cases in its bin."""
    event, probability = _flat(event, probability)
    *means, cases = map(np.asarray, diagnostics.reliability(event, probability, bins))
    x, y = (values[cases > 0] for values in means)
    ax = _against_diagonal(ax, x, y, ("Forecast probability", "Observed frequency"), label, "")
    ax.scatter(
        x, y, 8 + 120 * cases[cases > 0] / max(cases.max(), 1), color=ax.lines[-2].get_color(), clip_on=False
    )
    return _unit_square(ax)


def isotonic_reliability(
    event: ArrayLike,
    probability: ArrayLike,
    weights: ArrayLike | None = None,
    *,
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The reliability curve with no bins. Below the diagonal, the event is rarer than was forecast."""
    x, y = map(np.asarray, diagnostics.isotonic_reliability(*_flat(event, probability, weights)))
    x, y = x[~np.isnan(x)], y[~np.isnan(x)]
    # The ends of each level stretch draw the same line as a million cases would.
    is_end = (np.diff(y, prepend=-1) != 0) | (np.diff(y, append=2) != 0)
    marker = "o" if len(np.unique(x)) <= 2 else ""  # as for a forecast of yes or no
    names = "Forecast probability", "Observed frequency"
    return _unit_square(_against_diagonal(ax, x[is_end], y[is_end], names, label, marker))


def economic_value(
    event: ArrayLike,
    probability: ArrayLike,
    cost_loss: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    *,
    best: bool = False,
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The value to users of each ratio of cost to loss, by default from 0.01 to 0.99 on a logit axis.

    Below the dashed line, the forecast costs them more than acting always or never.
    """
    ratios = 1 / (1 + 99 ** np.linspace(1, -1, 121)) if cost_loss is None else np.sort(np.ravel(cost_loss))
    event, probability, *rest = _flat(event, probability, weights)
    value = diagnostics.economic_value(event, probability, ratios, *rest, best=best)
    ax = panel(ax)
    ax.plot(ratios, value, marker="o" * (len(ratios) < 20), label=None if label is None else literal(label))
    ax.axhline(0, **GUIDE)
    ax.set(xscale="logit", xlabel="Cost of acting, as a share of the loss", ylim=(-0.2, 1.02))
    ax.set(ylabel="Best relative value" if best else "Relative value")
    ax.xaxis.set(
        major_locator=FixedLocator([0.001, 0.01, 0.03, 0.1, 0.25, 0.5, 0.75, 0.9, 0.99, 0.999]),
        major_formatter="{x:g}",
        minor_locator=NullLocator(),
    )
    if label is not None:
        legend(ax, frameon=False)
    return ax


def roc(
    event: ArrayLike, probability: ArrayLike, *, label: str | None = None, ax: Axes | None = None
) -> Axes:
    """The legend gives the area under the curve."""
    cases = _flat(event, probability)
    curve, area = diagnostics.roc(*cases), f"area {float(diagnostics.roc_area(*cases)):.3f}"
    names, label = ("False alarm rate", "Hit rate"), area if label is None else f"{label}, {area}"
    return _unit_square(_against_diagonal(ax, curve.false_alarm_rate, curve.hit_rate, names, label, ""))


def coverage(
    obs: ArrayLike, forecast: Distribution, *, label: str | None = None, ax: Axes | None = None
) -> Axes:
    """How often central intervals hold the obs. Below the diagonal, they are too narrow."""
    levels, cases = [*np.arange(1, 10) / 10, 0.95], _flat_cases(obs, forecast)
    rates = [float(diagnostics.coverage(*cases, level).rate) for level in levels]
    return _unit_square(
        _against_diagonal(ax, levels, rates, ("Nominal coverage", "Observed coverage"), label, "o")
    )


def spread_error(
    obs: ArrayLike,
    forecast: Distribution,
    bins: int = 10,
    *,
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Above the diagonal, the forecast is too sure of itself."""
    spread, error, cases = map(np.asarray, diagnostics.spread_error(*_flat_cases(obs, forecast), bins))
    names = "Forecast standard deviation", "Root mean square error"
    return _against_diagonal(ax, spread[cases > 0], error[cases > 0], names, label, "o")
