"""Quantiles and probabilities that have a column each."""

import re
from collections.abc import Hashable
from typing import Any

from jaxpost._io import layouts
from jaxpost._io.forms import names as form_names
from jaxpost._io.forms.names import Event
from jaxpost._io.source import Source, fold, listing


def _numbers_in_names(source: Source, given: Any, flag: str) -> dict[Hashable, str]:
    names = source.columns(given, flag)
    numbers = dict(zip(names, form_names.numbers_in(names), strict=True))
    if unclear := [name for name, found in numbers.items() if len(found) != 1]:
        source.fail(
            f"{flag} reads a number from each name, and {listing(unclear)} has none, or several. Rename it."
        )
    return {name: found[0] for name, found in numbers.items()}


def wide_quantiles(source: Source, free: list[Hashable], given: Any) -> dict[Hashable, float]:
    if given is None:
        found = form_names.quantile_columns(free)
        is_verif_cdf = layouts.is_verif(source) and all(fold(name).startswith("p") for name in found)
        return {} if is_verif_cdf else found
    numbers = _numbers_in_names(source, given, "--quantile-columns")
    return dict(zip(numbers, form_names.as_levels(list(numbers.values())), strict=True))


def wide_events(source: Source, free: list[Hashable], given: Any) -> dict[Hashable, Event]:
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
