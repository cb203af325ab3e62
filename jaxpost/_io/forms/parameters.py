"""A family's parameters, as crch and other tools write them."""

import dataclasses
import re
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from jaxpost._io import inference, vocabulary
from jaxpost._io.forms import names as form_names
from jaxpost._io.forms.form import Form, FormOptions
from jaxpost._io.method import Method
from jaxpost._io.opening import Given
from jaxpost._io.source import InputError, Source, Table, fold, listing
from jaxpost._io.vocabulary import named


def setting(source: Source, *names: str) -> Any:
    """The one value of a column that says which distribution the parameters are of."""
    for name in filter(None, map(source.find, names)):
        cells = source.cells(name).dropna().unique()
        if len(found := {each.strip() if isinstance(each, str) else each for each in cells}) > 1:
            source.fail(f"{name!r} has several values. Give each in a file of its own.")
        if found:
            return found.pop()
    return None


def _method(source: Source, options: FormOptions) -> Method:
    """crch names the bounds left and right, and censors at them unless it says `truncated`."""
    columns = {"family": ("dist", "distribution"), "lower": ("left",), "upper": ("right",), "transform": ()}
    family, lower, upper, transform = (
        setting(source, name, *others) if getattr(options, name) is None else getattr(options, name)
        for name, others in columns.items()
    )
    if family is None:
        source.fail(
            "these are the parameters of a distribution. Name it with --family, and give any --lower, "
            "--upper and --transform that it was fitted with."
        )
    lower, upper = (None if end is None else pd.to_numeric(end, errors="coerce") for end in (lower, upper))
    if isinstance(family, str) and (plain := form_names.CRCH_FAMILIES.get(family, family)) in (
        "normal",
        "logistic",
    ):
        if any(end is not None and not np.isinf(end) for end in (lower, upper)):
            is_truncated = str(setting(source, "truncated")).casefold() in ("true", "1")
            family = f"{'truncated' if is_truncated else 'censored'}_{plain}"
            lower = -np.inf if lower is None else lower
        else:
            family, lower, upper = plain, None, None
    try:
        return Method.checked(family, lower, upper, transform, "log")
    except InputError as error:
        source.fail(str(error))


def _parameter_names(source: Source, free: list[Hashable], parameter: str) -> list[Hashable]:
    """Beside `mu` or `loc`, a `location` is a station."""
    found = named(form_names.PARAMETERS.get(parameter, re.compile(parameter)), free)
    return [name for name in found if len(found) == 1 or fold(name) != "location"]


def has_parameters(source: Source, free: list[Hashable]) -> bool:
    usual = (form_names.PARAMETERS, ("p_wet", "wet_mean"))
    return any(all(_parameter_names(source, free, each) for each in names) for names in usual)


def parameter_form(source: Source, free: list[Hashable], options: FormOptions) -> Form | None:
    if options.parameter_columns is None and not has_parameters(source, free):
        return None
    method = _method(source, options)
    if options.parameter_columns is None:
        found = [
            inference.the_one(
                source, _parameter_names(source, free, name), f"the {name}", "--parameter-columns"
            )
            for name in method.parameters
        ]
    elif len(found := source.columns(options.parameter_columns, "--parameter-columns")) != len(
        method.parameters
    ):
        source.fail(f"--parameter-columns must name those of {method.family}: {listing(method.parameters)}.")
    return Form("parameters", method=method, parameters=tuple(found))


def with_location_renamed(given: Given, form: Form) -> tuple[Given, Form]:
    """Elsewhere, a `location` would be taken for a station."""
    source: Any = given.source
    renamed = {name: f"{name} parameter" for name in named(vocabulary.STATION, form.parameters)}
    if isinstance(source, Table):
        source = dataclasses.replace(source, frame=source.frame.rename(columns=renamed))
    elif renamed:
        source = dataclasses.replace(source, dataset=source.dataset.rename(renamed))
    parameters = tuple(renamed.get(name, name) for name in form.parameters)
    columns = dataclasses.replace(given.columns, mean=parameters[0], sd=parameters[1])
    return given._replace(source=source, columns=columns), form._replace(parameters=parameters)
