"""Number the places of an archive and locate them, for a calibrator that relates one place to another."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxpost._io.inputs import Input
from jaxpost._io.observations.reports import places_in
from jaxpost._io.row_labels import Key, label_keys
from jaxpost._io.values import names
from jaxpost._runtime.records import saved_as
from jaxpost.calibration import Cases

Positions = Mapping[Key, np.ndarray]
"""By the names in the `by` and `pool` columns: longitude, latitude and altitude."""


def positions_of(data: Input) -> Positions | None:
    """Those that --coords names, if it is given."""
    source: Any = data.source
    columns, layout = data.columns, data.layout
    if not columns.coords:
        return None
    places, entry = places_in(
        source, columns.groups, columns.coords, None if layout is None else list(layout.sizes)
    )
    if layout is None:
        labels = {name: names(source, name)[0].to_numpy() for name in columns.groups}
    else:
        from jaxpost._io.grids.labels import flattened

        sizes = dict(entry.sizes)
        labels = {name: flattened(layout.labels[name], sizes) for name in columns.groups}
        entry = entry.to_numpy().ravel()
    first = np.unique(entry, return_index=True)[1]
    keys = label_keys(
        pd.DataFrame({name: each[first] for name, each in labels.items()}, first), columns.groups
    )
    found: dict[Key, np.ndarray] = {}
    for key, position in zip(keys, places.position[entry[first]], strict=True):
        if key not in found or np.isnan(found[key][:2]).any():  # a station that has moved keeps its first
            found[key] = position
    return found


@saved_as("sites")
class Sites(NamedTuple):
    keys: tuple[Key, ...] = ()
    coords: np.ndarray | None = None

    def with_keys(self, keys: Sequence[Key], positions: Positions | None) -> "Sites":
        """New sites come after the known ones, in the order of their names and not in that of the file."""
        new = sorted(set(keys) - set(self.keys))
        if self.coords is None and (self.keys or positions is None):
            return Sites((*self.keys, *new))
        located = [(positions or {}).get(key, np.full(3, np.nan)) for key in new]
        return Sites(
            (*self.keys, *new), np.reshape([*(() if self.coords is None else self.coords), *located], (-1, 3))
        )


def located(
    cases: Cases, series: Sequence[Key], stations: Sequence[Key], known: Sites, positions: Positions | None
) -> tuple[Cases, Sites]:
    """`series` holds the names in the `by` columns for each series, and `stations` those in `pool`."""
    is_row = ~np.isnat(cases.time)
    pairs, pair = np.unique(
        (np.arange(len(series))[:, None] * len(stations) + cases.station)[is_row], return_inverse=True
    )
    keys = [series[each // len(stations)] + stations[each % len(stations)] for each in pairs]
    sites = known.with_keys(keys, positions)
    numbers, site = {key: number for number, key in enumerate(sites.keys)}, np.zeros(is_row.shape, np.int64)
    site[is_row] = np.array([numbers[key] for key in keys], np.int64)[pair]
    return cases._replace(site=site, coords=sites.coords), sites
