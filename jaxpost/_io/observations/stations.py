"""Join obs that were made at stations, whether they are kept as a table or as a Dataset."""

import warnings
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxpost._io import coordinates, vocabulary
from jaxpost._io.columns import Columns
from jaxpost._io.inputs import Input
from jaxpost._io.observations.matches import Awaited, Matches, wanted_times
from jaxpost._io.observations.reports import Reports, places_in, read_reports
from jaxpost._io.observations.timing import minutes, nearest_in_time, tolerance_for
from jaxpost._io.places import Pairing, Places, paired
from jaxpost._io.row_times import read_times
from jaxpost._io.source import InputError, listing

_FAR_KM = 50


def _latest(source: str, reports: Reports, pairing: Pairing) -> np.ndarray:
    """The reports that count: of several for one place and time, the last."""
    table = pd.DataFrame({"place": pairing.theirs[reports.place], "time": reports.time})
    is_replaced = table.duplicated(keep="last").to_numpy()
    if not is_replaced.any():
        return np.arange(len(table))
    last = pd.Series(reports.value).groupby([table["place"], table["time"]]).transform("last").to_numpy()
    if len(changed := np.flatnonzero(np.abs(reports.value - last) > 1e-6 * np.abs(last))):
        first = changed[0]
        where = [*reports.places.titles(reports.place[[first]]), np.datetime64(int(reports.time[first]), "m")]
        doubt = (
            f"{source}: {len(changed)} obs are followed by another value for the same place and time, as "
            f"{reports.value[first]:g} is by {last[first]:g} at {listing(where[not pairing.by :])}."
        )
        if len(changed) >= 10 and 2 * len(changed) > (~is_replaced).sum():
            raise InputError(f"{doubt} Keep one quantity, and name the stations alike in both inputs.")
        warnings.warn(f"{doubt} The later one is taken as a correction.", UserWarning, stacklevel=2)
    return np.flatnonzero(~is_replaced)


def _station_count(places: Places) -> int:
    if places.identifiers:
        return len(places.names[places.identifiers].drop_duplicates())
    return (
        len(np.unique(np.nan_to_num(places.position[:, :2]), axis=0))
        if places.has_position
        else len(places.names)
    )


def _checked_pairing(source: str, ours: Places, theirs: Places) -> Pairing:
    pairing = paired(ours, theirs)
    if not pairing.by and max(counts := (_station_count(ours), _station_count(theirs))) > 1:
        raise InputError(
            f"{source}: the forecasts are at {counts[0]} places and the obs at {counts[1]}, and nothing says "
            "which is which. Give both a column such as station, or name their coordinates with --coords."
        )
    if ours.has_position and theirs.has_position:
        example = np.zeros(pairing.theirs.max() + 1, int)
        example[pairing.theirs] = np.arange(len(pairing.theirs))
        other = theirs.position[example[pairing.ours], :2]
        km = np.linalg.norm(
            coordinates.on_sphere(ours.position[:, :2]) - coordinates.on_sphere(other), axis=1
        )
        if (far := (pairing.ours >= 0) & (km > _FAR_KM)).any():
            doubt = (
                f"{source}: by their coordinates, the obs and the forecasts of {listing(ours.titles(far), 5)}"
            )
            warnings.warn(f"{doubt} are over {_FAR_KM} km apart. Check them.", UserWarning, stacklevel=2)
    return pairing


def _awaited_places(awaited: Awaited, columns: Columns, ours: Places) -> Places:
    """With what today's forecasts say of each, such as its position."""
    groups = pd.DataFrame(awaited.groups, range(len(awaited.groups)), pd.Index(columns.groups), dtype=object)
    shared = [name for name in groups.columns if name in ours.names.columns]
    today = ours.names.assign(**{"": range(len(ours.names))})
    if shared:
        found = groups[shared].merge(today.drop_duplicates(shared), "left", on=shared)
    else:
        found = today.iloc[np.zeros(len(groups), int)].reset_index(drop=True)
    position = np.vstack([ours.position, np.full(3, np.nan)])[found.pop("").fillna(-1).to_numpy(int)]
    for axis, pattern in enumerate((coordinates.LONGITUDE, coordinates.LATITUDE)):
        for name in groups.columns:
            if name in columns.coords[axis : axis + 1] or vocabulary.named(pattern, [name]):
                position[:, axis] = pd.to_numeric(groups[name], errors="coerce")
                found = found[shared]
    return Places(found.where(found.notna(), ""), position)


def _first_members(table: Any, columns: Columns) -> Any:
    """An index of one row for each forecast, where each member has a row."""
    return ... if columns.member_id is None else ~table.frame.duplicated(columns.labels).to_numpy()


def join_reports(
    forecasts: Input, obs: Input, coords: Sequence[Hashable], awaited: Awaited | None
) -> tuple[Any, np.ndarray | None, Matches]:
    """The obs of each forecast, as an array or for a grid as a variable, and those of the `awaited` ones."""
    source: Any = forecasts.source
    layout, groups = forecasts.layout, [name for name in forecasts.columns.groups if name != "scheme"]
    reports = read_reports(obs, groups, coords)
    ours, entry = places_in(source, groups, coords, None if layout is None else list(layout.sizes))
    pairing = _checked_pairing(obs.source.source, ours, reports.places)
    kept = _latest(obs.source.source, reports, pairing)
    if layout is None:
        place, valid = entry, read_times(source, forecasts.columns)[0]
    else:
        sizes = {dim: size for dim, size in layout.sizes.items() if dim in (*entry.dims, *layout.rows)}
        place, valid = (each.set_dims(sizes).transpose(*sizes).to_numpy() for each in (entry, layout.valid))
    valid = minutes(valid)
    times = wanted_times(pd.unique(valid.ravel()), awaited)
    tolerance, is_used = tolerance_for(times), np.zeros(len(kept) + 1, bool)

    def look_up(pairs: Pairing, place: np.ndarray, time: np.ndarray) -> np.ndarray:
        theirs = pairs.theirs[reports.place[kept]]
        index = nearest_in_time(theirs, reports.time[kept], pairs.ours[place], time, tolerance)
        is_used[index] = True
        return np.append(reports.value[kept], np.nan)[index]

    found, earlier = np.asarray(look_up(pairing, place, valid)), None
    is_wanted = np.isin(pairing.theirs, pairing.ours)
    if awaited is not None and len(awaited.time):
        pairs = paired(_awaited_places(awaited, forecasts.columns, ours), reports.places)
        if pairs.by or len(awaited.groups) == 1:
            earlier = look_up(pairs, awaited.group, minutes(awaited.time))
            is_wanted |= np.isin(pairs.theirs, pairs.ours)
    is_counted = _first_members(source, forecasts.columns) if layout is None else ...
    matches = Matches(
        by=pairing.by,
        tolerance=tolerance,
        forecasts=found[is_counted].size,
        forecasts_matched=int((~np.isnan(found[is_counted])).sum()),
        obs=len(kept),
        obs_matched=int(is_used[:-1].sum()),
        places_without_obs=ours.titles(pairing.ours < 0),
        places_without_forecasts=reports.places.titles(~is_wanted),
        times=(times, reports.time),
    )
    return found if layout is None else type(entry)(tuple(sizes), found), earlier, matches
