"""Which predictors are amounts, as rain is, and so take the forecast's transform."""

import logging
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np

from jaxpost._io.bounds import ROUNDING
from jaxpost._io.columns import Columns
from jaxpost._io.source import Rows, listing
from jaxpost.calibration._gross_rules import is_like_a_code

_STRAY_SHARE = 1e-3  # of the sum of the values' sizes, which may be negative


def undecided(columns: Columns) -> dict[str, Hashable]:
    """By name, the column of each predictor whose values must tell. The others are of the forecast's kind."""
    singles = {extra.name: extra.columns[0] for extra in columns.extras if not extra.is_model}
    return {name: column for name, column in singles.items() if column not in columns.forecasts}


def extent(values: np.ndarray, early: Any) -> np.ndarray:
    """(2, 4), for the `early` values and for all: the least, the greatest, and the sums below and above 0."""

    def of(some: np.ndarray) -> list[float]:
        some = some[~(np.isnan(some) | is_like_a_code(some))]  # one code must not decide for all rows
        return [
            some.min(initial=np.inf),
            some.max(initial=-np.inf),
            -some[some < 0].sum(),
            some[some > 0].sum(),
        ]

    return np.array([of(values[early]), of(values)])


def _is_amount(extents: np.ndarray) -> bool:
    """Whether values reach down to 0 and stop there. Later rows have a say only if there is no early one."""
    early, every = np.moveaxis(extents, 0, -1)
    low, high, below, above = early if np.isfinite(early[0]).any() else every
    return bool(low.min() <= 0.1 * high.max() and below.sum() <= _STRAY_SHARE * above.sum())


def amounts(source: str, columns: Columns, extents: Iterable[Mapping[str, np.ndarray]]) -> tuple[str, ...]:
    """The extras that take a transform, from each block's `extent` of those that are `undecided`."""
    blocks, open_names = list(extents), undecided(columns)
    names = tuple(
        extra.name
        for extra in columns.extras
        if extra.name not in open_names or _is_amount(np.array([block[extra.name] for block in blocks]))
    )
    note = "%s: of the predictors, --transform applies to %s."
    logging.getLogger("jaxpost").info(note, source, listing(names, 30) or "none")
    return names


def roots(table: Rows, column: Hashable, values: np.ndarray) -> np.ndarray:
    negative = values < -ROUNDING
    table.warn(
        negative, f"the predictor {column!r} is negative and has no square root, so it counts as missing."
    )
    return np.where(negative, np.nan, np.sqrt(np.maximum(values, 0)))
