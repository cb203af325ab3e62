"""Keep the attributes that an output inherits from its input true: no stale facts, no dangling names."""

import re
from collections.abc import Collection, Hashable, Mapping
from typing import Any

import xarray as xr

_OF_THE_INPUT_FILE = re.compile(
    r"_NCProperties|coordinates|external_variables|id|uuid|tracking_id|creation_date|date_\w+"
    r"|time_coverage_\w+|GRIB_edition"
)
_OF_THE_STORED_VALUES = re.compile(
    r"_FillValue|_Unsigned|missing_value|valid_(range|min|max)|scale_factor|add_offset|coordinates|GRIB_\w+"
)
_OF_THE_WHOLE_VARIABLE = ("actual_range", "_ChunkSizes")
_LISTS = ("ancillary_variables", "bounds", "climatology", "coordinates", "geometry")
_TERMS = ("cell_measures", "formula_terms")
_CELL_METHOD = re.compile(r"((?:\w+: *)+)((?:\([^)]*\)|(?!\w+:)[^\s(]+|\s)*)")


def global_attributes(stated: Mapping[Any, Any]) -> dict[Any, Any]:
    """Without the input file's identity, dates and period."""
    return {key: value for key, value in stated.items() if not _OF_THE_INPUT_FILE.fullmatch(str(key))}


def value_attributes(stated: Mapping[Any, Any]) -> dict[Any, Any]:
    """For values that were decoded, and may have been converted, so are no longer as they were stored."""
    return {key: value for key, value in stated.items() if not _OF_THE_STORED_VALUES.fullmatch(str(key))}


def cell_methods(stated: str, renamed: Mapping[Hashable, str], known: Collection[Hashable]) -> str:
    """Those over the `known` dimensions and coordinates. A mean over the members, say, no longer holds."""
    kept = []
    for axes, method in _CELL_METHOD.findall(stated):
        names = [renamed.get(name, name) for name in re.findall(r"\w+", axes)]
        if all(name in known or name in ("time", "area", "latitude", "longitude") for name in names):
            kept.append(" ".join([*(f"{name}:" for name in names), method.strip()]))
    return " ".join(kept)


def _resolved(key: str, text: str, known: Collection[Hashable]) -> str:
    """What is left of a reference to other variables, if only the `known` ones exist."""
    if key in _LISTS:
        return " ".join(name for name in text.split() if name in known)
    names = re.sub(r"\w+:", " ", text) if key in _TERMS else text.replace(":", " ")
    return text if all(name in known for name in names.split()) else ""


def drop_dangling(dataset: xr.Dataset, known: Collection[Hashable]) -> None:
    """In place, remove each reference to a variable that is not `known`."""
    for variable in dataset.variables.values():
        for facts in (variable.attrs, variable.encoding):  # decode_coords="all" moves them to the encoding
            for key in _OF_THE_WHOLE_VARIABLE:
                facts.pop(key, None)
            for key in (*_LISTS, *_TERMS, "grid_mapping"):
                if key in facts and (left := _resolved(key, str(facts.pop(key) or ""), known)):
                    facts[key] = left
