"""Read times and lead times. Times become UTC, with no time zone attached."""

import datetime
import re
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from jaxpost._io.source import InputError, Table
from jaxpost._io.values import distinct

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_COMPACT = re.compile(r"(\d{4})(\d\d)(\d\d)(?:[T _]?(\d\d)(\d\d)?(\d\d)?Z?)?(?:\.0+)?")
_SERIAL = re.compile(r"[1-7]\d{4}([.,]\d+)?")
_YEAR_FIRST = re.compile(r"(\d{4})[-/.](\d\d?)[-/.](\d\d?)(?!\d)(.*)")
_YEAR_LAST = re.compile(r"(\d\d?)[-/.] ?(\d\d?)[-/.] ?(\d{4}|\d\d)(?!\d)(.*)")
_DAY_AND_NAME = re.compile(r"(\d\d?)[-. ]*([a-z]{3})[a-z]*[-., ]*(\d{4}|\d\d)(?!\d)(.*)", re.IGNORECASE)
_NAME_AND_DAY = re.compile(r"([a-z]{3})[a-z]*\.? (\d\d?),? (\d{4})(.*)", re.IGNORECASE)
_CLOCK = re.compile(
    r"[T_, ]+(\d\d?)(?::(\d\d)(?::(\d\d)(?:[.,]\d+)?)?)? ?([AP]M)? ?(?:UTC|GMT|Z)?([-+]\d\d(?::?\d\d)?)?",
    re.IGNORECASE,
)
_DURATION = re.compile(r"(\d+(?:\.\d+)?) ?(min|minutes?|h|hr|hours?|d|days?)", re.IGNORECASE)
_DAYS_AND_CLOCK = re.compile(r"(?:(\d{1,6}) days?,? )?(\d{1,6}):(\d\d)(?::00)?")
_MINUTES_IN = {"m": 1, "h": 60, "d": 24 * 60}
_LONGEST_LEAD_HOURS = 1e6
DATE_ORDERS = ("dmy", "mdy")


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


def times(table: Table, column: Hashable, order: str | None) -> tuple[np.ndarray, str | None]:
    """A column as datetime64 in whole minutes, and its order of day and month if that is known."""
    codes, cells = distinct(table, column)
    if isinstance(cells, pd.DatetimeIndex):
        moments = (cells.tz_convert(None) if cells.tz else cells).to_numpy("datetime64[s]")
    else:
        texts = [_as_text(cell) for cell in cells]
        given, order = order, order or _evident_order(texts)
        if order is None and any(first != second for first, second in _days_and_months(texts)):
            table.fail(
                f"in {table.noun} {column!r}, dates such as {texts[0]!r} could have the day or the month "
                "first. Say which with --date-order dmy or mdy (date_order= in Python)."
            )
        moments = np.array([_parse(text, order or "dmy") for text in texts], "datetime64[s]")
        if given is None and _year_may_come_first(texts, moments):
            table.fail(
                f"in {table.noun} {column!r}, {texts[0]!r} may have the year first. Write years in full."
            )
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


def leads(table: Table, column: Hashable, unit: float | None) -> np.ndarray:
    """A column of durations, or of numbers that count `unit` minutes, as timedelta64 in whole minutes."""
    codes, cells = distinct(table, column)

    def read(cell: Any) -> np.timedelta64 | None:
        text = _as_text(cell).replace(table.decimal, ".")
        if re.fullmatch(r"\+?\d{1,12}(\.\d+)?", text):
            return duration(f"{float(text) * (unit or 60):f}min")
        if match := _DAYS_AND_CLOCK.fullmatch(text):
            return duration(f"{(24 * int(match[1] or 0) + int(match[2])) * 60 + int(match[3])}min")
        return duration(cell)

    values = np.array([*map(read, cells), None], "timedelta64[m]")[codes]
    table.refuse(column, np.isnat(values), "is not a lead time. Give hours, such as 24.")
    return values
