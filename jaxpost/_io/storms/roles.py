"""Which columns of a file of storms hold the rain, the places and the storms' names."""

import dataclasses
import re
import warnings
from collections.abc import Hashable, Sequence
from typing import Any

from jaxpost._io import coordinates, vocabulary
from jaxpost._io.columns import Columns, as_tuple
from jaxpost._io.source import Source, listing
from jaxpost._io.units import conversion, stated_units
from jaxpost._io.vocabulary import named, words

USUAL_STORM_NAMES = tuple(
    f"{noun}{suffix}"
    for noun in ("storm", "event", "case", "cyclone", "hurricane")
    for suffix in ("", "_id", "id", "_name", "_number", "_no")
)
_STORM = re.compile("|".join(USUAL_STORM_NAMES))
_CLOCKS = (vocabulary.VALID_TIME, vocabulary.ANY_TIME, vocabulary.ISSUE_TIME, vocabulary.LEAD)
_FORECAST = re.compile(r"(.+_)?(forecast|fcst|fc|qpf)(_.+)?")
_RAIN = re.compile(r"(.+_)?(tp|pr|apcp|prcp|rain|rainfall|precip|precipitation)(_.+)?")
_ANALYSIS = re.compile(r"(.+_)?(qpe|analysis|radar)(_.+)?")
_AXES = ("x|easting", "projection_x_coordinate"), ("y|northing", "projection_y_coordinate")
_ROTATED = re.compile("rlon|grid_longitude"), re.compile("rlat|grid_latitude")


def _only(source: Source, choices: Sequence[Sequence[Hashable]], flag: str) -> Hashable | None:
    """The one name in the first list that has any."""
    found = next(filter(None, choices), [])
    if len(found) > 1:
        source.fail(f"{flag} could be any of {listing(found)}. Name one.")
    return found[0] if found else None


def _rain(
    source: Source, given: Columns, earlier: Columns, needs_obs: bool
) -> tuple[Hashable, Hashable | None]:
    def chosen(name: Hashable | None, remembered: Hashable | None, flag: str) -> list[Hashable]:
        if name is not None:
            return [source.column(name, flag)]
        return [] if remembered is None else list(as_tuple(source.find(remembered)))

    forecast, obs = (
        chosen(given.forecast, earlier.forecast, "--forecast"),
        chosen(given.obs, earlier.obs, "--obs"),
    )
    free = [name for name in source.names if name not in forecast and name not in clocks(source)]
    usual = (named(each, free) for each in (vocabulary.OBS, vocabulary.LIKE_OBS, _ANALYSIS))
    obs_name = _only(source, [obs, *usual], "--obs")
    free = [name for name in free if name != obs_name]
    usual = (named(each, free) for each in (vocabulary.FORECAST, _FORECAST, _RAIN))
    forecast_name = _only(source, [forecast, *usual], "--forecast")
    if forecast_name is None:
        source.fail(f"no {source.noun} is named like a forecast. Name it with --forecast. {source.contents}")
    if obs_name is None and needs_obs:
        source.fail(f"no {source.noun} is named like the obs. Name it with --obs. {source.contents}")
    if obs_name == forecast_name:
        source.fail(f"{source.noun} {obs_name!r} is both --obs and --forecast. Name each once.")
    return forecast_name, obs_name


def kilometres_in(source: Source, name: Hashable) -> float | None:
    """How many km a coordinate's unit is, if its attributes or its name state a length."""
    suffix = re.fullmatch(r".+_(km|m)", words(name))
    units = stated_units(source.attributes(name)) or (suffix and suffix[1])
    found = conversion(units, "km") if units else None
    return None if found is None else found.scale


def _in_degrees(source: Source, name: Hashable, axis: int) -> bool:
    """Whether it is a longitude, for axis 0, or a latitude. A rotated pole changes no distance."""
    stated = source.attributes(name)
    usual = (coordinates.LONGITUDE, coordinates.LATITUDE)[axis]
    titles = words(name), words(stated.get("standard_name", ""))
    is_named = any(each.fullmatch(title) for each in (usual, _ROTATED[axis]) for title in titles)
    return is_named or bool(
        re.fullmatch(rf"degrees?_?{('e(ast)?', 'n(orth)?')[axis]}", words(stated.get("units")))
    )


def is_on_sphere(source: Source, coords: Sequence[Hashable]) -> bool:
    return _in_degrees(source, coords[0], 0) and _in_degrees(source, coords[1], 1)


def _coords(source: Source, given: Columns, earlier: Columns) -> tuple[Hashable, ...]:
    """Lengths whose unit is stated come first, as a projected grid is regular in them alone."""
    axes = [
        [name for name in source.names if source.attributes(name).get("standard_name") == standard]
        + named(re.compile(rf"({pattern})(_(km|m))?"), source.names)
        for pattern, standard in _AXES
    ]
    choices: list[Sequence[Any]] = [
        [source.column(name, "--coords") for name in given.coords[:2]],
        [name for name in map(source.find, earlier.coords) if name is not None],
        [name for axis in axes for name in [each for each in axis if kilometres_in(source, each)][:1]],
        [name for pattern in _ROTATED for name in named(pattern, source.names)[:1]],
        coordinates.coordinate_names(source)[:2],
        [name for axis in axes for name in axis[:1] if source.cells(name).dtype.kind in "iuf"],
    ]
    found = tuple(next((each for each in choices if len(each) == 2), ()))
    if not found:
        source.fail(
            "nothing says where the pixels are. Give x_km and y_km, or lon and lat, or name two such "
            f"{source.noun}s with --coords. {source.contents}"
        )
    if is_on_sphere(source, found[::-1]):
        return found[::-1]
    if not is_on_sphere(source, found) and not all(kilometres_in(source, name) for name in found):
        doubt = (
            f"{listing(found)} state no unit, and are taken as km. If that is so, call them x_km and y_km."
        )
        warnings.warn(f"{source.source}: {doubt} If not, convert them.", UserWarning, stacklevel=2)
    return found


def clocks(source: Source) -> list[Hashable]:
    """The times and leads, each of which makes another field of rain."""
    return list(dict.fromkeys(name for pattern in _CLOCKS for name in named(pattern, source.names)))


def with_roles(source: Source, given: Columns, earlier: Columns, needs_obs: bool) -> Columns:
    """A name that is `given` comes first, then that of the `earlier` archive, then the usual ones."""
    forecast, obs = _rain(source, given, earlier, needs_obs)
    remembered = [name for name in map(source.find, earlier.by) if name is not None]
    by = source.columns(given.by, "--storm") or remembered or named(_STORM, source.names)[:1]
    return dataclasses.replace(
        given, forecast=forecast, obs=obs, by=by, coords=_coords(source, given, earlier)
    )
