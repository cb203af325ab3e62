"""Which column of an obs file holds the obs, and which give their valid time."""

import contextlib
import dataclasses
import logging
import re
import warnings
from collections.abc import Hashable
from typing import Any

from jaxpost._io import coordinates, inference, predictors, vocabulary
from jaxpost._io.columns import Columns
from jaxpost._io.inputs import Input
from jaxpost._io.source import InputError, Source, Table
from jaxpost._io.vocabulary import named

_NO_MEASUREMENT = re.compile(r"(.*_)?(qc|qf|flags?|quality|id|code)(_.*)?|year|month|day|hour|minute")


def _values(source: Any, forecasts: Input) -> list[Hashable]:
    """The columns that hold numbers, and are no labels."""
    labels = [*forecasts.columns.labels, *coordinates.coordinate_names(source, forecasts.columns.coords)]
    names = [name for name in source.names if name not in labels and not vocabulary.is_known(name)]
    names = [name for name in names if not named(vocabulary.HEIGHT, [name]) + named(_NO_MEASUREMENT, [name])]
    if isinstance(source, Table):
        return [name for name in names if predictors.holds_numbers(source, name)]
    mappings = {source.attributes(name).get("grid_mapping") for name in names}
    fields = {name: source.variable(name) for name in names if name in source.dataset.data_vars}
    fields = {
        name: each for name, each in fields.items() if each.dtype.kind in "iuf" and name not in mappings
    }
    return [name for name, each in fields.items() if each.ndim] or list(fields)


def _obs_name(source: Source, forecasts: Input, given: Hashable | None, is_remembered: bool) -> Hashable:
    if given is not None and (not is_remembered or source.find(given) is not None):
        return source.column(given, "--obs")
    first, numeric = forecasts.columns.forecasts[0], _values(source, forecasts)
    quantity = forecasts.source.attributes(first).get("standard_name", "unknown")
    candidates = (
        named(vocabulary.OBS, source.names)
        or named(vocabulary.LIKE_OBS, numeric)
        or [name for name in numeric if name == source.find(first)]
        or [name for name in numeric if source.attributes(name).get("standard_name") == quantity != "unknown"]
        or named(vocabulary.VALUE, numeric)
        or _named_by_parameter(forecasts.source, source)
        or _named_by_parameter(source, source)
    )
    name = inference.the_one(source, candidates or numeric, "the obs", "--obs")
    is_plain = any(named(each, [given]) for each in (vocabulary.OBS, vocabulary.VALUE))
    if (
        given is not None
        and not is_plain
        and not named(vocabulary.OBS, [name])
        and name != source.find(first)
    ):
        doubt = f"{name!r} is taken for the obs, which the model knows as {given!r}."
        warnings.warn(
            f"{source.source}: {doubt} Check that they are of the same thing.", UserWarning, stacklevel=2
        )
    elif not candidates:
        logging.getLogger("jaxpost").info("%s: %s is taken for the obs.", source.source, name)
    return name


def _named_by_parameter(forecasts: Source, source: Source) -> list[Hashable]:
    """harp's obs have a column for each parameter, and its forecasts say which they are of."""
    columns = named(vocabulary.QUANTITY, forecasts.names)
    parameters = forecasts.cells(columns[0]).dropna().unique() if columns else []
    return [name for name in map(source.find, parameters) if name is not None]


def _with_times(source: Any, columns: Columns, theirs: Columns) -> Columns:
    """By the names that the forecasts use, or else by the usual ones."""
    free = [name for name in source.names if name != columns.obs]
    if not isinstance(source, Table):
        dims = set(source.variable(columns.obs).dims)
        free = [name for name in free if set(source.variable(name).dims) <= dims]
    time, issue, lead = (
        None if name is None or source.find(name) not in free else source.find(name)
        for name in (theirs.time, theirs.issue_time, theirs.lead_column)
    )
    if time is not None:
        return dataclasses.replace(columns, time=time)
    if issue is not None and lead is not None:
        return dataclasses.replace(columns, issue_time=issue, lead=lead, lead_unit=theirs.lead_unit)
    has_fixed_lead = theirs.lead is not None and theirs.lead_column is None
    if has_fixed_lead and issue is not None and named(vocabulary.ISSUE_TIME, [issue]):
        return dataclasses.replace(columns, issue_time=issue, lead=theirs.lead)
    with contextlib.suppress(InputError):
        found = inference.with_times(source, columns, free, inference.Needs(lead=False))
        return found if found.time is None else dataclasses.replace(columns, time=found.time)
    free = [name for name in free if not named(vocabulary.ISSUE_TIME, [name])]
    times = (
        named(vocabulary.VALID_TIME, free)
        or named(vocabulary.OBS_TIME, free)
        or named(vocabulary.ANY_TIME, free)
        or [name for name in free if source.cells(name).dtype.kind == "M"]
        or [name for name in free if {"time", "date", "dttm"} & set(vocabulary.words(name).split("_"))]
    )
    if len(times) != 1:
        source.fail(f"no {source.noun} is clearly the time of the obs. Name it valid_time. {source.contents}")
    return dataclasses.replace(columns, time=times[0])


def obs_input(source: Any, forecasts: Input, given: Columns, is_remembered: bool) -> Input:
    """`given` holds the user's options or, if it `is_remembered`, a model's."""
    name = _obs_name(source, forecasts, given.obs, is_remembered)
    columns = Columns(obs=name, missing=given.missing, date_order=given.date_order)
    columns = _with_times(source, columns, forecasts.columns).checked(source)
    if isinstance(source, Table):
        return Input(source, columns, None)
    from jaxpost._io.grids.layout import lay_out

    return Input(
        source, columns, lay_out(source, dataclasses.replace(columns, obs=None, forecast=name), False)
    )
