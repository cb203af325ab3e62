"""The report's findings, in plain words."""

import numpy as np
import pandas as pd

from jaxpost._io.method import Method
from jaxpost.calibration._reasons import BIAS, explained, source_of, starts_from_raw
from jaxpost.cli._printing import left_out_notes
from jaxpost.labelled import Verification
from jaxpost.labelled._schemes import RAW
from jaxpost.labelled._tally import Gain

REASONS = {
    "too_few_rows": "Too few past rows to train on, as at the start of an archive or after a long gap.",
    "invalid_input": "A training value is impossible for this kind of distribution.",
    "missing_input": "The raw forecast is missing, or has fewer than two members.",
    "before_start": "The row lies before the start, and only trains later ones.",
    "unknown_group": "The model has no fit for this lead or station.",
    "masked": "The grid cell has no forecasts or no obs, as at sea.",
    "constant_predictor": "The raw mean or spread did not vary in training, so its slope was held fixed.",
    "not_converged": "The fit stopped short of its optimum.",
    "degenerate": "The fit has no optimum, so least squares or the raw forecast stands in.",
    "exact_fit": "The training obs follow the forecasts exactly, so the raw forecast may stand in.",
    "constant_obs": "All training obs were equal, as in a dry spell, so the raw forecast may stand in.",
    "extrapolated": "Training held too little like this, so the raw forecast or a trusted value stands in.",
    "new_site": "No obs of this place was known, so the forecast rests on its position and its neighbours.",
    "not_joined": "Too few past runs were known to join the members, so their order is one of chance.",
    "stale": "The model was out of date.",
    "in_sample": "The model had seen later obs, so these score better than new forecasts will.",
}


def extent(cases: int, times: pd.Index) -> str:
    period = f", from {times.min():%Y-%m-%d} to {times.max():%Y-%m-%d}" if len(times) else ""
    return f"{cases:,} cases{period}."


def _significance(gain: Gain) -> str:
    if np.isnan(gain.lower):
        return "There are too few times to say whether that is significant."
    interval = f"its 95% interval is {gain.lower:.1%} to {gain.upper:.1%}"
    if gain.lower > 0 or gain.upper < 0:
        return f"That {'gain' if gain.lower > 0 else 'loss'} is significant: {interval}."
    return f"That is not significant, and could be chance: {interval}."


def _against(rival: str, gain: Gain) -> str:
    if np.isnan(gain.skill):
        return f"It cannot be better than {rival}, which has no error."
    change = f"{abs(gain.skill):.1%} {'lower' if gain.skill >= 0 else 'higher'}"
    return f"Its error is {change} than that of {rival}. {_significance(gain)}"


def verdict(result: Verification) -> tuple[str, list[str]]:
    """A headline, and the sentences that support it."""
    crps, tally = result.summary["crps"].drop(result._tally.left_out), result._tally
    if not result.summary["cases"].max() or crps.isna().all():
        return "Nothing could be scored.", ["No row has both an obs and a forecast from every scheme."]
    ranked = [str(name) for name in crps.drop(RAW, errors="ignore").sort_values(kind="stable").index]
    if not ranked:
        advice = (
            "There is no other forecast to compare it with. jaxpost hindcast shows what calibration gains."
        )
        return f"The raw forecast has a CRPS of {crps[RAW]:.4g}.", [advice]
    best, sentences = ranked[0], []
    headline = f"The {best} scheme {'won' if len(crps) > 1 else f'has a CRPS of {crps[best]:.4g}'}."
    if RAW in crps:
        sentences.append(_against("the raw forecast", tally.gains(RAW)[best]))
        if crps[RAW] <= crps[best]:
            headline = f"The raw forecast won. The best scheme is {best}."
    else:
        sentences.append(
            "The file has no score of the raw forecast for these obs, so there is no skill to show."
        )
    if len(ranked) > 1:
        sentences.append(_against(f"the next best, {ranked[1]}", tally.gains(ranked[1])[best]))
    return headline, [*sentences, *left_out_notes(result)]


def size(value: float, largest: float) -> str:
    """With the decimals that give the largest three digits."""
    return f"{value:.{np.clip(2 - int(np.floor(np.log10(largest))), 0, 12)}f}"


def what_matters(scheme: str, sizes: pd.Series, method: Method) -> list[str]:
    """`sizes` are those of the scheme's reasons, with the largest first."""
    family, inputs = method.fitted_family, sizes.drop(BIAS, errors="ignore")
    named = [f"{source_of(str(name))} ({size(each, sizes.max())})" for name, each in inputs[:3].items()]
    finding = f"The {scheme} scheme corrects the usual bias, and no other input adds to its forecasts."
    if named:
        rest = f", then {' and '.join(named[1:])}" * (len(named) > 1)
        finding = (
            f"Beside the usual bias, what moves the {scheme} scheme's forecasts most is {named[0]}{rest}."
        )
    scale = ", on the scale of square roots" * (method.transform == "sqrt")
    if method.family == "lognormal":
        scale = ", on the scale of logarithms"
    elif method.is_in_user_units(method.parameters[0]):
        scale = ", in the units of the obs"
    meaning = (
        f"Each number is the mean size of what an input added to the forecast's {explained(family)} or took "
        f"from it{scale}. A predictor counts by how far it lies from its usual value, and predictors that "
        "say the same share the credit."
    )
    if not starts_from_raw(family):
        meaning += " The usual bias includes the raw forecast itself."
    return [finding, meaning]


def coverage(result: Verification, level: float) -> str:
    rates = result.summary["coverage"].dropna()
    held = ", ".join(f"{rate:.1%} for {name}" for name, rate in rates.items())
    return f"The {100 * level:g}% interval held the obs in these shares of the cases: {held}." if held else ""
