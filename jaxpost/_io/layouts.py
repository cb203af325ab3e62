"""The habits of verif, harp and EUPPBench that their names alone do not show."""

import re
from collections.abc import Hashable

import pandas as pd

from jaxpost._io.columns import Columns
from jaxpost._io.source import Source, Table, fold
from jaxpost._io.vocabulary import OBS, REFORECAST_YEAR, named, words

_VERIF_TIMES = ("unixtime", "date", "time")
_VERIF_FORECASTS = {"fcst", "e0", "ensemble"}
_VERIF_OTHERS = {"leadtime", "location", "hour", "lat", "lon", "altitude", "elev", "obs"}


def is_verif(source: Source) -> bool:
    names = set(map(words, source.names))
    has_labels = "leadtime" in names and bool(names & set(_VERIF_TIMES))
    if has_labels and "unixtime" in names:
        return True
    is_whole = names & _VERIF_FORECASTS or names <= {*_VERIF_OTHERS, *_VERIF_TIMES}
    return has_labels and "location" in names and bool(is_whole)


def _is_valid_time(table: Table, time: Hashable) -> bool:
    """Whether all the leads at one time and place have one obs, as only a valid time allows."""
    obs, place = named(OBS, table.names), table.find("location")
    if not obs or place is None:
        return False
    head = table.frame.iloc[:100_000]
    values = pd.to_numeric(head[obs[0]], errors="coerce")
    groups = values.groupby([head[name] for name in (time, place, table.find("hour")) if name is not None])
    several = (groups.count() > 1) & (groups.max() != values.mode().max())  # dry days show nothing
    return bool(several.sum() >= 5 and (groups.max() == groups.min())[several].all())


def verif_issue_time(source: Source, free: list[Hashable]) -> list[Hashable]:
    """In verif's files, `unixtime`, `date` or `time` is when the forecast was issued."""
    if not is_verif(source):
        return []
    found = [name for usual in _VERIF_TIMES for name in free if words(name) == usual][:1]
    return [] if found and isinstance(source, Table) and _is_valid_time(source, found[0]) else found


def verif_hour(table: Table, issue_time: Hashable) -> Hashable | None:
    """The column that holds the hour of the run, beside verif's `date`."""
    return table.find("hour") if words(issue_time) == "date" and is_verif(table) else None


def without_verif_probabilities(names: list[Hashable]) -> list[Hashable]:
    """verif's p0 and p1 are the probabilities of not exceeding 0 and 1, and not members."""
    return [name for name in names if not re.fullmatch(r"p[\d_]+", words(name))]


def harp_obs(source: Source, free: list[Hashable]) -> list[Hashable]:
    """harp names the column of obs after the parameter, as its column `parameter` does."""
    parameters = {
        fold(cell) for name in free if words(name) == "parameter" for cell in source.cells(name).unique()
    }
    return [name for name in free if fold(name) in parameters]


def refuse_reforecast_table(table: Table, columns: Columns, free: list[Hashable]) -> None:
    """A reforecast that was made a table has each date once for each `year`."""
    for name in named(REFORECAST_YEAR, free):
        head = table.frame.iloc[:100_000]
        years = head[name].groupby([head[label] for label in columns.labels], observed=True).nunique()
        if (years > 1).any():
            table.fail(
                f"one time has several values of {name!r}, as in a reforecast. Write the true date of each "
                f"row, or pass the data as NetCDF or a Dataset, with {name!r} as a dimension."
            )
