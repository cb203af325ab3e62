"""The columns that `hindcast` and `predict` write, and how their forecasts are read back."""

import dataclasses
import re
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxpost._io import row_labels, values, vocabulary
from jaxpost._io.columns import Columns
from jaxpost._io.inference import Needs, free_names
from jaxpost._io.inputs import Input, with_roles
from jaxpost._io.method import NO_FAMILY, Method
from jaxpost._io.output import without_apostrophes
from jaxpost._io.source import InputError, Rows, Source, Table
from jaxpost._io.vocabulary import named
from jaxpost._status import Status, has_result
from jaxpost.calibration._reasons import is_reason
from jaxpost.distributions import Distribution
from jaxpost.families._design import Design
from jaxpost.families._registry import FAMILIES

OUTPUT_COLUMN = re.compile(
    r"scheme|obs|loc|scale|crps|raw_(crps|mean|sd)|status|family|transform|lower|upper|(log_)?df|p_wet|wet_mean|dispersion"
    r"|training_rows|[bgp][01]|q\d\d(\.\d+)?|member_\d+|(raw_)?p_above_.+"
)
"""No label column may have such a name."""
STATUS_NAMES = pd.Series({status.value: status.name.lower() for status in Status})
TIME_ATTRIBUTE, LEAD_ATTRIBUTE = "jaxpost_time", "jaxpost_lead"
"""In a grid's attributes, the names of its valid time and its lead."""


def _further_columns(names: Sequence[Hashable]) -> list[str]:
    """All that may be read beside the obs, `loc` and `scale`. `names` tell the predictors."""
    found = ["family", "transform", "lower", "upper", "crps", "raw_crps", "raw_mean", "raw_sd", "status"]
    found += [name for name in map(str, names) if name.startswith("raw_p_above_")]
    for kind in FAMILIES.values():
        found += [*kind()._names, *_design(kind(), names).names]
    found += [*_weight_titles(names), *filter(is_reason, map(str, names)), *written_members(names)]
    return [name for name in dict.fromkeys(found) if name not in vocabulary.WRITTEN]


def written_members(names: Sequence[Hashable]) -> list[str]:
    return [name for name in map(str, names) if re.fullmatch(r"member_\d+", name)]


def _weight_titles(names: Sequence[Hashable]) -> dict[str, str]:
    """Those of a blend's weights, by their columns."""
    return {name: name.replace("_", " of ", 1) for name in map(str, names) if name.startswith("weight_")}


def _design(family: Any, names: Sequence[Hashable]) -> Design:
    """The last parameter that varies shows the predictors, as `p_wet` and `p_above_0` look like ones."""
    prefix = f"{family.parameters[Design(family).varying - 1].symbol}_"
    predictors = [
        name[len(prefix) :]
        for name in map(str, names)
        if name.startswith(prefix) and name not in family._names
    ]
    return Design(family, predictors=tuple(predictors))


def is_written(source: Source) -> bool:
    return set(map(vocabulary.words, source.names)) >= vocabulary.WRITTEN


def _as_we_wrote_it(table: Table) -> Table:
    """Without the apostrophes that guard a spreadsheet, or its changes to the spelling of our columns."""
    wanted = [*vocabulary.WRITTEN, *_further_columns([])]
    ours = {name: vocabulary.words(name) for name in table.names if vocabulary.words(name) in wanted}
    table = dataclasses.replace(table, frame=without_apostrophes(table.frame).rename(columns=ours))
    for name in wanted:
        table.find(name)  # refuses two of one name
    return table


def _label_roles(table: Table, columns: Columns) -> Columns:
    """We write the labels before `scheme`: the valid time, any issue time and lead, and then the groups."""
    before = table.names[: table.names.index("scheme")]
    if any(OUTPUT_COLUMN.fullmatch(vocabulary.words(name)) for name in before):
        before = []  # the columns were moved, so only their names tell
    labels = [
        name
        for name in free_names(table, columns)
        if vocabulary.is_known(name) or (name in before and name != "")
    ]
    labels = [name for name in labels if name not in named(vocabulary.ISSUE_TIME, labels[1:])]
    if columns.time is None and columns.issue_time is None and labels:
        times = named(vocabulary.VALID_TIME, labels) + named(vocabulary.ANY_TIME, labels) + labels
        columns = dataclasses.replace(columns, time=times[0])
        labels = [name for name in labels if name not in named(vocabulary.ANY_TIME, labels)]
    if columns.lead is None and (leads := named(vocabulary.LEAD, labels)):
        columns = dataclasses.replace(columns, lead=leads[0])
    return dataclasses.replace(
        columns, by=[*columns.by, *(name for name in labels if name not in columns.used)]
    )


def written_input(source: Source, columns: Columns) -> Input:
    source = _as_we_wrote_it(source) if isinstance(source, Table) else source
    source.column("family", "the kind of the forecasts")
    columns = dataclasses.replace(columns, obs=columns.obs or "obs", mean="loc", sd="scale", pool="scheme")
    if isinstance(source, Table):
        return with_roles(source, _label_roles(source, columns.looked_up(source, True)), Needs(lead=False))
    from jaxpost._io.grids.source import Grid

    assert isinstance(source, Grid)
    if columns.time is None and columns.issue_time is None:
        time, lead = (source.find(source.dataset.attrs.get(key)) for key in (TIME_ATTRIBUTE, LEAD_ATTRIBUTE))
        columns = dataclasses.replace(columns, time=time, lead=columns.lead or lead)
    opened = with_roles(source, columns, Needs(lead=False))
    assert opened.layout is not None
    further = tuple(name for name in _further_columns(source.names) if name in source.names)
    return opened._replace(layout=dataclasses.replace(opened.layout, further=further))


def without_schemes(written: Input) -> Input:
    """Written forecasts are read with their schemes as pooled groups, which are no places."""
    return written.with_columns(dataclasses.replace(written.columns, pool=()))


def written_method(source: Source) -> Method:
    settings: dict[str, Any] = {"transform": None, "lower": None, "upper": None, "loss": "log"}
    for name in ("family", "transform", "lower", "upper"):
        found = source.cells(name).dropna().unique() if name in source.names else []
        if len(found) > 1:
            source.fail(f"one scheme has several values of {name!r}. Give each its own name in 'scheme'.")
        if len(found):
            settings[name] = found[0].strip() if isinstance(found[0], str) else found[0]
    if settings.get("family") == NO_FAMILY:
        source.fail(
            "a scheme's forecasts are of no family, so its columns cannot give them back. Leave its rows "
            "out, or write members with `predict` and verify those."
        )
    try:
        return Method.checked(settings.pop("family", ""), **settings)
    except InputError as error:
        source.fail(re.sub(r"--(\w+)", r"'\1'", str(error)))


def _statuses(table: Rows, has_forecast: np.ndarray) -> np.ndarray:
    status = np.zeros(len(has_forecast), int)
    if "status" in table.names:
        codes, names = values.distinct(table, "status")
        known = {key: code for code, name in STATUS_NAMES.items() for key in (name, str(code))}
        status = np.array([*(known.get(values.as_name(name).strip(), -1) for name in names), -1])[codes]
        # Several files that are put together have gaps, as where one day's lacks a station.
        status[(codes < 0) & ~has_forecast] = Status.MISSING_INPUT
        table.refuse("status", status < 0, "is not a status.")
    return np.where(has_result(status) & ~has_forecast, Status.MISSING_INPUT, status)


def read_parameters(table: Rows, method: Method, columns: Sequence[Hashable], missing: Any) -> dict[str, Any]:
    parameters = {}
    for parameter, column in zip(method.fitted_family.parameters, columns, strict=True):
        found = parameters[parameter.name] = values.numbers(table, column, missing)
        table.refuse(column, parameter._is_impossible(found), f"is impossible for family {method.family}.")
    return parameters


def read_forecasts(table: Rows, missing: Any) -> tuple[Method, Distribution, np.ndarray]:
    """The method, the forecasts in the user's units and their statuses, from the rows of one scheme."""
    method = written_method(table)
    columns = [table.column(name, f"family {method.family}") for name in method.parameters]
    parameters = read_parameters(table, method, columns, missing)
    return method, method.rebuilt(parameters), _statuses(table, ~np.isnan(sum(parameters.values())))


def _latest(table: Rows, keys: np.ndarray, obs: np.ndarray, missing: Any) -> np.ndarray | None:
    """The rows to keep, unless all are. Daily runs write a forecast again once its obs has come."""
    if not pd.Index(keys).has_duplicates:
        return None
    order = np.argsort(~np.isnan(obs), kind="stable")
    last = pd.Series(order).groupby(keys[order]).transform("last").to_numpy()[np.argsort(order)]
    loc = values.numbers(table, "loc", missing)
    table.warn(
        ~np.isnan(obs) & (np.abs(loc - loc[last]) > 1e-6 * np.abs(loc)),
        "a later row has another forecast for the same scheme, time and place, and only that one is scored.",
    )
    return np.unique(last)


def written_rows(table: Rows, columns: Columns) -> tuple[Rows, row_labels.RowLabels, np.ndarray]:
    """Each forecast once, with its labels and its obs. The labels' `station` numbers the schemes."""
    labels, _ = row_labels.read_labels(table, columns)
    obs = values.numbers(table, columns.obs, columns.missing)
    if (kept := _latest(table, row_labels.case_keys(labels), obs, columns.missing)) is None:
        return table, labels, obs
    return table.take(kept), labels.take(kept), obs[kept]


def _any_numbers(table: Rows, name: Hashable) -> np.ndarray:
    return pd.to_numeric(table.cells(name), errors="coerce").to_numpy(float)


def read_coefficients(table: Rows, method: Method) -> dict[str, np.ndarray]:
    """By their titles. Those that only another scheme of the file has are left out."""
    titles = _design(method.fitted_family, table.names).titles | _weight_titles(table.names)
    found = {title: _any_numbers(table, name) for name, title in titles.items() if name in table.names}
    return {title: path for title, path in found.items() if not np.isnan(path).all()}


def read_reasons(table: Rows) -> dict[str, np.ndarray]:
    """What each input added, by the name of its column."""
    return {str(name): _any_numbers(table, name) for name in table.names if is_reason(name)}
