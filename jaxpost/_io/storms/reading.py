"""From a table or a grid to checked storms."""

import dataclasses
import logging
import warnings
from collections.abc import Hashable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxpost._io import values
from jaxpost._io.bounds import note_rows, rounding_of
from jaxpost._io.columns import Columns, as_tuple
from jaxpost._io.converting import in_one_unit, with_units_by_column
from jaxpost._io.inputs import Input
from jaxpost._io.opening import open_all
from jaxpost._io.source import Table, listing
from jaxpost._io.storms import roles

_WIDEST = 20_000  # km
_GROSS_JUMP, _MOST_GROSS, _FEWEST_TO_JUDGE = 8, 10, 50


class Storms(NamedTuple):
    """Each array has an entry for every row of the table. NaN means missing."""

    table: Table
    columns: Columns
    """`by` tells the storms apart."""
    files: tuple[Path, ...]
    rows: dict[str, np.ndarray]
    """Those of each storm, by its name."""
    coords: np.ndarray
    distance: str
    """`"plane"` for coords in km, and `"lonlat"` for degrees."""
    forecast: np.ndarray
    obs: np.ndarray
    basin: pd.Series | None


def _without_gross_values(table: Table, column: Hashable, rain: np.ndarray, plausible: float) -> np.ndarray:
    """Rain's highest values lie close together, so a few that are many times all the rest are not rain."""
    distinct = np.unique(rain[rain > 0])
    top = distinct[-_MOST_GROSS - 1 :]
    jumps = np.flatnonzero(top[1:] > np.fmax(_GROSS_JUMP * top[:-1], plausible))
    if len(distinct) < _FEWEST_TO_JUDGE or not len(jumps):
        return rain
    gross = rain > top[jumps[0]]
    table.warn(
        gross,
        f"{table.noun} {str(column)!r} is {top[jumps[0] + 1]:g} or more, where the rest reach "
        f"{top[jumps[0]]:g}. That counts as missing. Mend it, or declare a code with --missing.",
    )
    return np.where(gross, np.nan, rain)


def _rain(table: Table, column: Hashable | None, missing: Any, plausible: float) -> np.ndarray:
    if column is None:
        return np.full(len(table), np.nan)
    rain = values.numbers(table, column, missing)
    problem = "is negative, which rain cannot be. Mend it, or declare it with --missing."
    table.refuse(column, rain < -rounding_of(rain) * (1 + 1e-6), problem)
    note_rows(table, rain < 0, "a value is just below 0, as rounding leaves it, and is read as 0.")
    return _without_gross_values(table, column, np.maximum(rain, 0), plausible)


def _places(table: Table, columns: Columns) -> tuple[np.ndarray, str]:
    # A coordinate may well be −999 km, so only the declared codes are missing.
    found = [
        table.cells(name).to_numpy(float, na_value=np.nan)
        if table.cells(name).dtype.kind in "iuf"
        else values.numbers(table, name, columns.missing)
        for name in columns.coords
    ]
    coords = values.without_declared(np.stack(found, 1), columns.missing)
    if roles.is_on_sphere(table, columns.coords):
        for name, axis, reach in zip(columns.coords, coords.T, (720, 90), strict=True):
            problem = f"is beyond {reach}°. Check that the longitude and the latitude are not swapped."
            table.refuse(name, np.abs(axis) > reach, problem)
        return coords, "lonlat"
    coords = coords * [roles.kilometres_in(table, name) or 1 for name in columns.coords]
    for name, axis in zip(columns.coords, coords.T, strict=True):
        problem = f"is over {_WIDEST:,} km from 0. If these are metres, end the name in _m."
        table.refuse(name, np.abs(axis) > _WIDEST, problem)
    return coords, "plane"


def _repeats(storm: np.ndarray, coords: np.ndarray, distance: str) -> np.ndarray:
    x = coords[:, 0] % 360 if distance == "lonlat" else coords[:, 0]
    frame = pd.DataFrame({"storm": storm, "x": x, "y": coords[:, 1]})
    return frame.duplicated().to_numpy() & ~np.isnan(coords).any(1)


def _grouped(table: Table, by: Any) -> tuple[np.ndarray, list[pd.Series]]:
    labels = [values.names(table, name) for name in by]
    codes = values.numbered(np.zeros(len(table), int), *(codes for _, codes in labels))
    return codes, [cells for cells, _ in labels]


def _storm_rows(
    table: Table, columns: Columns, coords: np.ndarray, distance: str
) -> tuple[dict[str, np.ndarray], Columns]:
    """Times tell the storms apart where nothing else does, and the hours of one storm."""
    by, (storm, labels) = list(columns.by), _grouped(table, columns.by)
    repeats = _repeats(storm, coords, distance)
    times = [name for name in roles.clocks(table) if name not in by and table.cells(name).nunique() > 1]
    if times and (not by or repeats.any()):
        storm, labels = _grouped(table, by := by + times)
        repeats = _repeats(storm, coords, distance)
        logging.getLogger("jaxpost").info("%s: each %s is a storm.", table.source, " and ".join(map(str, by)))
    if repeats.any():
        table.fail(
            f"{table.place(repeats)} lies at the same {listing(columns.coords)} as an earlier pixel of its "
            f"storm. Remove one, or name the {table.noun} that tells the storms apart with --storm."
        )
    groups = pd.Series(storm).groupby(storm).indices.values()
    names = [" ".join(values.as_name(each.iloc[rows[0]]) for each in labels) or "storm" for rows in groups]
    if len(set(names)) < len(names):
        names = [f"{name} ({number})" for number, name in enumerate(names, 1)]
    return dict(zip(names, map(np.asarray, groups), strict=True)), dataclasses.replace(columns, by=by)


def _basins(table: Table, column: Hashable, missing: Any) -> pd.Series:
    """Each row's basin as text. An empty cell, a declared code and False lie in no basin."""
    codes, found = values.distinct(table, column)
    names = [values.as_name(each.decode() if isinstance(each, bytes) else each).strip() for each in found]
    outside = {"", "False", *map(values.as_name, missing)}
    basins = pd.Series(np.array([*(None if name in outside else name for name in names), None])[codes])
    if basins.isna().all():
        warnings.warn(f"{table.source}: no pixel lies in a basin of {column!r}.", UserWarning, stacklevel=2)
    return basins


def read_storms(
    data: Any,
    given: Columns,
    sheet: str | None,
    model: Columns | None = None,
    basin: Hashable | None = None,
    plausible: float = 0,
) -> Storms:
    """An archive, or new storms for a `model`, whose units they are brought to.

    Rain up to `plausible` is never a gross error, as one small cell may stand alone in drizzle.
    """
    earlier = model or Columns()
    # As labels, these columns are kept as they are written, so that storm 007 is not 7.
    labels = (*given.by, *earlier.by, *roles.USUAL_STORM_NAMES, *as_tuple(basin))
    opened = open_all(data, None, dataclasses.replace(given, by=labels), sheet)
    source: Any = opened.source
    columns = roles.with_roles(source, given, earlier, needs_obs=model is None)
    basin = None if basin is None else source.column(basin, "--basin")
    if not isinstance(source, Table):
        from jaxpost._io.storms.pixels import as_pixels

        source, columns = as_pixels(source, columns, as_tuple(basin))
    converted = in_one_unit(Input(with_units_by_column(source, columns), columns, None), model)
    table, columns = converted.source, converted.columns
    assert isinstance(table, Table)
    coords, distance = _places(table, columns)
    rows, columns = _storm_rows(table, columns, coords, distance)
    forecast, obs = (
        _rain(table, name, columns.missing, plausible) for name in (columns.forecast, columns.obs)
    )
    forecast = np.where(np.isnan(coords).any(1), np.nan, forecast)
    basins = None if basin is None else _basins(table, basin, columns.missing)
    return Storms(table, columns, opened.files, rows, coords, distance, forecast, obs, basins)
