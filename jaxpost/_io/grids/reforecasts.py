"""Reforecasts, which repeat each date of today's model in earlier years, along a dimension `year`."""

import logging
from collections.abc import Hashable, Iterable, Mapping

import numpy as np
import pandas as pd

from jaxpost._io import calendars, vocabulary
from jaxpost._io.grids.labels import flattened
from jaxpost._io.grids.source import Grid

_YEARS = 20
"""EUPPBench numbers them from 1, the earliest, to this, the year before the date."""


def year_dims(dims: Iterable[Hashable]) -> list[Hashable]:
    return vocabulary.named(vocabulary.REFORECAST_YEAR, dims)[:1]


def _years_back(grid: Grid, dim: Hashable, year: np.ndarray, issued: np.ndarray) -> np.ndarray:
    if year.dtype.kind in "iuf" and not (year % 1).any():
        if year.min() >= 1 and year.max() <= _YEARS:
            note = f"{grid.source}: these are reforecasts, each {_YEARS + 1} − {dim} years before its date."
            logging.getLogger("jaxpost").info(note)
            return _YEARS + 1 - year.astype(np.int64)
        if year.min() >= 1800 and year.max() < 2200:
            return issued.astype("datetime64[Y]").astype(np.int64) + 1970 - year.astype(np.int64)
    grid.fail(
        f"{dim!r} looks like the years of a reforecast, but holds neither years such as 2004 nor the numbers "
        f"1 to {_YEARS}. Label it with the years, or give --by {dim} to treat each alone."
    )


def moved_back(
    grid: Grid, dim: Hashable, sizes: Mapping[Hashable, int], valid: np.ndarray, issued: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The true valid and issue times, flat over `sizes`. 29 February becomes the 28th where need be."""
    year = flattened(grid.loaded(dim), sizes)
    moved = calendars.add_months(issued, -12 * _years_back(grid, dim, year, issued))
    return moved + (valid - issued), moved


def repeated(grid: Grid, sizes: Mapping[Hashable, int], valid: np.ndarray, lead: np.ndarray) -> np.ndarray:
    """Which rows have the times of a reforecast that belongs to a later date of the model."""
    dates = [dim for dim in sizes if grid.variable(dim).dtype.kind == "M"]
    if not year_dims(sizes) or not dates:
        return np.zeros(len(valid), bool)
    date = pd.Series(flattened(grid.loaded(dates[0]), sizes))
    found = (date.groupby([valid, lead]).transform("max") > date).to_numpy()
    if found.any():
        note = f"{grid.source}: {found.sum()} reforecasts are left out, as later ones repeat their dates."
        logging.getLogger("jaxpost").info(note)
    return found
