"""What the `downscale` commands print. The report says the same."""

from pathlib import Path

import numpy as np

from jaxpost.cli._text import show
from jaxpost.labelled.downscale import Model, Prediction

_ADVICE = {
    "in_sample": "The model was trained on these days, so their scores flatter it. See --from.",
    "new_site": "These cells had no obs in training. Their forecasts rest on the cells round them.",
    "extrapolated": "The season or the coarse fields are unlike those of training.",
    "missing_input": "These days lack a coarse field, and have no forecast.",
}


def amount(value: float, model: Model) -> str:
    return f"{value:#.3g} {model._units or ''}".strip()


def _against(crps: float, climatology: float, model: Model) -> str:
    if not climatology > 0:
        return amount(crps, model)
    skill = 1 - crps / climatology
    return f"{amount(crps, model)}, {abs(skill):.0%} {'better' if skill >= 0 else 'worse'} than climatology"


def about_the_model(model: Model) -> list[str]:
    score = _against(model.held_out["crps"], model.held_out["climatology"], model)
    return [
        f"On days left out of training, one network's CRPS is {score}. "
        f"The model averages {model.network.networks}.",
        f"The copula has a range of {model.copula.range:.0f} km, and a nugget of {model.copula.nugget:.2f}.",
    ]


def about_the_scores(result: Prediction) -> list[str]:
    """Nothing, if there are no obs."""
    summary, model = result.summary, result._job.model
    if not summary["cases"]:
        return []
    score, bias = _against(summary["crps"], summary["climatology"], model), amount(summary["bias"], model)
    lines = [f"The CRPS is {score}, over {summary['cases']:,.0f} cells and days. The bias is {bias}."]
    if np.isfinite(summary["area_coverage"]):
        lines.append(
            f"The 90% interval of the area's mean rain holds on {summary['area_coverage']:.1%} of the days, "
            f"and its CRPS is {amount(summary['area_crps'], model)}."
        )
    return lines


def about_the_statuses(result: Prediction) -> list[str]:
    return [f"{name}: {advice}" for name, advice in _ADVICE.items() if name in result.statuses]


def print_fit(model: Model, path: Path) -> None:
    saved = f"Saved {path}: rain in {model._observed.sum():,} cells, trained up to {model.until:%Y-%m-%d}."
    show("\n".join([saved, *about_the_model(model)]))


def print_prediction(result: Prediction, path: Path) -> None:
    counts = ", ".join(f"{count} ({name})" for name, count in result.statuses.items())
    show(
        "\n".join(
            [
                f"Wrote {path}. Cells and days: {counts}",
                *about_the_statuses(result),
                *about_the_scores(result),
            ]
        )
    )
