"""The unit in which a column counts lead times."""

import logging
import re
import warnings
from collections.abc import Hashable

import numpy as np

from jaxpost._io import calendars, times, vocabulary
from jaxpost._io.source import Source, Table
from jaxpost._io.values import distinct

SECOND, HOUR = 1 / 60, 60
USUAL_UNITS = (HOUR, SECOND, 1, 24 * HOUR, 7 * 24 * HOUR, vocabulary.MONTH)
"""In minutes, like every unit here."""
_OTHER_UNIT = re.compile(r".*_((pentad|dekad|fortnight|season|quarter|(milli|micro|nano)second)s?|ms|us|ns)")
_KNOWN = "A lead needs seconds, minutes, hours, days, weeks, months or years."


def stated_unit(source: Source, name: Hashable) -> float | None:
    """That of the column's attributes, or else of its name."""
    stated = source.attributes(name).get("units")
    if stated is not None:
        unit = vocabulary.minutes_in(vocabulary.words(stated))
        return unit or source.fail(f"the units of {name!r} are {stated!r}. {_KNOWN}")
    if match := _OTHER_UNIT.fullmatch(vocabulary.words(name)):
        source.fail(f"{name!r} counts in {match[1]}. {_KNOWN}")
    return vocabulary.minutes_by_name(name)


def unit_of_lead(source: Source, name: Hashable, settled: float | None = None) -> float:
    return stated_unit(source, name) or settled or HOUR


def _bare_numbers(source: Source, name: Hashable) -> np.ndarray:
    """The different leads that are numbers, where nothing states their unit."""
    cells = source.cells(name)
    if cells.dtype.kind == "m" or stated_unit(source, name):
        return np.empty(0)
    texts = [str(cell).strip() for cell in distinct(Table(cells.to_frame(name), source.source), name)[1]]
    return np.array(list(filter(times.is_count, texts)), float)


def _are_seconds(counts: np.ndarray) -> bool:
    """Whole quarters of an hour in seconds, which as hours would be years."""
    return counts.max() >= 6 * 3600 and not (counts % 900).any()


def _may_be_minutes(counts: np.ndarray) -> bool:
    """Such as 30, 60, 90, or 1440, which are rare as hours."""
    are_quarters = np.count_nonzero(counts) > 1 and not (counts % 15).any() and (counts % 24).any()
    return bool(are_quarters or (counts.max() >= 1440 and not (counts % 60).any()))


def evident_unit(source: Source, name: Hashable) -> float:
    """From the column alone."""
    counts = _bare_numbers(source, name)
    return SECOND if counts.size and _are_seconds(counts) else unit_of_lead(source, name)


def is_unit_open(source: Source, name: Hashable) -> bool:
    return bool(_bare_numbers(source, name).size)


def has_clear_unit(source: Source, name: Hashable) -> bool:
    """Bare numbers such as 1, 2, 3 could be hours, days or steps."""
    counts = _bare_numbers(source, name)
    return not counts.size or (counts.max() >= 24 and not (counts % 3).any())


def likely_unit(source: Source, name: Hashable, remembered: float | None) -> float:
    """Where no other time shows it. A model `remembered` that of the data that it was fitted on."""
    counts = _bare_numbers(source, name)
    if not counts.size:
        return unit_of_lead(source, name, remembered)
    if _are_seconds(counts):
        if remembered != SECOND:
            logging.getLogger("jaxpost").info("%s: %s is read as seconds.", source.source, name)
        return SECOND
    if remembered == SECOND and (counts.max() < 900 or (counts % 60).any()):
        return HOUR
    if remembered is None and _may_be_minutes(counts):
        warnings.warn(
            f"{source.source}: {name!r} is read as hours, up to {counts.max() / 24:g} days. If it counts "
            "minutes or seconds, end its name with _minutes or _seconds. If hours, end it with _hours.",
            UserWarning,
            stacklevel=2,
        )
    return remembered or HOUR


def in_unit(lead: np.ndarray, unit: float) -> np.ndarray:
    """The numbers that stand for these leads in a column of that unit."""
    if not calendars.is_monthly(unit):
        return times.in_units(lead, unit)
    return times.in_units(calendars.months_in(lead).astype("timedelta64[m]"), round(unit / vocabulary.MONTH))
