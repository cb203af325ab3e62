"""Each row's run and place, and where the places are."""

import dataclasses
import logging
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxpost._io import coordinates
from jaxpost._io.archive import Archive
from jaxpost._io.calendars import is_monthly
from jaxpost._io.columns import Columns
from jaxpost._io.inputs import Input
from jaxpost._io.row_labels import Key, RowLabels, label_keys
from jaxpost._io.row_times import all_times, calendar_of
from jaxpost._io.runs import run_numbers
from jaxpost._io.source import Table
from jaxpost._io.values import first_rows, numbered
from jaxpost._scenarios.history import RunRows
from jaxpost._scenarios.places import Atlas, place_ids
from jaxpost.distributions import Ensemble
from jaxpost.labelled._sites import Positions, positions_of

_FEWEST_DISTINCT = 0.6  # of the places. With fewer positions, they differ in something else


def row_places(labels: RowLabels, groups: Sequence[Hashable]) -> tuple[np.ndarray, np.ndarray]:
    """The first row of each place, and each row's place among those."""
    place = numbered(np.zeros(len(labels.time), int), *map(labels.codes, groups))
    return first_rows(place), place


def issue_times(table: Any, columns: Columns, labels: RowLabels) -> np.ndarray:
    """In months, or in a model's calendar, the valid time less the lead would be some days out."""
    if not isinstance(table, Table):
        return table.on_rows(table.issued).astype(labels.time.dtype)
    if is_monthly(columns.lead_unit) or calendar_of(table, columns.time or columns.issue_time):
        return all_times(table, columns).issued
    return labels.time - labels.lead


def run_rows(table: Any, columns: Columns, labels: RowLabels, keys: Sequence[Key] | None = None) -> RunRows:
    """`keys` may name the `row_places` in a model's spelling."""
    first, place = row_places(labels, columns.groups)
    keys = label_keys(labels.at(first), columns.groups) if keys is None else keys
    hour = sum(run_numbers(columns.runs, labels.time, labels.lead), np.zeros(len(place), int))
    return RunRows(
        issue_times(table, columns, labels),
        labels.time,
        labels.lead.view(np.int64),
        hour,
        place_ids(keys)[place],
    )


def runs_of(archive: Archive, keys: Sequence[Key] | None = None) -> RunRows:
    return run_rows(archive.table, archive.columns, archive.labels, keys)


def raw_members_of(archive: Archive, rows: np.ndarray) -> np.ndarray | None:
    """(rows, members), in the user's units, if the raw forecast is an ensemble."""
    raw = archive.raw
    return np.asarray(raw.members)[rows] if isinstance(raw, Ensemble) and archive.columns.has_spread else None


def _atlas(positions: Positions, distance: str) -> Atlas:
    return Atlas.of(place_ids(list(positions)), np.array(list(positions.values())).reshape(-1, 3), distance)


def with_new_places(atlas: Atlas | None, positions: Positions | None) -> Atlas | None:
    if atlas is None or not positions or atlas.distance != "chordal":
        return atlas
    ids, coords = place_ids(list(positions)), np.array(list(positions.values()))
    return Atlas.of(np.concatenate([atlas.ids, ids]), np.concatenate([atlas.coords, coords]), atlas.distance)


def _on_a_plane(data: Input) -> Positions | None:
    """The cells of a grid along axes such as x and y, in the units of those."""
    from jaxpost._io.grids.labels import flattened

    layout, groups = data.layout, data.columns.groups
    assert layout is not None
    axes = coordinates.plane_axes(groups)
    if not axes or any(layout.labels[name].dtype.kind not in "iuf" for name in axes):
        return None
    sizes = {dim: size for name in groups for dim, size in layout.labels[name].sizes.items()}
    frame = pd.DataFrame({name: flattened(layout.labels[name], sizes) for name in groups})
    return dict(
        zip(label_keys(frame, groups), np.pad(frame[axes].to_numpy(float), [(0, 0), (0, 1)]), strict=True)
    )


def atlas_of(data: Input) -> Atlas | None:
    """By --coords, by a grid's own coordinates, or by a longitude and latitude that name a table's places."""
    columns: Any = data.columns
    usual = coordinates.coordinate_names(data.source)[:2]
    if not columns.coords and (data.layout is not None or set(usual) <= set(columns.groups)):
        data = data._replace(columns=dataclasses.replace(columns, coords=usual))
    atlas = None if not (positions := positions_of(data)) else _atlas(positions, "chordal")
    if (atlas is None or len(np.unique(atlas.coords, axis=0)) < 2) and data.layout is not None:
        atlas = None if not (positions := _on_a_plane(data)) else _atlas(positions, "plane")
    if atlas is None or not len(atlas.ids):
        return None
    if len(np.unique(atlas.coords, axis=0)) < _FEWEST_DISTINCT * len(atlas.ids):
        note = "%s: several series share each position, so their distances are not used to join them."
        logging.getLogger("jaxpost").info(note, data.source.source)
        return None
    return atlas
