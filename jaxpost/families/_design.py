"""The design matrix of station calibration: each parameter's named columns, and so each coefficient."""

import dataclasses
import functools
from typing import NamedTuple

from jax import Array

from jaxpost.families._base import Family


class Coefficient(NamedTuple):
    name: str
    parameter: int
    column: int | None
    """Its position among the `inputs` of the design, or None for an intercept."""
    meaning: str


@dataclasses.dataclass(frozen=True)
class Design:
    """The inputs are the family's regressor of the mean, the spread if there is one, and the predictors.

    The coefficients begin with the `textbook` ones: each parameter's intercept, and its slope on the
    moment that it follows. With predictors, each parameter that is not a constant then has one for
    every other input.
    """

    family: Family
    has_spread: bool = True
    predictors: tuple[str, ...] = ()

    @property
    def inputs(self) -> tuple[str, ...]:
        return ("mean", *["spread"] * self.has_spread, *self.predictors)

    @property
    def varying(self) -> int:
        """How many parameters are not constants. They come first."""
        return self.family._centres + (self.family._scale is not None)

    @property
    def own_inputs(self) -> tuple[int, ...]:
        """For each parameter that has a textbook slope, the input that it follows. They come first."""
        return (0,) * self.family._centres + (1,) * (self.has_spread and self.family._scale is not None)

    def moments(self, mean: Array, spread: Array | None) -> tuple[Array, ...]:
        """The inputs that come before the predictors."""
        return (self.family.regressor(mean), *(() if spread is None else (spread,)))

    def regressors(self, mean: Array, spread: Array | None) -> tuple[Array, ...]:
        """The values of the `own_inputs`."""
        moments = self.moments(mean, spread)
        return tuple(moments[column] for column in self.own_inputs)

    def _subject(self, k: int) -> str:
        parameter = self.family.parameters[k]
        if parameter.link == "identity":
            return "location" if parameter.name == "loc" else parameter.name
        return f"{parameter.link} {parameter.name}"

    @functools.cached_property
    def textbook(self) -> tuple[Coefficient, ...]:
        found = []
        for k, parameter in enumerate(self.family.parameters):
            if k >= self.varying:
                name = (
                    f"{parameter.name}0"
                    if parameter.link == "identity"
                    else f"{parameter.link}_{parameter.name}"
                )
                found.append(Coefficient(name, k, None, ""))
                continue
            found.append(Coefficient(f"{parameter.symbol}0", k, None, f"{self._subject(k)} intercept"))
            if k < len(self.own_inputs):
                found.append(
                    Coefficient(f"{parameter.symbol}1", k, self.own_inputs[k], f"{self._subject(k)} slope")
                )
        return tuple(found)

    @functools.cached_property
    def coefficients(self) -> tuple[Coefficient, ...]:
        found, moments = list(self.textbook), 1 + self.has_spread
        for k, parameter in enumerate(self.family.parameters[: self.varying] if self.predictors else ()):
            for column, name in enumerate(self.inputs):
                if (column,) != self.own_inputs[k : k + 1]:
                    ending, source = ("2", f"the {name}") if column < moments else (f"_{name}", name)
                    meaning = f"{self._subject(k)} slope on {source}"
                    found.append(Coefficient(f"{parameter.symbol}{ending}", k, column, meaning))
        return tuple(found)

    def further(self, k: int) -> list[tuple[int, int | None]]:
        """The position and the column of each of a parameter's coefficients beyond the textbook ones."""
        numbered = list(enumerate(self.coefficients))[len(self.textbook) :]
        return [(position, each.column) for position, each in numbered if each.parameter == k]

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(coefficient.name for coefficient in self.coefficients)

    @property
    def titles(self) -> dict[str, str]:
        """For a figure, by each coefficient's name."""
        return {name: f"{name}: {meaning}" if meaning else name for name, _, _, meaning in self.coefficients}
