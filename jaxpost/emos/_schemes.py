"""Training schemes: which past rows a forecast learns from.

A row's age is the forecast's valid time minus its own. A row younger than the lead time was not
yet observed when the forecast was issued, so no scheme sees it.
"""

import dataclasses
import math
from typing import Any

import numpy as np

from jaxpost._numerics.arrays import check_choice, check_count

DAY = 24 * 60  # times are whole minutes

AgeRanges = list[tuple[np.ndarray, np.ndarray]]
"""Pairs (youngest, oldest), both included, for each lead time. They do not overlap."""


def _check_days(argument: str, value: Any) -> None:
    is_number = isinstance(value, int | float | np.integer | np.floating)
    if not is_number or isinstance(value, bool | np.timedelta64) or not 0 < value < 1e6:
        raise ValueError(f"{argument} must be a positive number of days; got {value!r}")


@dataclasses.dataclass(frozen=True)
class Scheme:
    def _ages(self, lead: np.ndarray) -> AgeRanges:
        raise NotImplementedError


@dataclasses.dataclass(frozen=True)
class _Recent(Scheme):
    days: float = 40

    def __post_init__(self) -> None:
        _check_days("days", self.days)

    def _ages(self, lead: np.ndarray) -> AgeRanges:
        return [(lead, lead + round(self.days * DAY) - 1)]


@dataclasses.dataclass(frozen=True)
class Sliding(_Recent):
    """Fit the rows with `lead ≤ age < lead + days`."""


@dataclasses.dataclass(frozen=True)
class Regularized(_Recent):
    """The rows of `Sliding`, but only `steps` BFGS iterations from the last forecast's coefficients.

    The first forecast takes `first_steps` iterations from (0, 1, 0.1, 1). So does one whose window
    has twice the rows that it had then, as in the first weeks of an archive.
    """

    steps: int = 1
    first_steps: int = 10

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("steps", self.steps)
        check_count("first_steps", self.first_steps)


@dataclasses.dataclass(frozen=True)
class Plus(_Recent):
    """The rows of `Sliding`, and those within `half_width` days of this date in earlier years.

    No row is older than `years` years.
    """

    half_width: float = 40
    years: int = 4

    def __post_init__(self) -> None:
        super().__post_init__()
        _check_days("half_width", self.half_width)
        check_count("years", self.years)

    def _ages(self, lead: np.ndarray) -> AgeRanges:
        ranges, reach = super()._ages(lead), round(self.half_width * DAY)
        anniversaries = [math.floor(365.25 * year + 0.5) * DAY for year in range(1, self.years + 1)]
        for anniversary in anniversaries:
            taken = ranges[-1][1]
            oldest = np.maximum(min(anniversary + reach, anniversaries[-1]), taken)
            ranges.append((np.maximum(anniversary - reach, taken + 1), oldest))
        return ranges


SCHEMES: dict[str, Scheme] = {"sliding": Sliding(), "regularized": Regularized(), "plus": Plus()}


def get_scheme(scheme: Scheme | str) -> Scheme:
    if isinstance(scheme, Scheme):
        return scheme
    check_choice("scheme", scheme, SCHEMES)
    return SCHEMES[scheme]
