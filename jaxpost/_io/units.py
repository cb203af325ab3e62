"""Convert between the units that weather files state. pint is loaded only where two differ."""

import functools
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

_DEGREES = r"(°|º|o|\$\^\{?(o|\\circ)\}?|deg(rees?)?)?[ _.]?"
# Spellings that pint lacks or would misread: to pint, C is a coulomb, kt a kilotonne and ms a millisecond.
_SPELLINGS = {
    rf"{_DEGREES}(c|celsius|centigrade)\$?|℃": "degC",
    rf"{_DEGREES}(f|fahrenheit)\$?|℉": "degF",
    rf"{_DEGREES}(k|kelvins?)": "K",
    r"kts?|kn|knots?": "knot",
    r"ms(\*\*|\^)?-1|mps": "m/s",
    r"kph|kmh|kmph": "km/h",
    r"mb|mbars?|millibars?|hpa": "hPa",
    r"m of water( equivalent)?|gpm": "m",
    r"\(?0 ?- ?1\)?|fraction|proportion": "1",
    r"%|percent": "percent",
    r"o[ck]tas?": "1/8",
    r"°|deg(rees?)?([ _]true)?": "degree",
}
_NOT_STATED = ("", "-", "~", "?", "unknown", "none", "nan", "na", "n/a", "no_unit")
_WATER = "1000 kg/m**3"  # so that rain in kg m-2 is rain in mm


class Conversion(NamedTuple):
    scale: float = 1.0
    offset: float = 0.0

    def __call__(self, values: Any) -> Any:
        return values if self == (1, 0) else values * self.scale + self.offset


def stated_units(attributes: Mapping[Any, Any]) -> str | None:
    units = attributes.get("units")
    text = (units.decode(errors="replace") if isinstance(units, bytes) else str(units)).strip()
    return None if text.casefold() in _NOT_STATED else text


def _for_pint(units: str) -> str:
    """CF writes `kg m-2` and `m.s-1` for what pint calls `kg*m**-2` and `m*s**-1`."""
    for spelling, name in _SPELLINGS.items():
        if re.fullmatch(spelling, units, re.IGNORECASE):
            return name
    powers = re.sub(r"(?<=[A-Za-z])(?<!\de)(?:\*\*|\^)?\{?(-?\d+)\}?", r"**\1", units.strip("$"))
    return re.sub(r"(?<=\w)(?: +|\.)(?=[A-Za-z])", "*", powers.replace(" per ", "/"))


@functools.cache
def _registry() -> Any:
    import pint

    return pint.UnitRegistry()


def _quantity(number: float, units: str) -> Any:
    if units in ("degC", "degF"):  # these have an offset, so they cannot be multiplied by a number
        return _registry().Quantity(number, units)
    return number * _registry().Quantity(1.0) * _registry().parse_expression(units)


@functools.cache
def conversion(given: str, wanted: str) -> Conversion | None:
    """From values in the `given` units to the `wanted` ones, or None if there is no way."""
    given, wanted = _for_pint(given), _for_pint(wanted)
    if given == wanted:
        return Conversion()
    # A power of a power is no unit, and could take pint for ever.
    if any(len(units) > 60 or re.search(r"[\d)]\s*(\*\*|\^)", units) for units in (given, wanted)):
        return None
    try:
        target, values = _quantity(1.0, wanted), [_quantity(number, given) for number in (0.0, 1000.0)]
        for power in (1, -1):
            if not values[0].is_compatible_with(target.units):
                as_water = [each * _registry()(_WATER) ** power for each in values]
                values = as_water if as_water[0].is_compatible_with(target.units) else values
        zero, thousand = (each.to(target.units).magnitude / target.magnitude for each in values)
    except Exception:  # pint's parser raises errors of many types on text that is no unit
        return None
    return Conversion(float(f"{(thousand - zero) / 1000:.14g}"), float(f"{zero:.14g}"))
