"""The names that people give to quantiles, to probabilities of thresholds, and to a family's parameters."""

import re
from collections.abc import Hashable, Sequence
from typing import NamedTuple

from jaxpost._io.source import fold

_NUMBER = r"(-?\d+(?:\.\d+)?(?:e[-+]?\d+)?)"
_QUANTILE = re.compile(
    r"(?:.*_)?(?:q|quant|quantile|pct|perc|percentile)[_ =]?(\d+(?:\.\d+)?)"
    r"|(\d+(?:\.\d+)?) ?%|x(\d+(?:\.\d+)?)\."  # as R names them, and as it reads those names back
)
_SIDES = {
    # The `is_above` and `ties_are_above` of an `Event`.
    "above|gt|over|exceeds?|exceeding|exceedance|greater_than|>|": (True, False),
    "below|under|cdf|le|less_than_or_equal_to|<=": (False, False),
    "ge|at_least|greater_than_or_equal_to|>=": (True, True),
    "lt|less|less_than|<": (False, True),
}
_PROBABILITY = re.compile(rf"(?:.*_)?(?:probability|prob|pr|p)[_ (]*([a-z_]*?|[<>]=?)[_ ]*{_NUMBER}\)?")

QUANTILE_ID = re.compile(r"quantiles?(_level)?")
THRESHOLD_ID = re.compile(r"thresholds?")
CHANCE = re.compile(r"p|prob|probability(_.*)?|chance")
PARAMETERS = {"loc": re.compile(r"loc|location|mu"), "scale": re.compile(r"scale|sigma")}
CRCH_FAMILIES = {"gaussian": "normal", "logistic": "logistic", "student": "student"}


class Event(NamedTuple):
    """What a column holds the probability of."""

    threshold: float
    is_above: bool = True
    ties_are_above: bool = False

    @classmethod
    def of(cls, threshold: float, side: str) -> "Event | None":
        found = (meaning for form, meaning in _SIDES.items() if re.fullmatch(form, side))
        return next((cls(threshold, *meaning) for meaning in found), None)


def numbers_in(names: Sequence[Hashable]) -> list[list[str]]:
    """Those in each name, with 0p5 as 0.5. One that all of several names share, as in t2m, is left out."""
    found = [
        re.findall(r"(?<![\d.])" + _NUMBER, re.sub(r"(?<=\d)p(?=\d)", ".", fold(name))) for name in names
    ]
    shared = set.intersection(*map(set, found)) if len(names) > 1 else set()
    return [[number for number in each if number not in shared] or each for each in found]


def event_in(name: Hashable, threshold: float) -> Event:
    """By any word in the name that says which side it is of. Above, if none does."""
    words = re.findall(r"[a-z]+|[<>]=?", fold(name))
    return next(filter(None, (Event.of(threshold, word) for word in words)), Event(threshold))


def as_levels(numbers: Sequence[str]) -> list[float]:
    """From fractions, from per cents, or from the digits after a point, as in q025 and q975."""
    values = list(map(float, numbers))
    if max(values) <= 1 and any("." in each for each in numbers):
        return values
    if max(values) > 100:
        return [float(f"0.{each}") if each.isdigit() else -1 for each in numbers]
    return [round(each / 100, 12) for each in values]


def quantile_columns(names: Sequence[Hashable]) -> dict[Hashable, float]:
    """Two or more, with their levels. p10, p50 and p90 count if they lie evenly about the median."""
    matches = {name: _QUANTILE.fullmatch(fold(name)) for name in names}
    numbers = {name: match[match.lastindex or 0] for name, match in matches.items() if match}
    if len(numbers) < 2:
        numbers = {name: fold(name)[1:] for name in names if re.fullmatch(r"p\d\d?", fold(name))}
        if {100 - int(each) for each in numbers.values()} != set(map(int, numbers.values())):
            return {}
    return dict(zip(numbers, as_levels(list(numbers.values())), strict=True)) if len(numbers) > 1 else {}


def named_event(name: Hashable) -> Event | None:
    """A mere p1 may be a member, and p_500 a pressure."""
    match = _PROBABILITY.fullmatch(fold(name))
    if match is None or (not match[1] and "prob" not in fold(name)):
        return None
    return Event.of(float(match[2]), match[1])
