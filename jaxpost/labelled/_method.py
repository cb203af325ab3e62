"""The user's choice of distribution, transform and loss, and what it demands of the values."""

import dataclasses
import math
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np

from jaxpost._io.source import InputError, Table, listing
from jaxpost.distributions import (
    Censored,
    Distribution,
    Logistic,
    LogNormal,
    Normal,
    Squared,
    StudentT,
    Truncated,
    ZeroGamma,
)
from jaxpost.distributions._families import FAMILIES, LOSSES, Family, get_family, has_bounds
from jaxpost.emos._schemes import SCHEMES, Scheme

TRANSFORMS = ("none", "sqrt")
_BASES: dict[str, Any] = {
    "normal": Normal,
    "logistic": Logistic,
    "student": StudentT,
    "lognormal": LogNormal,
    "gamma": ZeroGamma,
}


def choose(role: str, value: Any, choices: Iterable[str]) -> None:
    choices = list(choices)
    if value not in choices:
        raise InputError(f"{role} must be one of {listing(choices)}; got {value!r}.")


def as_scheme(scheme: str | Scheme) -> Scheme:
    if isinstance(scheme, Scheme):
        return scheme
    choose("--scheme", scheme, SCHEMES)
    return SCHEMES[scheme]


@dataclasses.dataclass(frozen=True)
class Method:
    """The bounds are in the user's units."""

    family: str = "normal"
    lower: float = -math.inf
    upper: float = math.inf
    transform: str = "none"
    loss: str = "log"

    @classmethod
    def checked(
        cls, family: str, lower: float | None, upper: float | None, transform: str | None, loss: str
    ) -> "Method":
        choose("--family", family, FAMILIES)
        choose("--transform", transform or "none", TRANSFORMS)
        choose("--loss", loss, LOSSES)
        try:
            bounded = get_family(family, lower, upper)
        except (ValueError, TypeError) as error:
            raise InputError(f"--lower and --upper: {error}.") from None
        if transform == "sqrt" and has_bounds(family) and bounded.lower < 0:
            raise InputError("--lower cannot be negative with --transform sqrt.")
        return cls(family, bounded.lower, bounded.upper, transform or "none", loss)

    @property
    def fitted_family(self) -> Family:
        """The family on the transformed scale."""
        if not has_bounds(self.family):
            return get_family(self.family)
        return get_family(self.family, *self.transformed(np.array([self.lower, self.upper])))

    def transformed(self, values: np.ndarray) -> np.ndarray:
        return np.sqrt(values) if self.transform == "sqrt" else values

    def in_user_units(self, forecast: Distribution) -> Distribution:
        return Squared(forecast) if self.transform == "sqrt" else forecast

    @property
    def labels(self) -> dict[str, Any]:
        """What the output records, beside the `parameters`, for its forecasts to be rebuilt."""
        bounds = {"lower": self.lower, "upper": self.upper} if has_bounds(self.family) else {}
        return {"family": self.family, "transform": self.transform, **bounds}

    @property
    def parameters(self) -> list[str]:
        return [field.name for field in dataclasses.fields(_BASES[self.family.split("_")[-1]])]

    def rebuilt(self, parameters: Mapping[str, Any]) -> Distribution:
        """The forecast in the user's units."""
        values = np.broadcast_arrays(*(parameters[name] for name in self.parameters))
        forecast, family = _BASES[self.family.split("_")[-1]](*values), self.fitted_family
        if has_bounds(self.family):
            bounds: Any = (np.broadcast_to(end, values[0].shape) for end in (family.lower, family.upper))
            forecast = (Censored if self.family.startswith("censored") else Truncated)(forecast, *bounds)
        return self.in_user_units(forecast)

    def check_forecasts(self, table: Table, column: Hashable, values: np.ndarray) -> None:
        if self.transform == "sqrt" or self.lower == 0 or self.family in ("lognormal", "zero_gamma"):
            cause = "--transform sqrt" if self.transform == "sqrt" else f"--family {self.family}"
            problem = f"is negative, which {cause} rules out. Mend it, or declare it with --missing."
            table.refuse(column, values < 0, problem)

    def check_obs(self, table: Table, column: Hashable, obs: np.ndarray) -> None:
        self.check_forecasts(table, column, obs)
        if self.family == "lognormal":
            problem = (
                "is impossible for --family lognormal. Use a family that allows 0, such as truncated_normal."
            )
            table.refuse(column, obs == 0, problem)
        problem = f"lies outside the bounds {self.lower:g} and {self.upper:g}. See --lower and --upper."
        table.refuse(column, (obs < self.lower) | (obs > self.upper), problem)
