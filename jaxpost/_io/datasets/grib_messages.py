"""The messages of a GRIB file: that all are whole, what each is a field of, and its values."""

import datetime
import threading
from pathlib import Path
from typing import Any, NamedTuple, NoReturn

import cfgrib
import eccodes
import numpy as np

from jaxpost._io.source import InputError

ECCODES_LOCK = threading.RLock()
"""ecCodes has one switch, shared by all threads, for messages that hold several fields."""

_LONGEST_BULLETIN_HEADER = 1024
_PADDING, _DISK_BLOCK = 120, 512  # GRIB 1 is padded with zeros to a multiple of one of these
_NUMBERS_OF_A_PARAMETER = ("discipline", "parameterCategory", "parameterNumber", "indicatorOfParameter")


class Field(NamedTuple):
    place: int | tuple[int, int]
    """The message's first byte, with the field's number if the message holds several."""
    name: str
    level_type: str
    level: float
    step_type: str
    grid: str
    """A checksum of the grid's definition."""
    number: int | None
    time: datetime.datetime
    step: datetime.timedelta
    period: datetime.timedelta
    """The time over which the field is a sum, a mean or an extreme."""


def _refuse_damage(path: Path, byte: int) -> NoReturn:
    raise InputError(
        f"{path}: the GRIB message near byte {byte:,} is damaged or cut short. Fetch the file again."
    )


def _is_lost_message(gap: bytes, end: int, shortest: int) -> bool:
    """Between messages there may be padding, the marks of Fortran records, or a bulletin's header."""
    content = gap.strip(b"\0")
    if not content:
        return len(gap) >= max(shortest, _PADDING) and end % _DISK_BLOCK != 0
    is_cut_start = any(content.endswith(b"GRIB"[:length]) for length in (1, 2, 3)) and len(content) < 4
    has_end = b"7777" in content and b"\0" in content[: content.find(b"7777")]
    return is_cut_start or has_end or b"GRIB" in content[-16:] or len(content) > _LONGEST_BULLETIN_HEADER


def _check_whole(path: Path) -> None:
    """ecCodes passes over whatever does not start as a message, so account for every byte."""
    size, end, gaps, shortest = path.stat().st_size, 0, [], 1 << 62
    with path.open("rb") as file:
        while True:
            try:
                handle = eccodes.codes_grib_new_from_file(file)
            except eccodes.GribInternalError:
                _refuse_damage(path, end)
            if handle is None:
                break
            start, length = eccodes.codes_get_message_offset(handle), eccodes.codes_get_message_size(handle)
            eccodes.codes_release(handle)
            gaps.append((end, start))
            end, shortest = start + length, min(shortest, length)
    if not gaps:
        _refuse_damage(path, 0)
    with path.open("rb") as file:
        for start, stop in [*gaps, (end, size)]:
            file.seek(start)
            if stop > start and _is_lost_message(file.read(stop - start), stop, shortest):
                _refuse_damage(path, start)


def _moment(date: int, time: int) -> datetime.datetime:
    return datetime.datetime(date // 10000, date // 100 % 100, date % 100, time // 100, time % 100)


def _name(message: Any) -> str:
    for key in ("cfVarName", "shortName"):
        if (name := message.get(key, "unknown")) not in ("unknown", "~"):
            return name
    numbers = (message.get(f"{key}:int") for key in _NUMBERS_OF_A_PARAMETER)
    return "_".join(["parameter", *(str(number) for number in numbers if number is not None)])


def _field(place: Any, message: Any) -> Field:
    time = _moment(message["dataDate"], message["dataTime"])
    step = _moment(message["validityDate"], message["validityTime"]) - time
    step_type, period = message.get("stepType", "instant"), datetime.timedelta()
    if step_type != "instant" and (last := message["endStep:int"]):
        period = step * (last - message["startStep:int"]) / last  # the two share a unit, whichever it is
    level_type, level = message.get("typeOfLevel", "unknown"), message.get("level:float", 0.0)
    grid, number = message.get("md5GridSection", ""), message.get("number:int")
    return Field(place, _name(message), level_type, level, step_type, grid, number, time, step, period)


def read_fields(path: Path) -> list[Field]:
    with ECCODES_LOCK:
        _check_whole(path)
        return [_field(*each) for each in cfgrib.FileStream(str(path), errors="raise").items()]


def read_message(path: Path, field: Field) -> Any:
    with ECCODES_LOCK:
        return cfgrib.FileStream(str(path), errors="raise")[field.place]


def read_values(path: Path, field: Field, shape: tuple[int, ...]) -> np.ndarray:
    """In the grid's `shape`, with NaN for the points that a bitmap leaves out."""
    with ECCODES_LOCK:
        message = read_message(path, field)
        values = np.array(message["values"], np.float32)
        values[values == np.float32(message["missingValue"])] = np.nan
        if len(shape) == 1:
            return values.reshape(shape)
        by_columns, zigzags = message.get("jPointsAreConsecutive"), message.get("alternativeRowScanning")
    lines = values.reshape(shape[::-1] if by_columns else shape)
    if zigzags:
        lines[1::2] = lines[1::2, ::-1]
    return lines.T if by_columns else lines
