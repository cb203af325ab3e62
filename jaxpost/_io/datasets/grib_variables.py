"""Sort the fields of a GRIB file into named variables, so that no field hides another."""

import datetime
from collections.abc import Callable, Hashable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from jaxpost._io.datasets.grib_messages import Field, read_message
from jaxpost._io.source import InputError

Variables = dict[str, list[Field]]

_FURTHER_KEYS = (
    "dataType",
    "derivedForecast",
    "percentileValue",
    "upperLimit",
    "lowerLimit",
    "bottomLevel",
    "centre",
    "expver",
    "generatingProcessIdentifier",
)
"""What may tell apart two fields of one parameter, level, member and time."""


def period_name(field: Field) -> str:
    return "total" if field.period == field.step else f"{field.period / datetime.timedelta(hours=1):g}h"


def _grouped(fields: list[Field], key: Callable[[Field], Any]) -> dict[Any, list[Field]]:
    groups: dict[Any, list[Field]] = {}
    for field in fields:
        groups.setdefault(key(field), []).append(field)
    return groups


def _split(variables: Variables, suffix: Callable[[Field], str]) -> Variables:
    """A variable keeps its name if its fields all have one suffix."""
    found: Variables = {}
    for name, fields in variables.items():
        parts = _grouped(fields, suffix)
        found |= {f"{name}_{key}" if key and len(parts) > 1 else name: part for key, part in parts.items()}
    return found


def _slot(field: Field) -> Hashable:
    return field.number, field.time, field.step, field.level


def _further_suffixes(path: Path) -> Iterator[Callable[[Field], str]]:
    def value_of(key: str) -> Callable[[Field], str]:
        def suffix(field: Field) -> str:
            value = read_message(path, field).get(key, "")
            return "" if value in ("cf", "pf") else str(value)  # the control is one of the members

        return suffix

    yield period_name
    yield from map(value_of, _FURTHER_KEYS)


def _without_repeats(path: Path, name: str, fields: list[Field]) -> Variables:
    slots = _grouped(fields, _slot).values()
    rivals = [slot for slot in slots if len(slot) > 1]
    if not rivals:
        return {name: fields}
    for suffix in _further_suffixes(path):
        if any(len(set(map(suffix, slot))) > 1 for slot in rivals):
            parts = (_without_repeats(path, *part) for part in _split({name: fields}, suffix).items())
            return {key: part for each in parts for key, part in each.items()}
    for first, *others in rivals:
        values = read_message(path, first)["values"]
        if not all(np.array_equal(values, read_message(path, other)["values"]) for other in others):
            member = "" if first.number is None else f"member {first.number} of "
            raise InputError(
                f"{path}: {member}{name!r} is there twice with different values, for the run of "
                f"{first.time:%Y-%m-%d %H:%M} and the valid time {first.time + first.step:%Y-%m-%d %H:%M}. "
                "Keep one of the messages, for example with grib_copy."
            )
    return {name: [slot[0] for slot in slots]}


def sort_fields(path: Path, fields: list[Field], grid_suffix: Callable[[Field], str]) -> Variables:
    """A parameter has cfgrib's name, with a suffix for whatever differs among its fields."""
    variables = _split(_grouped(fields, lambda field: field.name), lambda field: field.level_type)
    levels = {frozenset((field.level_type, field.level) for field in each) for each in variables.values()}
    if len(levels) > 1:  # otherwise the levels are a dimension that all share
        variables = _split(variables, lambda field: f"{field.level:g}")
    # A sum over no time, at step 0, is often marked as an instant.
    sums = {field.name for field in fields if field.step_type == "accum"}
    variables = _split(
        variables, lambda field: "accum" if field.name in sums and not field.step else field.step_type
    )
    variables = _split(variables, grid_suffix)
    variables = _split(variables, lambda field: "single" if field.number is None else "")
    parts = (_without_repeats(path, *each) for each in variables.items())
    return {name: part for each in parts for name, part in each.items()}
