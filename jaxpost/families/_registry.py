"""Families by name."""

import math
import re
from typing import Any, TypeVar

from jaxpost._runtime.registry import Registry
from jaxpost.families._base import Family
from jaxpost.families._parameter import Parameter

_Kind = TypeVar("_Kind", bound=type[Family])
FAMILIES = Registry("family", "jaxpost.families.register")


def _check(kind: type[Family]) -> None:
    name, parameters = kind.__name__, kind.parameters
    if kind.distribution is Family.distribution:
        raise TypeError(f"{name} must define distribution")
    if not isinstance(parameters, tuple) or not all(isinstance(each, Parameter) for each in parameters):
        raise TypeError(f"{name}.parameters must be a tuple of jaxpost.families.Parameter")
    if not re.fullmatch("m+s?c*", "".join((each.follows or "constant")[0] for each in parameters)):
        raise ValueError(
            f"{name}.parameters must be one or more that follow the mean, then at most one that follows the "
            "spread, and then the constants"
        )
    for field in ("name", "symbol"):
        values = [getattr(each, field) for each in parameters if getattr(each, field)]
        if len(set(values)) < len(values):
            raise ValueError(f"each of {name}.parameters needs a {field} of its own; got {', '.join(values)}")
    if kind.location_scale and not kind()._has_location:
        raise ValueError(
            f"{name} is location_scale, so its first parameter must follow the mean with no link, and its "
            "second the spread with a log link"
        )


def register(kind: _Kind) -> _Kind:
    """Make a family known by its `name`, to every fit and to `jaxpost.load`. Use it as a decorator.

    A saved model holds that name and no code, so the family must be registered before the model is
    loaded. A later family takes the place of an earlier one of the same name, unless that is built in.

    Args:
        kind: A subclass of `Family`.

    Returns:
        The same class.

    Raises:
        TypeError, ValueError: If the class lacks a part, or its name is that of a built-in family.
    """
    FAMILIES.check_subclass(kind, Family)
    _check(kind)
    if getattr(kind, "name", None) == "none":
        raise ValueError(f'"none" marks the forecasts that have no family. Give {kind.__name__} another name')
    FAMILIES.add(kind)
    return kind


def family_names() -> list[str]:
    """The default first."""
    return sorted(FAMILIES, key=lambda name: (name != "normal", name))


def family_class(family: Any) -> type[Family]:
    """Of a registered family, given as its name or its class."""
    if isinstance(family, type) and issubclass(family, Family):
        if family not in FAMILIES.values():
            raise ValueError(f"family {family.__name__} must be decorated with {FAMILIES.decorator}")
        return family
    if not isinstance(family, str) or family not in FAMILIES:
        raise ValueError(f"family must be one of {', '.join(family_names())}; got {family!r}")
    return FAMILIES[family]


def get_family(family: Any, lower: float | None = None, upper: float | None = None) -> Family:
    """A censored or truncated family has the bounds 0 and infinity unless they are given."""
    if isinstance(family, Family):
        raise TypeError(f"family must be a name or a class, such as {type(family).__name__}, not an instance")
    kind = family_class(family)
    if kind.bounding is None:
        if lower not in (None, -math.inf) or upper not in (None, math.inf):
            raise ValueError(
                f"family {kind.name} has no bounds: lower and upper need a censored or truncated one"
            )
        return kind()
    try:
        bounds = float(0 if lower is None else lower), float(math.inf if upper is None else upper)
    except TypeError:
        raise TypeError("lower and upper must each be one number, known when the fit is traced") from None
    if not bounds[0] < bounds[1]:
        raise ValueError(f"lower must be less than upper; got {bounds[0]:g} and {bounds[1]:g}")
    return kind(*bounds)
