"""Reforecasts, which repeat each date of today's model in earlier years, along a dimension `year`."""

import logging
from collections.abc import Hashable, Iterable

import numpy as np
import pandas as pd

from jaxpost._io import calendars, vocabulary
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
    grid: Grid, dim: Hashable, year: np.ndarray, valid: np.ndarray, issued: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The true valid and issue times, and the rows that a later date repeats. Each array is flat.

    29 February becomes the 28th in a year that lacks it.
    """
    moved = calendars.add_months(issued, -12 * _years_back(grid, dim, year, issued))
    rows = pd.DataFrame({"moved": moved, "lead": valid - issued, "issued": issued})
    repeated = rows.groupby(["moved", "lead"])["issued"].transform("max") > rows["issued"]
    if repeated.any():
        note = f"{grid.source}: {repeated.sum()} reforecasts are left out, as later ones repeat their dates."
        logging.getLogger("jaxpost").info(note)
    return moved + (valid - issued), moved, repeated.to_numpy()
