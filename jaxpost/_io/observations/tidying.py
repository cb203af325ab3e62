"""Bring a table of obs to the plain form: one quantity, one column of times, and a column of stations."""

import dataclasses
import logging
import re
from collections.abc import Hashable
from pathlib import Path

import numpy as np
import pandas as pd

from jaxpost._io import coordinates, times, values, vocabulary
from jaxpost._io.columns import Columns
from jaxpost._io.inputs import Input
from jaxpost._io.observations.reports import places_in
from jaxpost._io.places import same_names, text_of
from jaxpost._io.several.tables import Stacked, file_title
from jaxpost._io.source import Table, fold, listing
from jaxpost._io.vocabulary import named

_DATE = re.compile(r"((obs?|valid)_?)?(date|datum)(_utc)?")
_CLOCK = re.compile(r"((obs?|valid)_?)?(hour|hr|hh|hhmm|time)(_utc|_gmt|_z)?")
_MAY_NAME_STATIONS = re.compile(r"(.*_)?(id|name|code)|stn?id|stid|wban")


def _texts(table: Table, column: Hashable) -> tuple[np.ndarray, list[str]]:
    """Each row's position among the different texts of a column, and those texts."""
    codes, found = pd.factorize(table.cells(column), use_na_sentinel=False)
    return codes, list(map(text_of, found))


def _with_column(table: Table, name: Hashable, cells: np.ndarray, *dropped: Hashable) -> Table:
    frame = table.frame.drop(columns=list(dropped))
    frame[name] = cells
    return dataclasses.replace(table, frame=frame)


def _of_one_quantity(table: Table, forecasts: Input, wanted: Hashable | None) -> Table:
    """Where a column such as `parameter` says what each row holds, the rows of the forecasts' quantity."""
    groups = list(map(fold, forecasts.columns.groups))
    columns = [name for name in named(vocabulary.QUANTITY, table.names) if fold(name) not in groups]
    if not columns:
        return table
    (codes, found), source, first = (
        _texts(table, columns[0]),
        forecasts.source,
        forecasts.columns.forecasts[0],
    )
    quantities = {fold(each): each for each in found if each}
    stated = [source.cells(name).dropna().unique() for name in named(vocabulary.QUANTITY, source.names)]
    hints = [wanted, *(each[0] for each in stated if len(each) == 1), first]
    hints += [source.attributes(first).get(key) for key in ("standard_name", "GRIB_shortName")]
    chosen = next((fold(each) for each in hints if each is not None and fold(each) in quantities), None)
    if chosen is None and len(quantities) > 1:
        table.fail(f"{columns[0]!r} holds {listing(quantities.values())}. Say which is the obs with --obs.")
    if len(quantities) > 1:
        table = table.take(np.flatnonzero(np.array([fold(each) == chosen for each in found])[codes]))
    own = named(vocabulary.OBS, table.names) or named(vocabulary.VALUE, table.names)
    if len(own) != 1 or not quantities or (wanted is not None and table.find(wanted) is not None):
        return table
    # Under the quantity's name, so that a model asks for the same rows again.
    name = quantities[chosen or next(iter(quantities))]
    if table.find(name) is not None:
        return table
    frame = table.frame.rename(columns={own[0]: name})
    return dataclasses.replace(table, frame=frame, stated={**table.stated, name: table.attributes(own[0])})


def _minutes_of_day(table: Table, column: Hashable) -> np.ndarray | None:
    """From 6, 0600 or 06:00. None if the column holds anything else."""
    codes, texts = _texts(table, column)
    form = r"(\d\d?)(?::(\d\d)(?::\d\d)?)?Z?"
    if all(text.isdigit() for text in texts) and max(map(len, texts)) > 2:
        form, texts = r"(\d\d)(\d\d)", [text.zfill(4) for text in texts]
    parts = [re.fullmatch(form, text) for text in texts]
    found = [60 * int(each[1]) + int(each[2] or 0) for each in parts if each]
    return np.array(found, "m8[m]")[codes] if len(found) == len(texts) and max(found) <= 24 * 60 else None


def _with_one_time(table: Table, forecasts: Input, order: str | None) -> Table:
    """The date may be in one column or in three, and the time of day in one more."""
    dates, parts = named(_DATE, table.names), [table.find(name) for name in ("year", "month", "day")]
    clocks = named(_CLOCK, table.names)
    if len(dates) == 1 and all(forecasts.source.find(name) is not None for name in (*dates, *clocks)):
        return table  # the forecasts are dated in the same way
    minutes = _minutes_of_day(table, clocks[0]) if len(clocks) == 1 else None
    has_other_time = named(vocabulary.VALID_TIME, table.names) + named(vocabulary.ANY_TIME, table.names)
    if set(has_other_time) - {*dates, *clocks} or (clocks and minutes is None):
        return table
    if len(dates) == 1 and clocks:
        day, used = times.times(table, dates[0], order)[0], dates
        if (day != day.astype("datetime64[D]")).any():
            return table
    elif not dates and None not in parts:
        numbers = {fold(name): values.numbers(table, name, ()) for name in parts}
        day, used = pd.to_datetime(pd.DataFrame(numbers), errors="coerce").to_numpy("datetime64[m]"), parts
        table.refuse(parts[2], np.isnat(day), "gives no date with its year and month.")
    else:
        return table
    time = day if minutes is None else day + minutes
    if clocks and (minute := table.find("minute")) is not None and not (time.view(np.int64) % 60).any():
        time = time + np.nan_to_num(values.numbers(table, minute, ())).astype("m8[m]")
    return _with_column(table, "valid_time", time.astype("datetime64[s]"), *used, *clocks)


def _station_of_file(file: str, stations: list[str]) -> str:
    """The station that a file or its folder is named after, or else the file's name."""
    title = file_title(file)
    # A short number in a name is more likely a month or a day.
    words = [title, *re.split(r"[\W_]+", title), Path(file).parent.name]
    words = [word for word in words if len(word) > 2 or not word.isdigit()]
    found = {at for at in same_names(words, stations) if at >= 0}
    return title if title in stations or len(found) != 1 else stations[found.pop()]


def _with_stations(table: Table, forecasts: Input, coords: tuple[Hashable, ...]) -> Table:
    """Where no column has a usual name for them, another column or the files' names may give the stations."""
    groups = forecasts.columns.groups
    if named(vocabulary.STATION, table.names) or any(table.find(name) is not None for name in groups):
        return table
    if all(coordinates.coordinate_names(each, coords) for each in (table, forecasts.source)):
        return table
    dims = None if forecasts.layout is None else list(forecasts.layout.sizes)
    places, _ = places_in(forecasts.source, groups, coords, dims)
    for label in places.identifiers or [name for name in groups if name != "scheme"][:1]:
        stations = list(dict.fromkeys(places.names[label])) if label in places.names else []
        options = {f"{name!r}": _texts(table, name) for name in named(_MAY_NAME_STATIONS, table.names)}
        if isinstance(table, Stacked) or table.path is not None:
            files, numbers = (
                (table.files, table.file_numbers)
                if isinstance(table, Stacked)
                else ([str(table.path)], np.zeros(len(table), int))
            )
            options["each file's name"] = numbers, [_station_of_file(each, stations) for each in files]
        for where, (codes, names) in options.items():
            # A column with a value for each row only counts the rows.
            counts_rows = len(names) == len(table) > len(stations) and names[0] in ("0", "1")
            if (same_names(names, stations) >= 0).any() and not counts_rows:
                logging.getLogger("jaxpost").info("%s: %s gives the station.", table.source, where)
                return _with_column(table, label, np.array(names, object)[codes])
    return table


def tidied(table: Table, forecasts: Input, given: Columns) -> Table:
    """`given` holds the user's options, or a model's."""
    table = _of_one_quantity(table, forecasts, given.obs)
    return _with_stations(_with_one_time(table, forecasts, given.date_order), forecasts, given.coords)
