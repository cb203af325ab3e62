"""Number the places of an archive and locate them, for a calibrator that relates one place to another."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxpost._io.inputs import Input
from jaxpost._io.observations.reports import places_in
from jaxpost._io.row_labels import Key, label_keys
from jaxpost._io.values import names
from jaxpost._runtime.records import saved_as
from jaxpost.calibration import Calibrator, Cases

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


def warn_if_coords_are_lost(coords: Any, data: Input, calibrators: Iterable[Calibrator]) -> None:
    """`coords` are those that the user gave. They may be columns of the separate obs alone."""
    is_lost = coords is not None and len(coords) and not data.columns.coords
    if is_lost and any(each._serves_new_sites for each in calibrators):
        doubt = (
            "this lacks a column of --coords, so the network knows no positions and no neighbours. "
            "Add those columns to the forecasts."
        )
        warnings.warn(f"{data.source.source}: {doubt}", UserWarning, stacklevel=3)


@saved_as("sites")
class Sites(NamedTuple):
    keys: tuple[Key, ...] = ()
    coords: np.ndarray | None = None

    def with_keys(self, keys: Sequence[Key], positions: Positions | None) -> "Sites":
        """New sites come after the known ones, in the order of their names and not in that of the file."""
        new = sorted(set(keys) - set(self.keys))
        if self.coords is None and (self.keys or positions is None):
            return Sites((*self.keys, *new))
        names, coords = (*self.keys, *new), np.full((len(self.keys) + len(new), 3), np.nan)
        if self.coords is not None:
            coords[: len(self.keys)] = self.coords
        for site in np.flatnonzero(np.isnan(coords[:, :2]).any(1)):  # a position may come in a later run
            coords[site] = (positions or {}).get(names[site], coords[site])
        return Sites(names, coords)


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
