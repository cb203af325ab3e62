"""The user's choice of family, transform and loss, and what it demands of the values."""

import dataclasses
import math
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import jax
import numpy as np

from jaxpost._io.bounds import Bounds
from jaxpost._io.source import InputError, Rows, listing
from jaxpost._runtime.records import saved_as
from jaxpost.distributions import Censored, Distribution, Ensemble, Squared
from jaxpost.families._base import Family
from jaxpost.families._losses import check_loss, threshold_of, weighted_above
from jaxpost.families._registry import family_class, family_names, get_family

TRANSFORMS = ("none", "sqrt")
NO_FAMILY = "none"
"""What the output records for a calibrator whose forecasts are of no family."""


def choose(role: str, value: Any, choices: Iterable[str]) -> None:
    choices = list(choices)
    if value not in choices:
        raise InputError(f"{role} must be one of {listing(choices, 20)}; got {value!r}.")


@saved_as("method")
@dataclasses.dataclass(frozen=True)
class Method:
    """The bounds, and any threshold of the loss, are in the user's units."""

    family: str = "normal"
    lower: float = -math.inf
    upper: float = math.inf
    transform: str = "none"
    loss: str = "log"

    def __post_init__(self) -> None:
        # Kept as a class too, as another process may not have a user's family registered.
        self.__dict__["_kind"] = None if self.family == NO_FAMILY else family_class(self.family)

    @classmethod
    def checked(
        cls, family: Any, lower: float | None, upper: float | None, transform: str | None, loss: str
    ) -> "Method":
        if not isinstance(family, type | Family):
            choose("--family", family, family_names())
        choose("--transform", transform or "none", TRANSFORMS)
        try:
            check_loss("--loss", loss)
        except ValueError as error:
            raise InputError(f"{error}.") from None
        get_family(family)
        try:
            bounded = get_family(family, lower, upper)
        except (ValueError, TypeError) as error:
            raise InputError(f"--lower and --upper: {error}.") from None
        if transform == "sqrt" and bounded.bounding is not None and bounded.lower < 0:
            raise InputError("--lower cannot be negative with --transform sqrt.")
        return cls(bounded.name, bounded.lower, bounded.upper, transform or "none", loss)

    def of_calibrator(self, family: Family | None) -> "Method":
        """For a calibrator that fits this family to the transformed values, or none."""
        if family is None:
            return Method(NO_FAMILY, transform=self.transform)
        if family == self.fitted_family:
            return self
        is_squared = self.transform == "sqrt" and family.bounding is not None
        lower, upper = (max(end, 0) ** 2 if is_squared else end for end in (family.lower, family.upper))
        return Method(family.name, lower, upper, self.transform, self.loss)

    @property
    def has_family(self) -> bool:
        return self.family != NO_FAMILY

    @property
    def has_bounds(self) -> bool:
        return self.has_family and self.__dict__["_kind"].bounding is not None

    @property
    def is_censored(self) -> bool:
        return self.has_family and self.__dict__["_kind"].bounding is Censored

    def censored(self, values: np.ndarray) -> Any:
        """Under a censored family, a value beyond a bound counts at that bound."""
        if self.is_censored and ((values < self.lower).any() or (values > self.upper).any()):
            return np.clip(values, self.lower, self.upper)
        return values

    @property
    def fitted_family(self) -> Family:
        """The family on the transformed scale."""
        bounds = self.transformed(np.array([self.lower, self.upper])).tolist() if self.has_bounds else ()
        return self.__dict__["_kind"](*bounds)

    @property
    def fitted_loss(self) -> str:
        """The loss on the transformed scale."""
        threshold = threshold_of(self.loss)
        if threshold is None or self.transform == "none":
            return self.loss
        return weighted_above(math.sqrt(max(threshold, 0)))

    def transformed(self, values: np.ndarray) -> np.ndarray:
        return np.sqrt(values) if self.transform == "sqrt" else values

    def in_user_units(self, forecast: Any) -> Distribution:
        if self.transform == "none":
            return forecast
        if not isinstance(forecast, Ensemble):
            return Squared(forecast)
        members: Any = np.maximum(forecast.members, 0) ** 2
        return Ensemble(members)

    @property
    def labels(self) -> dict[str, Any]:
        """What the output records, beside the `parameters`, for its forecasts to be rebuilt."""
        bounds = {"lower": self.lower, "upper": self.upper} if self.has_bounds else {}
        return {"family": self.family, "transform": self.transform, **bounds}

    @property
    def parameters(self) -> list[str]:
        return list(self.fitted_family._names) if self.has_family else []

    def is_in_user_units(self, column: str) -> bool:
        """Whether this column of parameters, `loc` or `scale` has the units of the obs."""
        if self.transform != "none":
            return False
        if column not in self.parameters:
            return column in ("loc", "scale")  # the mean and the standard deviation
        return self.fitted_family._has_units(column)

    def rebuilt(self, parameters: Mapping[str, Any]) -> Distribution:
        """The forecast in the user's units."""
        values = np.broadcast_arrays(*(parameters[name] for name in self.parameters))
        forecast = self.fitted_family._of_values(dict(zip(self.parameters, values, strict=True)))
        return self.in_user_units(jax.tree.map(lambda leaf: np.broadcast_to(leaf, values[0].shape), forecast))

    def check_obs(self, table: Rows, column: Hashable, obs: np.ndarray) -> np.ndarray:
        """For obs that come without their forecasts. They come back within the bounds, or are refused."""
        bounds = Bounds(table, self)
        obs = bounds.obs(column, obs)
        bounds.give_notes()
        return obs
