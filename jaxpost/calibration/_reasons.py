"""The names under which a calibrator says what each input added to the raw forecast.

They add up to the family's first parameter less the raw forecast, on that parameter's link scale.
"""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from jaxpost.families import Family

PREFIX = "why_"
BIAS, SEASON, ERRORS = (PREFIX + name for name in ("bias", "season", "errors"))
_TITLES = {BIAS: "usual bias", SEASON: "season", ERRORS: "recent errors"}


def reason_for(predictor: str) -> str:
    return f"{PREFIX}predictor_{predictor}" if PREFIX + predictor in _TITLES else PREFIX + predictor


def is_reason(name: Hashable) -> bool:
    return isinstance(name, str) and name.startswith(PREFIX)


def source_of(reason: str) -> str:
    """The input that a reason stands for, in words."""
    for name in _TITLES:
        if reason == reason_for(predictor := name.removeprefix(PREFIX)):
            return f"the predictor {predictor}"
    return _TITLES.get(reason, reason.removeprefix(PREFIX))


def reason_titles(predictors: Sequence[str]) -> dict[str, str]:
    """By the name of each column, what it is."""
    return {name: f"added by {source_of(name)}" for name in [*_TITLES, *map(reason_for, predictors)]}


def explained(family: Family) -> str:
    """What the reasons add to, in words."""
    first = family.parameters[0]
    name = "location" if first.name == "loc" else first.name
    return name if first.link == "identity" else f"{first.link} of {name}"


def starts_from_raw(family: Family) -> bool:
    """If not, the first parameter has a link, and the usual bias holds the raw forecast's own part too."""
    return family.parameters[0].link == "identity"


def with_bias(
    reasons: Mapping[str, Any], family: Family, parameters: Mapping[str, Any], mean: Any
) -> dict[str, Any]:
    """The usual bias is all that the other reasons leave."""
    first = family.parameters[0]
    raw = family.regressor(mean) if starts_from_raw(family) else 0
    total = np.asarray(first._linked(parameters[first.name]) - raw)
    reasons = {
        name: np.where(np.isnan(total), np.nan, each) for name, each in reasons.items() if name != BIAS
    }
    return {BIAS: total - sum(reasons.values()), **reasons}
