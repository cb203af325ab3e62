"""What a forecast's form is, and what the user may say of it."""

from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

from jaxpost._io.forms.names import Event
from jaxpost._io.method import Method


class FormOptions(NamedTuple):
    """What the user says of a forecast's form."""

    quantile_columns: Any = None
    probability_columns: Any = None
    parameter_columns: Any = None
    family: Any = None
    lower: Any = None
    upper: Any = None
    transform: str | None = None

    @property
    def names_columns(self) -> bool:
        return any(each is not None for each in self[:3])

    @property
    def names_family(self) -> bool:
        return any(each is not None for each in self[3:])


class Form(NamedTuple):
    kind: str = "raw"
    """raw (members, a mean and sd, or one value), written, parameters, quantiles or probabilities."""
    levels: tuple[float, ...] = ()
    """Those of quantiles, in the order of the forecast's values."""
    events: tuple[Event, ...] = ()
    """Likewise, those of probabilities."""
    beside: Mapping[Hashable, Event] = {}
    """Columns of probabilities beside a forecast of another kind."""
    in_per_cent: bool = False
    units: str | None = None
    """Those of the thresholds of `events`, if they are known."""
    method: Method | None = None
    parameters: tuple[Hashable, ...] = ()
    """A column for each parameter of the method's family."""
