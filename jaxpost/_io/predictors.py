"""Which columns are further predictors or other weather models, and their values."""

import dataclasses
import logging
import os
import re
import warnings
from collections.abc import Callable, Hashable, Mapping, Sequence

import numpy as np
import pandas as pd

from jaxpost._io import values as _values
from jaxpost._io.amounts import roots
from jaxpost._io.bounds import Bounds
from jaxpost._io.columns import Columns, Extra
from jaxpost._io.moments import moments
from jaxpost._io.source import Rows, Source, listing

_log = logging.getLogger("jaxpost")
_LIKE_A_NUMBER = re.compile(r"(?!\d\d?\.\d\d?\.\d{4}$)[-+−(]?[.,]?\d[\d.,'\s]*([eE][-+]?\d+)?[%)-]?")
_ROWS_TO_COMPARE = 20_000
_LIKE_THE_OBS = 0.98  # the correlation of what a predictor and the obs each add to the forecast


def holds_numbers(table: Rows, name: Hashable) -> bool:
    """Mostly. A stray word, or a form such as 1,200.5, is a fault to report, not a column to skip."""
    cells = table.cells(name)
    if name == "" or re.fullmatch(r"Unnamed: \d+", str(name)) or cells.dtype.kind in "mM":
        return False  # the first two are the row numbers that R and pandas write
    if cells.dtype.kind in "biuf":
        return True
    text = cells.dropna().iloc[:1000].astype(object).map(lambda cell: str(cell).strip())
    filled = [cell for cell in text if cell not in _values.MISSING_WORDS]
    return 2 * sum(bool(_LIKE_A_NUMBER.fullmatch(cell)) for cell in filled) > len(filled)


def _model_names(models: Sequence[Sequence[Hashable]]) -> list[str]:
    """What each model's columns begin with, such as egrr for egrr_1 to egrr_23."""
    stems = [os.path.commonprefix(list(map(str, columns))) for columns in models]  # noqa: RUF071
    stems = [
        stem if len(each) == 1 else re.sub(r"[\W_]*\d*$", "", stem)
        for stem, each in zip(stems, models, strict=True)
    ]
    return [stem if stem and stems.count(stem) == 1 else f"other{k}" for k, stem in enumerate(stems, 1)]


def with_extras(source: Source, columns: Columns, suits: Callable[[Hashable], bool]) -> Columns:
    """Once every other role is filled. A pattern takes the columns that have none, and that it `suits`."""
    if not columns.predictors and not columns.other_members:
        return columns
    taken, chosen = set(columns.used), []
    for pattern in (each for given in columns.predictors for each in source.patterns(given)):
        matches = source.columns([pattern], "--predictors")
        if source.is_pattern(pattern):
            free = [name for name in matches if name not in taken]
            if not (matches := [name for name in free if suits(name)]):
                source.fail(
                    f"each {source.noun} that matches {pattern!r} has another role, or is no predictor."
                )
            rest = (
                f". Skipped: {listing(skipped)}" if (skipped := [n for n in free if n not in matches]) else ""
            )
            _log.info("%s: --predictors %s takes %s%s.", source.source, pattern, listing(matches, 30), rest)
        chosen += matches
    if columns.obs in chosen:
        source.fail(
            f"--predictors names the obs, {columns.obs!r}, which are not known when a forecast is issued."
        )
    models = zip(_model_names(columns.other_members), columns.other_members, strict=True)
    extras = [Extra(str(name), (name,)) for name in dict.fromkeys(chosen)]
    extras += [Extra(name, tuple(members), is_model=True) for name, members in models]
    names = pd.Index([name for extra in extras for name in extra.predictors])
    if names.has_duplicates:
        source.fail(f"two predictors would be named {names[names.duplicated()][0]!r}. Rename one.")
    return dataclasses.replace(columns, predictors=(), other_members=(), extras=tuple(extras))


def with_found_extras(source: Source, columns: Columns) -> Columns:
    """A model's extras as new data name them. Those that it lacks count as missing."""
    found = {name: source.find(name) for name in columns.extra_columns}
    # Names match in any letter case, but `t` must not stand in for `T` if the model uses both.
    found = {name: None if match != name and match in found else match for name, match in found.items()}
    if absent := [name for name, match in found.items() if match is None]:
        doubt = f"{source.source}: the model uses {listing(absent)}, which this lacks. It forecasts without."
        warnings.warn(doubt, UserWarning, stacklevel=2)
    extras = [
        extra._replace(columns=tuple(found[name] for name in extra.columns if found[name] is not None))
        for extra in columns.extras
    ]
    return dataclasses.replace(columns, extras=tuple(extras))


def numbers(table: Rows, column: Hashable, missing: Sequence[float | str]) -> np.ndarray:
    cells = table.cells(column)
    return (
        cells.to_numpy(float, na_value=np.nan)
        if cells.dtype.kind == "b"
        else _values.numbers(table, column, missing)
    )


def read_predictors(
    table: Rows,
    columns: Columns,
    bounds: Bounds,
    rooted: Sequence[str],
    by_case: Callable[[np.ndarray], np.ndarray],
) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """The predictors by name, and the members (cases, members) of each other weather model.

    `by_case` turns a column into (cases, values): one, or one for each member that has a row.
    """

    def read(extra: Extra, column: Hashable) -> np.ndarray:
        values = numbers(table, column, columns.missing)
        if extra.is_model:
            values = bounds.forecasts(column, values)
        return by_case(roots(table, column, values) if extra.name in rooted else values)

    found: dict[str, np.ndarray] = {}
    models: dict[str, np.ndarray] = {}
    for extra in columns.extras:
        values = np.hstack(
            [read(extra, column) for column in extra.columns] or [by_case(np.full(len(table), np.nan))]
        )
        summary = moments(values) if extra.is_model or values.shape[1] > 1 else values.T
        found |= dict(zip(extra.predictors, summary, strict=False))
        if extra.is_model:
            models[extra.name] = values
    return found, models


def check_models(source: Source, columns: Columns, has_members: Callable[[Hashable], bool]) -> None:
    """`has_members` says whether one column holds several members."""
    for extra in columns.extras:
        if extra.is_model and len(extra.columns) == 1 and not has_members(extra.columns[0]):
            source.fail(
                f"--other-members selects {listing(extra.columns)} alone, which has no spread. Give a "
                "model's members together, as a,b,c or a pattern. A single forecast goes in --predictors."
            )


def _unexplained(values: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """What a line in the mean leaves of the values, as a unit vector. It is 0 if only rounding is left."""
    size, mean, values = np.linalg.norm(values), mean - mean.mean(), values - values.mean()
    values = values - mean * (mean @ values) / max(mean @ mean, 1e-300)
    return values / np.linalg.norm(values) if np.linalg.norm(values) > 1e-9 * size else 0 * values


def warn_of_leaks(
    table: Rows,
    obs: np.ndarray,
    mean: np.ndarray,
    predictors: Mapping[str, np.ndarray],
    rooted: Sequence[str],
) -> None:
    """`obs` and `mean` are in the user's units."""
    if not predictors:
        return
    rows = np.flatnonzero(~np.isnan(obs + mean))
    rows = rows[:: len(rows) // _ROWS_TO_COMPARE + 1]
    for name, values in predictors.items():
        both = rows[~np.isnan(values[rows])]
        given = values[both] ** 2 if name in rooted else values[both]
        # The likeness must rest on more than a few wet days.
        if len(both) < 10 or (obs[both] != np.median(obs[both])).sum() < 8:
            continue
        if abs(_unexplained(given, mean[both]) @ _unexplained(obs[both], mean[both])) > _LIKE_THE_OBS:
            table.warn(
                ~np.isnan(values + obs),
                f"the predictor {name!r} is the obs under another name, or nearly. Unless it is known "
                "when the forecast is issued, these scores cannot be had in practice: leave it out.",
            )
