"""Which of a comparison's options are meant for which of its files."""

from collections.abc import Mapping
from typing import Any

from jaxpost._io import inference, times
from jaxpost._io.columns import Columns, as_tuple
from jaxpost._io.forms.form import FormOptions
from jaxpost._io.forms.parameters import has_parameters
from jaxpost._io.opening import Given, open_all
from jaxpost._io.options import flag_of
from jaxpost._io.source import InputError, Source, listing
from jaxpost._io.written import is_written

_OF_FORECASTS = ("members", "member_id", "mean", "sd", "forecast")
_NAME_COLUMNS = (*_OF_FORECASTS, "obs", "time", "issue_time", "lead", "by", *FormOptions._fields[:3])


def _matches(source: Source, value: Any) -> bool:
    try:
        source.columns(value, "")
    except InputError:
        return False
    return True


def _suits(given: Given, option: str, own: Mapping[str, Any]) -> bool:
    """Whether an option that names no system is meant for this one."""
    source, value = given.source, own[option]
    if option == "lead" and times.duration(value) is not None:
        return not inference.states_its_lead(source)
    if option == "obs" and given.observations is not None:
        return True
    if option in (*_OF_FORECASTS, *FormOptions._fields) and is_written(source):
        return False  # it says what its forecasts are
    if option in FormOptions._fields[3:]:
        named = own["parameter_columns"]
        return has_parameters(source, source.names) if named is None else _matches(source, named)
    return option not in _NAME_COLUMNS or _matches(source, value)


def _is_set(value: Any) -> bool:
    return len(as_tuple(value)) > 0


def _by_system(option: str, value: Any) -> Mapping[Any, Any]:
    """A mapping gives an option for some systems alone, and under None for the rest. A Dataset is one too."""
    return value if isinstance(value, Mapping) and option != "observations" else {None: value}


def _own_options(name: str, options: Mapping[str, Any]) -> dict[str, Any]:
    given = {option: _by_system(option, value) for option, value in options.items()}
    codes = [code for key in (None, name) for code in as_tuple(given["missing"].get(key))]
    return {option: each.get(name, each.get(None)) for option, each in given.items()} | {"missing": codes}


def columns_of(options: Mapping[str, Any], without: tuple[str, ...] = ()) -> Columns:
    others = ("sheet", "observations", *FormOptions._fields, *without)
    return Columns(**{key: each for key, each in options.items() if key not in others})


def open_file(options: Mapping[str, Any], entry: tuple[str, Any]) -> Given:
    own = _own_options(entry[0], options)
    given = open_all(entry[1], own["observations"], columns_of(own, _OF_FORECASTS), own["sheet"])
    if given.why_no_obs:
        raise InputError(given.why_no_obs)
    return given


def suited_options(files: Mapping[str, Given], options: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    """For each file, the options that are meant for it. One that suits no file stays, and gives its error."""
    own = {name: _own_options(name, options) for name in files}
    for option, value in options.items():
        named = set(_by_system(option, value)) - {None}
        if unknown := named - set(files):
            raise InputError(
                f"{flag_of(option)} names {listing(unknown)}, and the systems are {listing(files)}."
            )
        others = [name for name in files if name not in named and _is_set(own[name][option])]
        unsuited = [name for name in others if not _suits(files[name], option, own[name])]
        for name in unsuited if len(unsuited) < len(others) else ():
            own[name][option] = None
    return own
