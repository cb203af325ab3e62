"""Where one input is a field and the other is at stations, read the field at those stations."""

import dataclasses
from typing import Any

import numpy as np

from jaxpost._io import coordinates
from jaxpost._io.columns import Columns
from jaxpost._io.observations.reports import places_in
from jaxpost._io.source import Source, Table


def is_field(source: Any) -> bool:
    if isinstance(source, Table):
        return False
    from jaxpost._io.grids.sampling import field_dims

    return bool(field_dims(source))


def with_sites(columns: Columns, source: Source, named: bool = True) -> Columns:
    """With the `sites` and the `coords` of the source's stations, if it says where they are."""
    places, _ = places_in(source, columns.groups, columns.coords)
    if not places.has_position:
        return columns
    coords = tuple(map(str, coordinates.coordinate_names(source, columns.coords)))
    located = np.isfinite(places.position[:, :2]).all(1)
    chosen = [name for name in places.names.columns if name in map(source.find, columns.groups)]
    names = [name for name in (*chosen, *places.identifiers) if (places.names[name][located] != "").all()]
    sites: dict[str, tuple[Any, ...]] = {}
    if named and names:
        located &= ~places.names[names[0]].where(located).duplicated().to_numpy()
        sites[str(names[0])] = tuple(places.names[names[0]][located])
    else:
        located[located] = np.isin(
            np.arange(located.sum()), np.unique(places.position[located, :2], return_index=True, axis=0)[1]
        )
    sites |= {name: tuple(places.position[located, axis].tolist()) for axis, name in enumerate(coords)}
    return dataclasses.replace(columns, sites=sites, coords=coords)


def at_sites(source: Any, columns: Columns) -> Source:
    """A field at the `sites` of the columns. Anything else stays as it is."""
    if not columns.sites or not is_field(source):
        return source
    from jaxpost._io.grids.sampling import at_stations

    return at_stations(source, columns.sites, columns.coords, columns.missing)
