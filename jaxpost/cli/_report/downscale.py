"""The report of `jaxpost downscale predict`."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxpost import plots
from jaxpost.cli import _downscale_printing as words
from jaxpost.cli._report.markup import Captioned, document, drawing, gallery, paragraphs
from jaxpost.distributions import Ensemble, ZeroGamma
from jaxpost.labelled.downscale import Prediction
from jaxpost.labelled.downscale._tally import Day, Tally
from jaxpost.labelled.downscale._verification import mean_of
from jaxpost.plots._canvas import date_axis, literal
from jaxpost.plots._maps import RAIN_COLOURS, rain_scale

_DAYS_SHOWN = 90
_FEWEST_CASES = 200


def _panel(height: float = 3.2) -> tuple[Figure, Axes]:
    figure = Figure((4.4, height), layout="constrained")
    return figure, figure.add_subplot()


def _units(tally: Tally) -> str:
    return tally.job.model._units or ""


def _map(tally: Tally, values: Any, label: str, **style: Any) -> Figure:
    """As pixels, also where the rows are unevenly spaced, as on a Gaussian grid."""
    job, (figure, ax) = tally.job, _panel()
    (y, x, _, _), whole = job.network.grid, np.full(job.land.shape, np.nan)
    whole[job.land] = values
    if job.model._in_degrees:
        x = np.unwrap((x + 180) % 360 - 180, period=360)
        ax.set(xlabel="°E", ylabel="°N", aspect=1 / max(np.cos(np.radians(y.mean())), 0.2))
    else:
        ax.set(xlabel="km", ylabel="km", aspect="equal")
    ax.set_facecolor("0.92")
    if min(whole.shape) > 1:
        colours: Any = ax.pcolormesh(x, y, whole, shading="nearest", rasterized=True, **style)
    else:  # a single row or column has no width
        colours = ax.scatter(np.tile(x, len(y)), np.repeat(y, len(x)), c=whole.ravel(), **style)
    figure.colorbar(colours, ax=ax, label=literal(label), shrink=0.8)
    return figure


def _rain_maps(tally: Tally, fields: dict[str, Any]) -> Iterator[Captioned]:
    """On one scale. Those with no value are left out."""
    fields = {caption: each for caption, each in fields.items() if np.isfinite(each).any()}
    scale = rain_scale(*fields.values())
    for caption, values in fields.items():
        yield caption, _map(tally, values, _units(tally), cmap=RAIN_COLOURS, norm=scale)


def _threshold(tally: Tally, day: Day) -> float:
    """The user's first, or else a round amount that is heavy rain on this day."""
    return next(iter(tally.job.products.thresholds), float(f"{np.nanmean(day.forecast.wet_mean):.1g}"))


def _one_day(tally: Tally, day: Day) -> str:
    fields = {"Observed": day.obs, "The forecast's mean": day.forecast.mean()}
    fields |= {f"Member {number}": each for number, each in enumerate(day.members, 1)}
    fields["An amount that is passed with a chance of 5%"] = day.forecast.quantile(0.95)
    limit = _threshold(tally, day)
    chance = _map(tally, 1 - day.forecast.cdf(limit), "Probability", cmap="OrRd", vmin=0, vmax=1)
    hint = (
        "Each member is one map that could happen."
        if len(day.members)
        else "Add --ensemble 50 to see members."
    )
    which = f"{day.date} has the most rain in the forecast. " * (len(tally.job.days) > 1)
    return paragraphs(f"{which}{hint} Grey cells have no value.") + gallery(
        [*_rain_maps(tally, fields), (f"The chance of more than {limit:g} {_units(tally)}", chance)]
    )


def _period(tally: Tally) -> Iterator[Captioned]:
    sums = tally.sums
    if not sums["cases"].any():
        yield from _rain_maps(tally, {"Mean forecast rain": mean_of(sums["forecast"], sums["days"])})
        return
    obs, forecast, crps = (mean_of(sums[name], sums["cases"]) for name in ("obs", "loc", "crps"))
    yield from _rain_maps(tally, {"Mean observed rain": obs, "Mean forecast rain": forecast})
    yield "CRPS: lower is better", _map(tally, crps, _units(tally), cmap="Purples", vmin=0)
    if (tally.climatology > 0).any():
        skill = 100 * (1 - crps / np.where(tally.climatology > 0, tally.climatology, np.nan))
        caption = "Skill: blue beats the cell's own climatology of these days"
        yield caption, _map(tally, skill, "%", cmap="RdBu", vmin=-70, vmax=70)


def _area(tally: Tally) -> Iterator[Captioned]:
    days, (figure, ax) = tally.job.days, _panel()
    shown = days > days[-1] - np.timedelta64(_DAYS_SHOWN, "D")
    dates = np.arange(days[shown][0], days[-1] + 1)
    series = np.full((4, len(dates)), np.nan)  # so that no line crosses a gap
    series[:, np.isin(dates, days)] = np.stack([*tally.area_interval, tally.area_mean, tally.area_obs])[
        :, shown
    ]
    low, high, mean, obs = series
    if np.isfinite(low).any():
        ax.fill_between(dates, low, high, alpha=0.3, linewidth=0, label="90% interval")
    ax.plot(dates, mean, ".-", markersize=2, linewidth=1, label="Forecast")
    if np.isfinite(obs).any():
        ax.plot(dates, obs, "o", color="0.15", markersize=2.5, label="Observed")
    ax.set(ylabel=literal(_units(tally)), ylim=(0, None))
    date_axis(ax)
    figure.legend(loc="outside upper center", ncols=3, frameon=False, fontsize="small")
    yield f"The area's mean rain, from {dates[0]} to {dates[-1]}", figure
    if np.isfinite(low).any() and (known := np.isfinite(tally.area_obs)).sum() >= _DAYS_SHOWN:
        figure, ax = _panel()
        plots.pit_histogram(tally.area_obs[known], Ensemble(tally.area_members[known]), ax=ax)
        yield "The area's observed mean among the members': flat is right", figure


def _calibration(obs: np.ndarray, forecast: ZeroGamma) -> Iterator[Captioned]:
    figure, ax = _panel()
    plots.pit_histogram(obs, forecast, ax=ax)
    yield "Where the obs fell in the forecasts: flat is right", figure
    if (obs > 0).any():
        (figure, ax), heavy = _panel(), float(f"{np.quantile(obs[obs > 0], 0.85):.1g}")
        for limit in (0, heavy):
            plots.reliability(obs > limit, 1 - forecast.cdf(limit), label=f"above {limit:g}", ax=ax)
        yield "Chances against how often it happened: the diagonal is right", figure
        figure, ax = _panel()
        plots.exceedance_curve(obs, forecast, np.linspace(0, np.quantile(obs[obs > 0], 0.9995), 20), ax=ax)
        yield "How often each amount was passed", figure


def page(result: Prediction, subject: str) -> str:
    tally, job, sections = result._tally, result._job, {}
    scores, (obs, forecast) = words.about_the_scores(result), tally.sample
    with drawing(), jax.enable_x64(False):
        if tally.wettest is not None:
            sections["The wettest day" if len(job.days) > 1 else "The day"] = _one_day(tally, tally.wettest)
        if tally.wettest is not None and len(job.days) > 1:
            sections["The whole period"] = gallery(_period(tally))
            sections["The whole area"] = gallery(_area(tally))
        if len(obs) >= _FEWEST_CASES:
            sections["Can the chances be trusted?"] = gallery(_calibration(obs, forecast))
    model = job.model
    fields = ", ".join(model._predictors.labels)
    inputs = f"It forecasts from {fields}, and was trained up to {model.until:%Y-%m-%d}."
    sections["The model"] = paragraphs(inputs, *words.about_the_model(model))
    skill = 1 - result.summary["crps"] / (result.summary["climatology"] or np.nan)
    headline = f"Rain in {job.land.sum():,} cells" + ("" if scores else ", with no obs to score it")
    if np.isfinite(skill):
        headline = (
            f"The forecasts are {abs(skill):.0%} {'better' if skill >= 0 else 'worse'} than climatology"
        )
    meaning = ["The CRPS is the typical error of a forecast distribution. Lower is better."] * bool(scores)
    verdict = headline, [*scores, *meaning, *words.about_the_statuses(result)]
    about = f"{job.land.sum():,} cells, from {job.days[0]} to {job.days[-1]}."
    return document(f"Downscaled rain: {subject}", about, verdict, sections)
