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
    days: float = 40

    def __post_init__(self) -> None:
        _check_days("days", self.days)

    def _ages(self, lead: np.ndarray) -> AgeRanges:
        return [(lead, lead + round(self.days * DAY) - 1)]


@dataclasses.dataclass(frozen=True)
class Sliding(Scheme):
    """Fit the rows with `lead ≤ age < lead + days`."""


@dataclasses.dataclass(frozen=True)
class Regularized(Scheme):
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
class Plus(Scheme):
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


@dataclasses.dataclass(frozen=True)
class Seasonal(Scheme):
    days: float = 1461
    refit_days: float = 365
    size: int = 10

    def __post_init__(self) -> None:
        super().__post_init__()
        _check_days("refit_days", self.refit_days)
        check_count("size", self.size, minimum=4)


@dataclasses.dataclass(frozen=True)
class Smooth(Seasonal):
    """Every coefficient is a cyclic spline of the day of the year, with `size` basis functions.

    It trains on the `days` before an issue time, chooses its own smoothing, and refits every
    `refit_days` from the start of the hindcast. A young archive also refits as it grows.
    """


@dataclasses.dataclass(frozen=True)
class Adaptive(Seasonal):
    """Seasonal coefficients as in `Smooth`, which also follow the latest verified errors.

    A row's weight halves every `half_life` days of age. Running means of the errors, with the
    `error_half_lives`, are further predictors of the location, and that of the squared
    standardised errors, with `scale_half_life`, is one of the scale. So is the change since the last
    verified forecast, for the location. Fixed priors take the place of choosing the smoothing.
    """

    days: float = 2192
    refit_days: float = 10
    size: int = 8
    half_life: float = 1461
    error_half_lives: tuple[float, ...] = (0.3, 4, 25)
    scale_half_life: float = 15

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "error_half_lives", tuple(np.atleast_1d(self.error_half_lives).tolist()))
        _check_days("half_life", self.half_life)
        _check_days("scale_half_life", self.scale_half_life)
        for half_life in self.error_half_lives:
            _check_days("error_half_lives", half_life)


def scheme_name(scheme: Scheme) -> str:
    return type(scheme).__name__.lower()


SCHEMES: dict[str, Scheme] = {
    scheme_name(scheme): scheme for scheme in (Sliding(), Regularized(), Plus(), Smooth(), Adaptive())
}


def get_scheme(scheme: Scheme | str) -> Scheme:
    if isinstance(scheme, Scheme):
        return scheme
    check_choice("scheme", scheme, SCHEMES)
    return SCHEMES[scheme]
