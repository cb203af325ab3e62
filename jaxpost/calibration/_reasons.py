"""The names under which a calibrator says what each input added to the raw forecast.

They add up to the family's first parameter less the raw forecast, on that parameter's link scale.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxpost.families import Family

PREFIX = "why_"
BIAS, SEASON, ERRORS = (PREFIX + name for name in ("bias", "season", "errors"))
_TITLES = {BIAS: "usual bias", SEASON: "season", ERRORS: "recent errors"}


def reason_for(predictor: str) -> str:
    return f"{PREFIX}predictor_{predictor}" if PREFIX + predictor in _TITLES else PREFIX + predictor


def reason_titles(predictors: Sequence[str]) -> dict[str, str]:
    """By the name of each column, what it is."""
    titles = _TITLES | {reason_for(name): name for name in predictors}
    return {name: f"added by {title}" for name, title in titles.items()}


def with_bias(
    reasons: Mapping[str, Any], family: Family, parameters: Mapping[str, Any], mean: Any
) -> dict[str, Any]:
    """The usual bias is all that the other reasons leave. A parameter with a link starts from 0."""
    first = family.parameters[0]
    raw = family.regressor(mean) if first.link == "identity" else 0
    total = np.asarray(first._linked(parameters[first.name]) - raw)
    reasons = {
        name: np.where(np.isnan(total), np.nan, each) for name, each in reasons.items() if name != BIAS
    }
    return {BIAS: total - sum(reasons.values()), **reasons}
