"""Read times and lead times. Times become UTC, with no time zone attached."""

import datetime
import re
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from jaxpost._io import vocabulary
from jaxpost._io.source import InputError, Table
from jaxpost._io.values import distinct

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_COMPACT = re.compile(r"(\d{4})(\d\d)(\d\d)(?:[T _]?(\d\d)(\d\d)?(\d\d)?Z?)?(?:\.0+)?")
_COUNT = re.compile(r"-?\d{1,19}(\.\d+)?")
_SERIAL = re.compile(r"[1-7]\d{4}([.,]\d+)?")
_YEAR_FIRST = re.compile(r"(\d{4})[-/.](\d\d?)[-/.](\d\d?)(?!\d)(.*)")
_YEAR_LAST = re.compile(r"(\d\d?)[-/.] ?(\d\d?)[-/.] ?(\d{4}|\d\d)(?!\d)(.*)")
_DAY_AND_NAME = re.compile(r"(\d\d?)[-. ]*([a-z]{3})[a-z]*[-., ]*(\d{4}|\d\d)(?!\d)(.*)", re.IGNORECASE)
_NAME_AND_DAY = re.compile(r"([a-z]{3})[a-z]*\.? (\d\d?),? (\d{4})(.*)", re.IGNORECASE)
_CLOCK = re.compile(
    r"[T_, ]+(\d\d?)(?::(\d\d)(?::(\d\d)(?:[.,]\d+)?)?)? ?([AP]M)? ?(?:UTC|GMT|Z)?([-+]\d\d(?::?\d\d)?)?",
    re.IGNORECASE,
)
_DURATION = re.compile(
    r"(\d+(?:\.\d+)?) ?(s|sec|seconds?|min|minutes?|h|hr|hours?|d|days?|w|weeks?)", re.IGNORECASE
)
_DAYS_AND_CLOCK = re.compile(r"(?:(\d{1,6}) days?,? )?(\d{1,6}):(\d\d)(?::00)?")
_MINUTES_IN = {"s": 1 / 60, "m": 1, "h": 60, "d": 24 * 60, "w": 7 * 24 * 60}
_LONGEST_LEAD_HOURS = 1e6
DATE_ORDERS = ("dmy", "mdy")
REAL_CALENDARS = ("standard", "gregorian", "proleptic_gregorian")


def _moment(year: str, month: int | str, day: str, rest: str) -> datetime.datetime | None:
    clock = _CLOCK.fullmatch(rest or " 0")
    if clock is None:
        return None
    hour, minute, second = (int(part or 0) for part in clock.groups()[:3])
    if clock[4]:
        hour = hour % 12 + 12 * (clock[4].upper() == "PM")
    if (hour, minute, second) > (24, 0, 0) or minute > 59 or second > 60:
        return None
    zone = (clock[5] or "+00").replace(":", "")
    offset = (int(zone[1:3]) * 60 + int(zone[3:] or 0)) * (-1 if zone[0] == "-" else 1)
    century = 0 if len(year) == 4 else 1900 if int(year) >= 69 else 2000
    try:
        date = datetime.datetime(int(year) + century, int(month), int(day))
        return date + datetime.timedelta(hours=hour, minutes=minute - offset, seconds=second)
    except (ValueError, OverflowError):
        return None


def _parse(text: str, order: str | None) -> datetime.datetime | None:
    if match := _YEAR_FIRST.fullmatch(text):
        return _moment(*match.groups())
    if match := _COMPACT.fullmatch(text):
        return _moment(
            match[1], match[2], match[3], " " + ":".join(part or "00" for part in match.groups()[3:])
        )
    if _SERIAL.fullmatch(text):
        minutes = round(float(text.replace(",", ".")) * 24 * 60)
        return datetime.datetime(1899, 12, 30) + datetime.timedelta(minutes=minutes)
    if order and (match := _YEAR_LAST.fullmatch(text)):
        day, month = (match[1], match[2]) if order == "dmy" else (match[2], match[1])
        return _moment(match[3], month, day, match[4])
    if match := _DAY_AND_NAME.fullmatch(text) or _NAME_AND_DAY.fullmatch(text):
        day, name = sorted(match.groups()[:2])
        if name.lower() in _MONTHS:
            return _moment(match[3], _MONTHS.index(name.lower()) + 1, day, match[4])
    return None


def _days_and_months(texts: list[str]) -> list[tuple[int, int]]:
    return [(int(match[1]), int(match[2])) for match in map(_YEAR_LAST.fullmatch, texts) if match]


def _evident_order(texts: list[str]) -> str | None:
    day_first, month_first = (np.reshape(_days_and_months(texts), (-1, 2)) > 12).sum(0)
    return None if day_first + month_first == 0 else "dmy" if day_first >= month_first else "mdy"


def _year_may_come_first(texts: list[str], moments: np.ndarray) -> bool:
    """Dates such as 15/01/31, which lie much closer together if they are read so."""
    matches = [match for match in map(_YEAR_LAST.fullmatch, texts) if match and len(match[3]) == 2]
    if len(matches) < len(texts) or not matches:
        return False
    others = np.array([_moment(*match.groups()) for match in matches], "datetime64[s]")
    return bool(2 * np.ptp(others) < np.ptp(moments))


def _as_text(value: Any) -> str:
    return " ".join(str(value).split())


def _is_compact(text: str) -> bool:
    """Whether digits such as 2004013112 are a date of the time of weather records."""
    moment = _parse(text, None)
    return moment is not None and 1800 <= moment.year < 2200


def _unix_seconds(column: Hashable, texts: list[str]) -> np.ndarray | None:
    """If the column counts from 1970. Ten digits may also be a date and an hour, so all cells decide."""
    if not texts or not all(map(_COUNT.fullmatch, texts)):
        return None
    counts = np.array(texts, float)
    digits = len(str(int(np.abs(counts).max())))
    seconds = np.rint(counts / {13: 1e3, 16: 1e6, 18: 1e9, 19: 1e9}.get(digits, 1)).astype(np.int64)
    if digits in (13, 16, 18, 19) or vocabulary.words(column).startswith("unix"):
        return seconds
    if digits not in (9, 10):
        return None
    on_the_clock = not (seconds % 900).any()
    if 2 * sum(map(_is_compact, texts)) > len(texts):
        return seconds if on_the_clock and seconds.max() < 1.9e9 else None  # and not the 1800s
    # What is left may be a date with a slip in it, or one with two digits for its year.
    may_be_dates = digits == 9 or seconds.max() >= 1.9e9 or all(_parse(f"20{text}", None) for text in texts)
    return seconds if on_the_clock or not may_be_dates else None


def _read_texts(
    table: Table, column: Hashable, texts: list[str], given: str | None
) -> tuple[np.ndarray, str | None]:
    if (seconds := _unix_seconds(column, texts)) is not None:
        return seconds.astype("datetime64[s]"), given
    order = given or _evident_order(texts)
    if order is None and any(first != second for first, second in _days_and_months(texts)):
        table.fail(
            f"in {table.noun} {column!r}, dates such as {texts[0]!r} could have the day or the month "
            "first. Say which with --date-order dmy or mdy (date_order= in Python)."
        )
    moments = np.array([_parse(text, order or "dmy") for text in texts], "datetime64[s]")
    if given is None and _year_may_come_first(texts, moments):
        table.fail(f"in {table.noun} {column!r}, {texts[0]!r} may have the year first. Write years in full.")
    for early in np.flatnonzero(moments < np.datetime64("1800")):
        if _COUNT.fullmatch(texts[early]) and len(texts[early].partition(".")[0]) == 10:
            moments[early] = np.datetime64("NaT")  # Unix seconds among dates
    return moments, order


def calendar_of(cells: Any) -> str | None:
    """The name of a model's calendar, such as noleap, if these are dates of cftime in one."""
    calendar = getattr(next(iter(cells), None), "calendar", None)
    return None if calendar in REAL_CALENDARS else calendar or None


def from_calendar(table: Table, dates: Any) -> np.ndarray:
    """The real dates that have the same year, month and day as these of cftime."""
    moments = np.array([_parse(_as_text(date), None) for date in dates], "datetime64[s]")
    if np.isnat(moments).any():
        date = dates[int(np.isnat(moments).argmax())]
        table.fail(
            f"{date} of the {date.calendar} calendar is not a real date. Leave out the forecasts and obs "
            "of such days, or convert the data with xarray's convert_calendar."
        )
    return moments


def times(table: Table, column: Hashable, order: str | None) -> tuple[np.ndarray, str | None]:
    """A column as datetime64 in whole minutes, and its order of day and month if that is known."""
    codes, cells = distinct(table, column)
    if isinstance(cells, pd.DatetimeIndex):
        moments = (cells.tz_convert(None) if cells.tz else cells).to_numpy("datetime64[s]")
    elif calendar_of(cells):
        moments = from_calendar(table, cells)
    else:
        moments, order = _read_texts(table, column, [_as_text(cell) for cell in cells], order)
    moments = np.append(moments + np.timedelta64(30, "s"), np.datetime64("NaT", "s")).astype("datetime64[m]")
    moments = moments[codes]
    table.refuse(column, np.isnat(moments), "is not a time. Write it like 2012-01-31 or 2012-01-31 12:00.")
    return moments, order


def in_units(lead: np.ndarray, unit: float = 60) -> np.ndarray:
    """Of this many minutes. As integers, if all are whole."""
    counts = np.asarray(lead / np.timedelta64(1, "m") / unit)
    return counts if (counts % 1).any() else counts.astype(np.int64)


def single_time(value: Any, role: str) -> np.datetime64:
    text = _as_text(value)
    text += {4: "-01-01", 7: "-01"}[len(text)] if re.fullmatch(r"\d{4}(-\d\d)?", text) else ""
    moment = _parse(text, _evident_order([text]))
    if moment is None:
        raise InputError(f"{role} is {value!r}, which is not a clear time. Write it like 2012-01-31.")
    return np.datetime64(moment, "m")


def duration(value: Any) -> np.timedelta64 | None:
    """A timedelta, or text such as 24h or 2d, in whole minutes. Anything else gives None."""
    if isinstance(value, np.timedelta64 | datetime.timedelta):
        is_exact = (
            not isinstance(value, np.timedelta64) or np.datetime_data(value.dtype)[0] not in "genericMY"
        )
        minutes = np.timedelta64(value) / np.timedelta64(1, "m") if is_exact else np.nan
    elif match := _DURATION.fullmatch(_as_text(value)):
        minutes = float(match[1]) * _MINUTES_IN[match[2][0].lower()]
    else:
        return None
    return np.timedelta64(round(minutes), "m") if 0 <= minutes <= 60 * _LONGEST_LEAD_HOURS else None


def is_count(text: str) -> bool:
    """Whether a lead is a bare number, which needs a unit."""
    return bool(re.fullmatch(r"\+?\d{1,12}(\.\d+)?", text))


def leads(table: Table, column: Hashable, unit: float | None) -> np.ndarray:
    """A column of durations, or of numbers that count `unit` minutes, as timedelta64 in whole minutes."""
    codes, cells = distinct(table, column)

    def read(cell: Any) -> np.timedelta64 | None:
        text = _as_text(cell).replace(table.decimal, ".")
        if is_count(text):
            return duration(f"{float(text) * (unit or 60):f}min")
        if match := _DAYS_AND_CLOCK.fullmatch(text):
            return duration(f"{(24 * int(match[1] or 0) + int(match[2])) * 60 + int(match[3])}min")
        return duration(cell)

    values = np.array([*map(read, cells), None], "timedelta64[m]")[codes]
    table.refuse(column, np.isnat(values), "is not a lead time. Give hours, such as 24.")
    return values
