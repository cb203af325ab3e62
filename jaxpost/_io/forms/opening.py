"""Open a forecast to score it, in whichever form it was written, and by whichever tool."""

import dataclasses
import logging
from typing import Any

from jaxpost._io import inference, vocabulary
from jaxpost._io.forms.form import Form, FormOptions
from jaxpost._io.forms.long import is_threshold, long_form, may_be_long
from jaxpost._io.forms.parameters import parameter_form, setting, with_location_renamed
from jaxpost._io.forms.wide import wide_events, wide_quantiles
from jaxpost._io.inference import Needs
from jaxpost._io.inputs import Input
from jaxpost._io.opening import Given, for_results, raw_input, with_obs_of_written
from jaxpost._io.source import Source, fold, listing
from jaxpost._io.units import Conversion, conversion, stated_units
from jaxpost._io.vocabulary import named
from jaxpost._io.written import is_written, written_input


def _note(source: Source, text: str) -> None:
    logging.getLogger("jaxpost").info("%s: %s", source.source, text)


def _with_columns(given: Given, names: Any) -> Given:
    roles: dict[str, Any] = {"members": tuple(names)} if len(names) > 1 else {"forecast": next(iter(names))}
    return given._replace(columns=dataclasses.replace(given.columns, **roles))


def _found_form(given: Given, options: FormOptions) -> tuple[Given, Form]:
    """The columns gain those of the forecast, in the roles of members or moments, unless the form is raw."""
    source, columns = given.source, given.columns
    taken = {fold(name) for name in columns.used}
    free = [name for name in source.names if fold(name) not in taken]
    is_told = options.names_columns
    events = wide_events(source, free, options.probability_columns)
    has_family = options.names_family or (
        not columns.names_forecasts and setting(source, "family", "dist") is not None
    )
    may_be_parameters = options.parameter_columns is not None or not (is_told or columns.names_forecasts)
    is_ensemble = not is_told and inference.has_members_or_moments(source, free)
    if (
        may_be_parameters
        and (has_family or not is_ensemble)
        and (form := parameter_form(source, free, options))
    ):
        return with_location_renamed(given, form)
    if options.names_family:
        source.fail(
            "--family, --lower, --upper and --transform describe the parameters of a distribution, and "
            "none were found. Name them with --parameter-columns."
        )
    if not is_told and may_be_long(given, is_ensemble) and (long := long_form(given, free)):
        return long
    if columns.names_forecasts or is_ensemble:
        return given, Form(beside=events if options.probability_columns is not None else {})
    is_allowed = options.quantile_columns is not None or not is_told
    if is_allowed and (levels := wide_quantiles(source, free, options.quantile_columns)):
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
        labels = [name for name in found.source.names if name == label or is_threshold(found.source, name)]
        form = _in_units_of_obs(
            data, form, stated_units(found.source.attributes(labels[0])) if labels else None
        )
    if form.kind != "raw":
        steps = [f"{'above' if each.is_above else 'below'} {each.threshold:g}" for each in form.events]
        about = method.family if method else listing(steps or [f"{each:g}" for each in form.levels], 6)
        _note(found.source, f"read as {form.kind}: {about}.")
    return with_variables(data, [*form.beside, *form.parameters[2:]]), form
