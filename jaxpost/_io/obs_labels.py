"""Warn where a label that came with the obs tells of another time or place than the forecast's."""

import itertools
import re
from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from jaxpost._io import coordinates, times, values, vocabulary
from jaxpost._io.columns import Columns
from jaxpost._io.label_tables import clock_table, label_table
from jaxpost._io.row_times import all_times
from jaxpost._io.source import InputError, Source
from jaxpost._io.vocabulary import named, words

_SAME_TIME = np.timedelta64(1, "h")
_SAME_DEGREES = 0.75
"""Half a cell of a coarse grid, as a forecast may be that of the point nearest to a station."""
_COORDINATES = {"latitude": r"(.*_)?lat(itude)?(_obs)?", "longitude": r"(.*_)?lon(g|gitude)?(_obs)?"}
_ADVICE = "Check that the obs and the forecasts belong together."


def check_obs_time(source: Source, columns: Columns, names: Sequence[Hashable]) -> None:
    """`names` hold the times of obs that stand beside their forecasts."""
    for name in names:
        table = clock_table(source, columns, name)
        table = table.take(np.flatnonzero(table.cells(name).notna()))
        try:
            made, valid = times.times(table, name, columns.date_order)[0], all_times(table, columns).valid
        except InputError:
            continue  # a column with no role need not hold times
        differs = np.abs(made - valid) > _SAME_TIME
        if words(name).endswith("date"):
            differs &= made != valid.astype("datetime64[D]")
        if differs.any():
            first = differs.argmax()
            table.warn(differs, f"{name!r} is {made[first]}, but the valid time is {valid[first]}. {_ADVICE}")


def check_obs_place(source: Source, names: Sequence[Hashable]) -> None:
    """Two of the `names` that give one coordinate, or one station, must agree."""
    for kind, pattern in _COORDINATES.items():
        for pair in itertools.combinations(named(re.compile(pattern), names), 2):
            table = label_table(source, pair)
            ours, theirs = (pd.to_numeric(table.cells(name), errors="coerce") for name in pair)
            differs = (coordinates.degrees_apart(ours, theirs) > _SAME_DEGREES).to_numpy()
            if differs.all():
                table.warn(differs, f"{pair[0]!r} and {pair[1]!r} give another {kind}. {_ADVICE}")
                return
    for station in named(vocabulary.STATION, names):
        for name in named(re.compile(f"obs_{words(station)}|{words(station)}_obs"), names):
            table = label_table(source, [station, name])
            one, other = (table.cells(each).map(values.as_name).to_numpy() for each in (station, name))
            table.warn(one != other, f"{station!r} and {name!r} name another station. {_ADVICE}")
