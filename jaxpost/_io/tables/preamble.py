"""What the lines above a table's header say of its values and its times."""

import dataclasses
import logging
import re
import warnings
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxpost._io import times, vocabulary
from jaxpost._io.source import InputError, Table, fold, listing
from jaxpost._io.tables.text import Text
from jaxpost._io.values import as_name

_STATEMENT = re.compile(
    rb"^[ \t]*#[ \t]*(units|variable)[ \t]*:[ \t]*(.*?)[ \t,;]*$", re.MULTILINE | re.IGNORECASE
)
_ATTRIBUTES = {"units": "units", "variable": "long_name"}
_ZONE = re.compile(r"\b(?:time[ _]?zone|utc[ _]offset)\s*[:=,;\t]\s*\"?([^,;\t\"]+)", re.IGNORECASE)
_OFFSET = re.compile(r"(?:UTC|GMT)? ?([-+])(\d\d?)(?::?(\d\d))? ?h?", re.IGNORECASE)
_UTC = re.compile(r"((Etc/)?(UTC|GMT)|Z|0)( \(.*\))?", re.IGNORECASE)
_HAS_OWN_ZONE = (
    r":\d\d(?:\.\d+)? ?(?:Z|UTC|GMT|[-+]\d\d(?::?\d\d)?)$|^(?!19|20)\d{9,13}(?:\.0*)?$"  # or Unix time
)
_HAS_CLOCK = r"\d:\d\d|^\d{10,}$"

Rows = Sequence[Sequence[str]]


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


def _open_meteo_offsets(table: Table, above: Rows) -> Any:
    """In seconds, for each row. Open-Meteo puts a table of its places above that of the values."""
    rows = ([cell.strip() for cell in cells] for cells in above)
    names = next((cells for cells in rows if "utc_offset_seconds" in map(fold, cells)), None)
    if names is None:
        return None
    offsets = {}
    for place in (dict(zip(map(fold, names), cells, strict=False)) for cells in rows):
        if re.fullmatch(
            r"[-+]?\d+([.,]0*)?", offset := place.get("utc_offset_seconds", "").replace("−", "-")
        ):
            offsets[place.get("location_id")] = int(float(offset.replace(",", ".")))
    if len(set(offsets.values())) < 2:
        return next(iter(offsets.values()), "unknown")
    column = table.column("location_id", "the offsets from UTC")
    found = table.cells(column).map(as_name).str.strip().map(offsets)
    table.refuse(column, found.isna(), "has no offset from UTC above the header.")
    return found.to_numpy(int)


def _stated_zone(table: Table, above: Rows) -> Any:
    """An offset in seconds, the name of a zone, or None."""
    if (offsets := _open_meteo_offsets(table, above)) is not None:
        return offsets
    zone = next((match[1].strip() for cells in above if (match := _ZONE.search(",".join(cells)))), "UTC")
    if match := _OFFSET.fullmatch(zone):
        return int(f"{match[1]}1") * (3600 * int(match[2]) + 60 * int(match[3] or 0))
    return None if _UTC.fullmatch(zone) else zone


def _local_times(table: Table, name: Hashable, written: pd.Series, order: str | None) -> np.ndarray | None:
    """None for days, which cannot be moved by some hours, and for times that will be refused later."""
    try:
        local, _ = times.times(table, name, order)
    except InputError:
        return None
    has_clock = written.str.contains(_HAS_CLOCK).any() or (local != local.astype("datetime64[D]")).any()
    return local if has_clock else None


def in_utc(table: Table, above: Rows, date_order: str | None) -> Table:
    """Times that have no zone of their own are in the one that the rows `above` the header give."""
    zone = _stated_zone(table, above)
    if zone is None or (not isinstance(zone, str) and not np.any(zone)):
        return table
    frame = table.frame.copy(deep=False)
    clocks = (vocabulary.VALID_TIME, vocabulary.ANY_TIME, vocabulary.ISSUE_TIME, vocabulary.OBS_TIME)
    for name in dict.fromkeys(name for each in clocks for name in vocabulary.named(each, table.names)):
        written = table.cells(table.column(name, "the time")).astype(str).str.strip()
        is_zoned = written.str.contains(_HAS_OWN_ZONE)
        if vocabulary.words(name).endswith(("_utc", "_gmt", "_z")) or is_zoned.all():
            continue
        local = (
            None
            if isinstance(zone, str) or is_zoned.any()
            else _local_times(table, name, written, date_order)
        )
        if local is None:
            warnings.warn(
                f"{table.source}: the lines above the header give a time zone, but {name!r} is read as UTC. "
                "If that matters, write each time with its offset, as in 2024-01-31T12:00+01:00.",
                UserWarning,
                stacklevel=2,
            )
            continue
        frame[name] = np.datetime_as_string(local - np.asarray(zone, "timedelta64[s]"), "m", "UTC")
        hours = listing(f"{each / 3600:+g} h" for each in np.unique(zone))
        note = "%s: %s is turned into UTC, from the offset of %s above the header."
        logging.getLogger("jaxpost").info(note, table.source, name, hours)
    return dataclasses.replace(table, frame=frame)
