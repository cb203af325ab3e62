"""Quantiles and probabilities that have a row, or an entry of a dimension, for each level or threshold."""

import dataclasses
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from jaxpost._io import inference, vocabulary
from jaxpost._io.columns import Columns, as_tuple
from jaxpost._io.forms import names as form_names
from jaxpost._io.forms.form import Form
from jaxpost._io.forms.names import Event
from jaxpost._io.inference import free_names
from jaxpost._io.opening import Given
from jaxpost._io.source import Source, Table, fold
from jaxpost._io.vocabulary import named


def is_threshold(source: Source, name: Hashable) -> bool:
    """IMPROVER names its thresholds after the quantity."""
    return bool(named(form_names.THRESHOLD_ID, [name])) or "spp__relative_to_threshold" in source.attributes(
        name
    )


def _numbers_along(source: Source, name: Hashable) -> np.ndarray:
    """Its different values, in the order in which members are read. float32 is read as it prints."""
    labels = source.cells(name).drop_duplicates().to_numpy()
    text = pd.Series(labels.astype(str)).str.strip().str.replace(getattr(source, "decimal", "."), ".")
    found = pd.to_numeric(text, errors="coerce").to_numpy(float)
    if not np.isfinite(found).all():
        source.fail(
            f"{source.noun} {name!r} must hold a number for each forecast; got "
            f"{text[~np.isfinite(found)].iloc[0]!r}."
        )
    return np.sort(found) if isinstance(source, Table) else found


def _is_quantile_id(source: Source, name: Hashable) -> bool:
    """Percentiles at even steps are an ensemble."""
    if named(vocabulary.PERCENTILE, [name]):
        return bool(source.cells(name).notna().all()) and inference.are_uneven(source, name)
    return bool(named(form_names.QUANTILE_ID, [name]))


def _values_along(source: Any, columns: Columns, label: Hashable) -> Hashable:
    """The column or variable that has a value for each entry of `label`."""
    if columns.members is not None:
        return source.columns(columns.members, "--members")[0]
    free = [name for name in free_names(source, columns) if name != label]
    if not isinstance(source, Table):
        dims = set(source.variable(label).dims)
        free = [
            name
            for name in free
            if name in source.dataset.data_vars and dims < set(source.variable(name).dims)
        ]
    free = list(filter(inference.may_be_forecast, free))
    usual = named(form_names.CHANCE, free) or named(vocabulary.VALUE, free)
    return inference.the_one(source, usual or free, f"the forecast for each {label}", "--members")


def _long_events(source: Source, label: Hashable, forecast: Hashable) -> tuple[Event, ...]:
    side = source.attributes(label).get("spp__relative_to_threshold", "below" * ("below" in fold(forecast)))
    if Event.of(0, side) is None:
        source.fail(
            f"{forecast!r} is the probability of {side!r}, and not of a value above or below a threshold."
        )
    return tuple(filter(None, (Event.of(each, side) for each in _numbers_along(source, label))))


def may_be_long(given: Given, is_ensemble: bool) -> bool:
    """Beside an ensemble, a column named `threshold` is something else."""
    source, columns = given.source, given.columns
    if columns.members is None:
        return not columns.names_forecasts and not is_ensemble
    return len(source.columns(columns.members, "--members")) == 1


def long_form(given: Given, free: list[Hashable]) -> tuple[Given, Form] | None:
    """A row, or an entry of a dimension, for each level or threshold."""
    source: Any = given.source
    labels = [source.find(each) for each in as_tuple(given.columns.member_id)] or free
    has_members = any(source.cells(name).nunique() > 1 for name in named(vocabulary.MEMBER_ID, free))
    labels = [name for name in labels if name is not None and not has_members]
    label = next(
        (name for name in labels if is_threshold(source, name) or _is_quantile_id(source, name)), None
    )
    if label is None:
        return None
    forecast = _values_along(source, given.columns, label)
    if is_threshold(source, label):
        form = Form("probabilities", events=_long_events(source, label, forecast))
    else:
        numbers = _numbers_along(source, label)
        is_per_cent = numbers.max() > 1 or bool(named(vocabulary.PERCENTILE, [label]))
        form = Form("quantiles", levels=tuple(np.round(numbers / (100 if is_per_cent else 1), 12).tolist()))
    roles: dict[str, Any] = {"members": (forecast,), "member_id": label}
    if len(form.events) + len(form.levels) == 1:
        roles = {"members": None, "member_id": None, "forecast": forecast}
        if not isinstance(source, Table):
            source = dataclasses.replace(source, dataset=source.dataset.squeeze(source.variable(label).dims))
    return given._replace(source=source, columns=dataclasses.replace(given.columns, **roles)), form
