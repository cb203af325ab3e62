"""What the lines above a text file's header say of its values and its times."""

import csv
import dataclasses
import logging
import re
import warnings
from typing import Any

import numpy as np
import pandas as pd

from jaxpost._io import vocabulary
from jaxpost._io.source import InputError, Table, listing
from jaxpost._io.tables.text import Text

_STATEMENT = re.compile(
    rb"^[ \t]*#[ \t]*(units|variable)[ \t]*:[ \t]*(.*?)[ \t,;]*$", re.MULTILINE | re.IGNORECASE
)
_ATTRIBUTES = {"units": "units", "variable": "long_name"}
_ZONE = re.compile(r"\b(?:time[ _]?zone|utc[ _]offset)\s*[:=,;\t]\s*\"?([^,;\t\"]+)", re.IGNORECASE)
_OFFSET = re.compile(r"(?:UTC|GMT)? ?([-+])(\d\d?)(?::?(\d\d))? ?h?", re.IGNORECASE)
_UTC = re.compile(r"((Etc/)?(UTC|GMT)|Z|0)( \(.*\))?", re.IGNORECASE)
_TIME_WITH_NO_ZONE = r"[T ]\d\d?:\d\d[\d:.]*(?: ?[AP]M)?$|^(?:19|20)\d{8}(?:\d\d)?$"
_LOCAL_TIME = r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d(:\d\d)?"


def statements(text: Text) -> dict[str, str]:
    """The comments `# units:` and `# variable:` of verif, as written. Joined files must agree on them."""
    said: dict[str, dict[str, None]] = {}
    for block in text.blocks() if text.has_hashes else ():
        for key, value in _STATEMENT.findall(block) if b"#" in block else ():
            if value:
                said.setdefault(key.decode().lower(), {})[value.decode()] = None
    for key, values in said.items():
        if len(values) > 1:
            raise InputError(
                f"{text.path}: its comments give the {key} as {listing(values)}. Split the file."
            )
    return {_ATTRIBUTES[key]: next(iter(values)) for key, values in said.items()}


def _open_meteo_offsets(table: Table, lines: list[str], delimiter: str) -> Any:
    """In seconds, for each row. Open-Meteo puts a table of its places above that of the values."""
    first = next((index for index, line in enumerate(lines) if "utc_offset_seconds" in line), None)
    places = [] if first is None else list(csv.DictReader(lines[first:], delimiter=delimiter))
    try:
        offsets = {place.get("location_id"): int(place["utc_offset_seconds"]) for place in places}
    except (KeyError, TypeError, ValueError):
        return None
    if len(set(offsets.values())) < 2:
        return next(iter(offsets.values()), None)
    found = table.cells(table.column("location_id", "the offsets from UTC")).astype(str).map(offsets)
    table.refuse("location_id", found.isna(), "has no offset from UTC above the header.")
    return found.to_numpy(int)


def _stated_zone(table: Table, lines: list[str], delimiter: str) -> Any:
    """An offset in seconds, the name of a zone, or None."""
    if (offsets := _open_meteo_offsets(table, lines, delimiter)) is not None:
        return offsets
    zone = next((match[1].strip() for line in lines if (match := _ZONE.search(line))), "UTC")
    if match := _OFFSET.fullmatch(zone):
        return int(f"{match[1]}1") * (3600 * int(match[2]) + 60 * int(match[3] or 0))
    return None if _UTC.fullmatch(zone) else zone


def in_utc(table: Table, lines: list[str], delimiter: str) -> Table:
    """Times that have no zone of their own are in the one that the `lines` above the header give."""
    zone = _stated_zone(table, lines, delimiter) if lines else None
    if zone is None or (not isinstance(zone, str) and not np.any(zone)):
        return table
    frame = table.frame.copy(deep=False)
    for pattern in (vocabulary.VALID_TIME, vocabulary.ANY_TIME, vocabulary.ISSUE_TIME):
        for name in vocabulary.named(pattern, table.names):
            cells = table.cells(table.column(name, "the time")).astype(str).str.strip()
            is_zoned = vocabulary.words(name).endswith(("_utc", "_gmt", "_z"))
            if is_zoned or not cells.str.contains(_TIME_WITH_NO_ZONE).any():
                continue  # days, Unix seconds, or times with their zone
            local = pd.to_datetime(
                cells.where(cells.str.fullmatch(_LOCAL_TIME)), format="ISO8601", errors="coerce"
            )
            if isinstance(zone, str) or local.isna().any():
                message = (
                    f"{table.source}: the lines above the header give a time zone, but {name!r} is read as "
                )
                message += "UTC. If it is not, write each time with its offset, as in 2024-01-31T12:00+01:00."
                warnings.warn(message, UserWarning, stacklevel=2)
                continue
            frame[name] = (local - pd.to_timedelta(zone, unit="s")).dt.strftime("%Y-%m-%dT%H:%MZ")
            hours = listing(f"{each / 3600:+g} h" for each in np.unique(zone))
            note = "%s: %s is turned into UTC, from the offset of %s above the header."
            logging.getLogger("jaxpost").info(note, table.source, name, hours)
    return dataclasses.replace(table, frame=frame)
