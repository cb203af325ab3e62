"""Open a forecast to score it, in whichever form it was written, and by whichever tool."""

import dataclasses
import logging
import re
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxpost._io import form_names, inference, layouts, vocabulary
from jaxpost._io.columns import Columns, as_tuple
from jaxpost._io.form_names import Event
from jaxpost._io.inference import Needs, free_names
from jaxpost._io.inputs import Input
from jaxpost._io.method import Method
from jaxpost._io.opening import Given, for_results, raw_input, with_obs_of_written
from jaxpost._io.source import InputError, Source, Table, fold, listing
from jaxpost._io.units import Conversion, conversion, stated_units
from jaxpost._io.vocabulary import named
from jaxpost._io.written import is_written, written_input


class FormOptions(NamedTuple):
    """What the user says of a forecast's form."""

    quantile_columns: Any = None
    probability_columns: Any = None
    parameter_columns: Any = None
    family: Any = None
    lower: Any = None
    upper: Any = None
    transform: str | None = None

    @property
    def names_columns(self) -> bool:
        return any(each is not None for each in self[:3])

    @property
    def names_family(self) -> bool:
        return any(each is not None for each in self[3:])


class Form(NamedTuple):
    kind: str = "raw"
    """raw (members, a mean and sd, or one value), written, parameters, quantiles or probabilities."""
    levels: tuple[float, ...] = ()
    """Those of quantiles, in the order of the forecast's values."""
    events: tuple[Event, ...] = ()
    """Likewise, those of probabilities."""
    beside: Mapping[Hashable, Event] = {}
    """Columns of probabilities beside a forecast of another kind."""
    in_per_cent: bool = False
    units: str | None = None
    """Those of the thresholds of `events`, if they are known."""
    method: Method | None = None
    parameters: tuple[Hashable, ...] = ()
    """A column for each parameter of the method's family."""


def _note(source: Source, text: str) -> None:
    logging.getLogger("jaxpost").info("%s: %s", source.source, text)


def _setting(source: Source, *names: str) -> Any:
    """The one value of a column that says which distribution the parameters are of."""
    for name in filter(None, map(source.find, names)):
        if len(found := source.cells(name).dropna().unique()) > 1:
            source.fail(f"{name!r} has several values. Give each in a file of its own.")
        if len(found):
            return found[0].strip() if isinstance(found[0], str) else found[0]
    return None


def _method(source: Source, options: FormOptions) -> Method:
    """crch names the bounds left and right, and censors at them unless it says `truncated`."""
    columns = {"family": ("dist", "distribution"), "lower": ("left",), "upper": ("right",), "transform": ()}
    family, lower, upper, transform = (
        _setting(source, name, *others) if getattr(options, name) is None else getattr(options, name)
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
            is_truncated = str(_setting(source, "truncated")).casefold() in ("true", "1")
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


def _parameters(source: Source, free: list[Hashable], options: FormOptions) -> Form | None:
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


def _numbers_in_names(source: Source, given: Any, flag: str) -> dict[Hashable, str]:
    names = source.columns(given, flag)
    numbers = dict(zip(names, form_names.numbers_in(names), strict=True))
    if unclear := [name for name, found in numbers.items() if len(found) != 1]:
        source.fail(
            f"{flag} reads a number from each name, and {listing(unclear)} has none, or several. Rename it."
        )
    return {name: found[0] for name, found in numbers.items()}


def _wide_quantiles(source: Source, free: list[Hashable], given: Any) -> dict[Hashable, float]:
    if given is None:
        found = form_names.quantile_columns(free)
        is_verif_cdf = layouts.is_verif(source) and all(fold(name).startswith("p") for name in found)
        return {} if is_verif_cdf else found
    numbers = _numbers_in_names(source, given, "--quantile-columns")
    return dict(zip(numbers, form_names.as_levels(list(numbers.values())), strict=True))


def _wide_events(source: Source, free: list[Hashable], given: Any) -> dict[Hashable, Event]:
    if given is not None:
        numbers = _numbers_in_names(source, given, "--probability-columns")
        return {
            name: form_names.named_event(name) or form_names.event_in(name, float(each))
            for name, each in numbers.items()
        }
    if layouts.is_verif(source):  # whose p5 is the probability of at most 5
        matches = {name: re.fullmatch(r"p(-?[\d.]*\d)", fold(name)) for name in free}
        return {name: Event(float(match[1]), False) for name, match in matches.items() if match}
    events = {name: form_names.named_event(name) for name in free}
    return {name: event for name, event in events.items() if event is not None}


def _is_threshold(source: Source, name: Hashable) -> bool:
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
    if isinstance(source, Table):
        free = [
            name for name in free if source.cells(name).dtype.kind == "f" and not vocabulary.is_known(name)
        ]
    else:
        dims = set(source.variable(label).dims)
        free = [
            name
            for name in free
            if name in source.dataset.data_vars and dims < set(source.variable(name).dims)
        ]
    free = [name for name in free if not named(vocabulary.LIKE_OBS, [name])]
    usual = named(form_names.CHANCE, free) or named(vocabulary.VALUE, free)
    return inference.the_one(source, usual or free, f"the forecast for each {label}", "--members")


def _long_events(source: Source, label: Hashable, forecast: Hashable) -> tuple[Event, ...]:
    side = source.attributes(label).get("spp__relative_to_threshold", "below" * ("below" in fold(forecast)))
    if Event.of(0, side) is None:
        source.fail(
            f"{forecast!r} is the probability of {side!r}, and not of a value above or below a threshold."
        )
    return tuple(filter(None, (Event.of(each, side) for each in _numbers_along(source, label))))


def _long_form(given: Given, free: list[Hashable]) -> tuple[Given, Form] | None:
    """A row, or an entry of a dimension, for each level or threshold."""
    source: Any = given.source
    labels = [source.find(each) for each in as_tuple(given.columns.member_id)] or free
    labels = [name for name in labels if name is not None]
    label = next(
        (name for name in labels if _is_threshold(source, name) or _is_quantile_id(source, name)), None
    )
    if label is None:
        return None
    forecast = _values_along(source, given.columns, label)
    if _is_threshold(source, label):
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


def _with_columns(given: Given, names: Any) -> Given:
    roles: dict[str, Any] = {"members": tuple(names)} if len(names) > 1 else {"forecast": next(iter(names))}
    return given._replace(columns=dataclasses.replace(given.columns, **roles))


def _with_location_renamed(given: Given, form: Form) -> tuple[Given, Form]:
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


def _found_form(given: Given, options: FormOptions) -> tuple[Given, Form]:
    """The columns gain those of the forecast, in the roles of members or moments, unless the form is raw."""
    source, columns = given.source, given.columns
    taken = {fold(name) for name in columns.used}
    free = [name for name in source.names if fold(name) not in taken]
    is_told = options.names_columns
    events = _wide_events(source, free, options.probability_columns)
    has_family = options.names_family or (
        not columns.names_forecasts and _setting(source, "family", "dist") is not None
    )
    may_be_parameters = options.parameter_columns is not None or not (is_told or columns.names_forecasts)
    is_ensemble = not is_told and inference.has_members_or_moments(source, free)
    if may_be_parameters and (has_family or not is_ensemble) and (form := _parameters(source, free, options)):
        return _with_location_renamed(given, form)
    if options.names_family:
        source.fail(
            "--family, --lower, --upper and --transform describe the parameters of a distribution, and "
            "none were found. Name them with --parameter-columns."
        )
    may_be_long = not is_told and (columns.members is not None or not columns.names_forecasts)
    if may_be_long and (long := _long_form(given, free)):
        return long
    if columns.names_forecasts or is_ensemble:
        return given, Form(beside=events if options.probability_columns is not None else {})
    is_allowed = options.quantile_columns is not None or not is_told
    if is_allowed and (levels := _wide_quantiles(source, free, options.quantile_columns)):
        return _with_columns(given, levels), Form("quantiles", tuple(levels.values()), beside=events)
    if events and (is_told or not named(vocabulary.FORECAST, free)):
        return _with_columns(given, events), Form("probabilities", events=tuple(events.values()))
    return given, Form(beside=events)


def _checked(source: Source, form: Form) -> None:
    events = [event.threshold for event in (*form.events, *form.beside.values())]
    if form.kind == "quantiles" and (min(form.levels) < 0 or max(form.levels) > 1):
        source.fail(
            f"the levels of its quantiles are read as {listing(form.levels)}. Name them as q05 and q95."
        )
    for what, numbers in (("level", form.levels), ("threshold", events)):
        if len(set(numbers)) < len(numbers):
            source.fail(
                f"two of its forecasts are for one {what}. Name those to score with "
                f"--{'quantile' if what == 'level' else 'probability'}-columns."
            )


def _in_units_of_obs(data: Input, form: Form, threshold_units: str | None) -> Form:
    stated = data.source.attributes
    units = None if data.columns.obs is None else stated_units(stated(data.columns.obs))
    change = conversion(threshold_units, units) if threshold_units and units else Conversion()
    if change is None:
        data.source.fail(f"the thresholds are in {threshold_units}, and the obs in {units}.")
    events = tuple(each._replace(threshold=float(f"{change(each.threshold):.7g}")) for each in form.events)
    is_per_cent = str(stated(data.columns.forecasts[0]).get("units")) in ("%", "percent")
    return form._replace(events=events, in_per_cent=is_per_cent, units=units or threshold_units)


def with_variables(data: Input, names: Any) -> Input:
    """Each block of a grid reads these too. A table has all its columns at hand."""
    if (layout := data.layout) is None:
        return data
    grid: Any = data.source
    for name in names:
        if not set(grid.variable(name).dims) <= set(layout.sizes):
            grid.fail(f"{name!r} is not on the forecasts' dimensions, which are {listing(layout.sizes)}.")
    further = [name for name in names if name not in (*layout.labels, *layout.further)]
    return data._replace(layout=dataclasses.replace(layout, further=(*layout.further, *further)))


def open_forecast(given: Given, options: FormOptions, needs_obs: bool = True) -> tuple[Input, Form]:
    """With its roles settled, and any separate obs beside it."""
    given = given._replace(columns=dataclasses.replace(given.columns, runs=()))  # nothing is fitted
    is_told = given.columns.names_forecasts or options.names_columns
    if not is_told and is_written(given.source):
        columns = (
            given.columns if given.observations is None else dataclasses.replace(given.columns, obs=None)
        )
        written = with_obs_of_written(written_input(given.source, columns), given)
        return for_results(written)._replace(files=given.files), Form("written")
    found, form = _found_form(given, options)
    _checked(found.source, form)
    method, label = form.method, found.columns.member_id
    are_amounts = form.kind != "probabilities" and (
        method is None or all(map(method.is_in_user_units, method.parameters[:2]))
    )
    data = for_results(raw_input(found, Needs(obs=needs_obs, lead=False, units=are_amounts)))
    if form.kind == "probabilities":
        labels = [name for name in found.source.names if name == label or _is_threshold(found.source, name)]
        form = _in_units_of_obs(
            data, form, stated_units(found.source.attributes(labels[0])) if labels else None
        )
    if form.kind != "raw":
        steps = [f"{'above' if each.is_above else 'below'} {each.threshold:g}" for each in form.events]
        about = method.family if method else listing(steps or [f"{each:g}" for each in form.levels], 6)
        _note(found.source, f"read as {form.kind}: {about}.")
    return with_variables(data, [*form.beside, *form.parameters[2:]]), form
