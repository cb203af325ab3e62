"""Convert between the units that weather files state. pint is loaded only where two differ."""

import functools
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

_DEGREES = r"(°|º|o|\$\^\{?(o|\\circ)\}?|deg(rees?)?)?\.?[ _]?"
# Spellings that pint lacks or would misread: to pint, C is a coulomb, kt a kilotonne and ms a millisecond.
_SPELLINGS = {
    rf"{_DEGREES}(c|celsius|centigrade)\$?|℃": "degC",
    rf"{_DEGREES}(f|fahrenheit)\$?|℉": "degF",
    rf"{_DEGREES}(k|kelvins?)": "K",
    r"kts?|kn|knots?": "knot",
    r"ms(\*\*|\^)?-1|mps|m/s(ec)?": "m/s",
    r"kph|kmh|kmph|km/hr?": "km/h",
    r"mm": "mm",
    r"pa": "Pa",
    r"km": "km",
    r"mb|mbars?|millibars?|hpa": "hPa",
    r"m of water( equivalent)?|gpm": "m",
    r"\(?0 ?- ?1\)?|fraction|proportion": "1",
    r"% ?(rh)?|percent": "percent",
    r"tenths": "1/10",
    r"o[ck]tas?": "1/8",
    r"°|deg(rees?)?([ _]true)?": "degree",
}
_NOT_STATED = ("", "-", "~", "?", "unknown", "none", "nan", "na", "n/a", "no_unit")
_PER_PERIOD = re.compile(
    r"^(?P<amount>.+?) ?"
    r"(?:(?:/|per) ?(?P<period>d|day|(?:[2-9]|\d\d) ?h(?:rs?|ours?)?)| (?:d|day)(?:\*\*|\^)?-1)$"
)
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
    units = re.sub(r"/ ?(\d+) ?(h|hrs?|hours?|min)$", r"/(\1*\2)", units.replace("Kg", "kg"))  # as in mm/3h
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


def period_of(units: str) -> str | None:
    """That of an amount such as mm/day or mm/6h. With mm/h or kg m-2 s-1, it is a rate that is meant."""
    found = _PER_PERIOD.fullmatch(units)
    return None if found is None else found["period"] or "day"


@functools.cache
def conversion(given: str, wanted: str) -> Conversion | None:
    """From values in the `given` units to the `wanted` ones, or None if there is no way.

    A day's rain is written as mm or as mm/day, so those are the same.
    """
    found = _by_pint(given, wanted)
    if found is None and (period_of(given) is None) != (period_of(wanted) is None):
        return _by_pint(*(_PER_PERIOD.sub(r"\g<amount>", each) for each in (given, wanted)))
    return found


def _by_pint(given: str, wanted: str) -> Conversion | None:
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
