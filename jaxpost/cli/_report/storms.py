"""The report of `jaxpost storms predict`: what to expect, where, and how it turned out if that is known."""

from collections.abc import Iterator
from html import escape
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.colors import BoundaryNorm
from matplotlib.figure import Figure

from jaxpost import plots
from jaxpost.cli._report.markup import Captioned, document, drawing, gallery, html_table, paragraphs
from jaxpost.cli._storm_summaries import amount, status_notes, table_rows
from jaxpost.labelled.storms import Prediction
from jaxpost.plots._canvas import GUIDE, literal
from jaxpost.plots._maps import RAIN_COLOURS, rain_scale

_MOST_MAPPED, _MOST_BASINS_DRAWN, _MOST_ROWS = 6, 20, 500
_CHANCES = (0, 1, 2, 5, 10, 20, 35, 50, 75, 100)  # %


def _axes(height: float = 3.0) -> Any:
    return Figure((3.6, height), layout="constrained").add_subplot()


def _in_units(result: Prediction, value: str) -> str:
    return f"{value} {result._units}".strip()


def _event(result: Prediction) -> str:
    return f"rain above {_in_units(result, f'{result._threshold:g}')}"


def _table(table: pd.DataFrame) -> str:
    rest = f"These are the first {_MOST_ROWS} of {len(table):,} rows." * (len(table) > _MOST_ROWS)
    return html_table(table_rows(table.iloc[:_MOST_ROWS]), table.index.nlevels) + paragraphs(rest)


def _maps(result: Prediction, name: str) -> Iterator[Captioned]:
    new, (rows, bound, chance) = result._new, result._outlooks[name]
    fields = {"The raw forecast": new.forecast[rows], "The 95% upper bound": bound}
    if members := [each for each in result._results if each.startswith("member_")]:
        fields["One simulated field"] = result._results[members[0]][rows]
    if not np.isnan(new.obs[rows]).all():
        fields["Observed"] = new.obs[rows]

    def drawn(values: np.ndarray, **style: Any) -> Figure:
        # With fixed margins, a figure is drawn once and not twice.
        ax = Figure((4.0, 3.0)).add_subplot()
        ax.figure.subplots_adjust(0.17, 0.15, 0.96, 0.99)
        ax.locator_params(nbins=4)
        plots.field_map(values, new.coords[rows], ax=ax, **style)
        if new.distance == "lonlat":
            ax.set(
                xlabel="Longitude", ylabel="Latitude", aspect=1 / np.cos(np.radians(np.mean(ax.get_ylim())))
            )
        else:
            ax.set(xlabel="km", ylabel="km")
        return ax.figure  # type: ignore[return-value]

    scale = rain_scale(*fields.values())
    # Round numbers, spread evenly along the square-root scale.
    ticks = sorted({float(f"{scale.inverse(share):.1g}") for share in (0, 0.12, 0.3, 0.55, 0.8)})
    for caption, values in fields.items():
        figure = drawn(values, label=result._units or "Rain", cmap=RAIN_COLOURS, norm=scale)
        figure.axes[-1].set_yticks(ticks, [f"{tick:g}" for tick in ticks])
        yield caption, figure
    if np.isfinite(result._threshold):
        steps = BoundaryNorm(_CHANCES, 256)
        yield f"The chance of {_event(result)}", drawn(100 * chance, label="%", cmap="OrRd", norm=steps)


def _storm_maps(result: Prediction) -> str:
    wettest = result.summary["highest_q95"].dropna().sort_values(ascending=False).index
    rest = f"These are the {_MOST_MAPPED} storms with the highest bounds, of {len(wettest)}."
    return paragraphs(
        "At each pixel, the rain stays below the 95% upper bound 19 times in 20. It is no picture of one "
        "storm: some pixels will pass it, and most will stay far below.",
        rest * (len(wettest) > _MOST_MAPPED),
    ) + "".join(
        f"<h3>{escape(name)}</h3>" * (len(result.summary) > 1)
        + gallery(_maps(result, name), "small" * (len(wettest) > 1))
        for name in wettest[:_MOST_MAPPED]
    )


def _basin_figure(result: Prediction) -> Iterator[Captioned]:
    levels = result._products.levels
    if len(levels) < 2:
        return
    low, high = min(levels, key=levels.__getitem__), max(levels, key=levels.__getitem__)
    shown = result.basins.nlargest(_MOST_BASINS_DRAWN, high)[::-1]
    ax, y = _axes(1.5 + 0.2 * len(shown)), np.arange(len(shown))
    ax.figure.set_figwidth(4.6)
    span = f"{100 * levels[low]:g}% to {100 * levels[high]:g}%"
    ax.hlines(y, shown[low], shown[high], color="#9ecae1", linewidth=6, label=span)
    ax.plot(shown["mean"], y, "|", color="#08519c", markersize=9, markeredgewidth=2, label="Expected")
    ax.plot(shown["forecast"], y, "x", color="0.4", label="Raw forecast", clip_on=False)
    if shown["obs"].notna().any():
        ax.plot(shown["obs"], y, "o", color="#d94801", markersize=4, label="Observed", clip_on=False)
    names = [basin if len(result.summary) == 1 else f"{storm}: {basin}" for storm, basin in shown.index]
    ax.set_yticks(y, [literal(name[:30]) for name in names], fontsize="small")
    ax.set(xlabel=literal("Mean rain" + f" ({result._units})" * bool(result._units)), xlim=(0, None))
    ax.set_ylim(-0.6, len(shown) - 0.4)
    ax.figure.legend(loc="outside upper center", ncols=2, fontsize="small", frameon=False)
    yield "The basins at most risk" if len(shown) < len(result.basins) else "The basins", ax.figure


def _basins(result: Prediction) -> str:
    about = "Each figure is of the mean rain over a basin's pixels. It comes from whole simulated fields."
    return paragraphs(about) + gallery(_basin_figure(result)) + _table(result.basins)


def _scored(result: Prediction) -> pd.DataFrame:
    """The pixels that have an obs and a forecast."""
    if "crps" not in result._results:
        return pd.DataFrame()
    rows, bound, chance = map(np.concatenate, zip(*result._outlooks.values(), strict=True))
    found = {name: result._results[name][rows] for name in ("mean", "crps", "raw_crps")}
    return pd.DataFrame({**found, "obs": result._new.obs[rows], "bound": bound, "chance": chance}).dropna(
        subset="crps"
    )


def _verification(result: Prediction, scored: pd.DataFrame) -> str:
    obs, raw, rows = scored["obs"], scored["raw_crps"].mean(), [["", "this forecast", "beside"]]
    rows += [
        [
            "CRPS",
            amount(scored["crps"].mean()),
            f"{amount(raw)} for the raw forecast, and {amount(obs.mean())} for no rain",
        ],
        ["Mean rain", amount(scored["mean"].mean()), f"{amount(obs.mean())} observed"],
        [
            "The 95% bound holds",
            f"{(obs <= scored['bound']).mean():.1%}",
            "95%, or more where it is surely dry",
        ],
    ]
    figures = []
    if (happened := obs > result._threshold).any():
        brier, rate = ((scored["chance"] - happened) ** 2).mean(), happened.mean()
        rows.append(
            [
                f"Brier score for {_event(result)}",
                amount(brier),
                f"{amount(rate * (1 - rate))} for its frequency here",
            ]
        )
        groups = scored.assign(happened=happened).groupby(
            pd.cut(100 * scored["chance"], _CHANCES), observed=True
        )
        points, ax = 100 * groups[["chance", "happened"]].mean()[groups.size() >= 20], _axes()
        ax.axline((0, 0), slope=1, **GUIDE)
        ax.plot(points["chance"], points["happened"], "o-")
        ax.set(xlabel="Forecast chance (%)", ylabel="How often it happened (%)")
        figures.append((f"Reliability for {_event(result)}", ax.figure))
    about = f"Over the {len(scored):,} pixels that have an obs. Lower scores are better."
    return paragraphs(about) + html_table(rows, 3, "prose") + gallery(figures, "small")


def _verdict(result: Prediction) -> tuple[str, list[str]]:
    highest = result.summary["highest_q95"].dropna()
    if highest.empty:
        return "No pixel has a forecast", status_notes(result)
    where = f", in {highest.idxmax()}" * (len(result.summary) > 1)
    chance = np.fmax.reduce(np.concatenate([outlook.chance for outlook in result._outlooks.values()]))
    sentences = [f"At any one pixel, the chance of {_event(result)} is at most {chance:.1%}."] * bool(
        np.isfinite(chance)
    )
    return (
        f"The 95% upper bound reaches {_in_units(result, amount(highest.max()))}{where}",
        sentences + status_notes(result),
    )


def page(result: Prediction, subject: str) -> str:
    model, scored = result._model, _scored(result)
    units = f"Rain is in {result._units or 'the units of the input'}."
    with drawing():
        sections = {"Maps": _storm_maps(result)}
        if len(result.basins):
            sections["Basins"] = _basins(result)
        sections["Each storm"] = paragraphs("Rain is the mean over a storm's pixels.") + _table(
            result.summary
        )
        if len(scored):
            sections["How it turned out"] = _verification(result, scored)
    about = f"From the {model.name} model, fitted on {len(model.storms)} storms. {units}"
    return document(f"Storm rain: {subject}", about, _verdict(result), sections)
