"""What an input says that its values are of, and a warning where two inputs say different things."""

import re
import warnings
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxpost._io import coordinates, vocabulary
from jaxpost._io.places import same_names, text_of
from jaxpost._io.source import Source, Table, listing

if TYPE_CHECKING:
    from jaxpost._io.grids.source import Grid

Statements = dict[str, tuple[str, ...]]
"""By topic, such as "statistic" or the name of a column, the values that the input gives."""

_GRIB_STATISTICS = {"accum": "sum", "avg": "mean", "max": "maximum", "min": "minimum", "instant": "point"}
_LEVEL = re.compile(r"height(_?above_?ground)?|level|pressure(_level)?|plev|isobaric_?in_?hpa|depth")
_MOST_VALUES = 1000


def _of_attributes(attributes: Mapping[Any, Any]) -> Statements:
    found: Statements = {}
    quantity = str(attributes.get("standard_name", "unknown")).split(" ")[0]
    if quantity not in ("unknown", ""):
        # Rain has many names, which differ only in their units.
        found["quantity"] = ("precipitation" if re.search("precipitation|rainfall", quantity) else quantity,)
    over_time = re.findall(r"\w*(?:time|step)\w*: (?:\w+: )*(\w+)", str(attributes.get("cell_methods", "")))
    if statistic := over_time[0] if over_time else _GRIB_STATISTICS.get(str(attributes.get("GRIB_stepType"))):
        found["statistic"] = (statistic,)
    if periods := str(attributes.get("GRIB_period", "")).split():
        named = (re.sub(r"h$", " h", each).replace("total", "from the issue time") for each in periods)
        found["period"] = tuple(named)
    return found


def _period(grid: "Grid") -> Statements:
    """From the bounds of the valid time. Sums from the issue time have several."""
    for variable in grid.dataset.variables.values():
        bounds = grid.dataset.variables.get(variable.attrs.get("bounds") or variable.encoding.get("bounds"))
        is_issue = variable.attrs.get("standard_name") == "forecast_reference_time"
        if bounds is not None and bounds.dtype.kind == "M" and not is_issue and bounds.shape[-1:] == (2,):
            hours = np.unique(np.abs(np.diff(bounds.to_numpy())) / np.timedelta64(1, "h"))
            return {"period": tuple(f"{each:g} h" for each in hours[np.isfinite(hours)])}
    return {}


def _topic(name: Hashable) -> str | None:
    """Under one word for all the ways to name it."""
    word = vocabulary.words(name)
    for topic, pattern in (("longitude", coordinates.LONGITUDE), ("latitude", coordinates.LATITUDE)):
        if pattern.fullmatch(word):
            return topic
    return (
        word
        if any(each.fullmatch(word) for each in (vocabulary.STATION, vocabulary.QUANTITY, _LEVEL))
        else None
    )


def _is_at_hand(variable: Any) -> bool:
    """A Dask array is not computed before the user asks for a result."""
    return variable.size <= _MOST_VALUES and variable.chunks is None


def stated_by(source: Source, name: Hashable, skipped: Iterable[Hashable] = ()) -> Statements:
    """Of the values in column `name`. The `skipped` labels are matched row by row instead."""
    found = _of_attributes(source.attributes(name))
    labels = {label: topic for label in source.names if label not in skipped and (topic := _topic(label))}
    if not isinstance(source, Table):
        grid: Any = source
        variables, dims = grid.dataset.variables, set(grid.variable(name).dims)
        labels = {
            key: topic
            for key, topic in labels.items()
            if key in variables and set(variables[key].dims) <= dims
        }
        labels = {key: topic for key, topic in labels.items() if _is_at_hand(variables[key])}
        found |= _period(grid)
    for label, topic in labels.items():
        if source.names.count(label) == 1:
            try:
                values = source.cells(label).dropna().unique()[:_MOST_VALUES]
            except TypeError:  # cells that hold lists
                continue
            if texts := tuple(filter(None, map(text_of, values))):
                found.setdefault(topic, texts)
    return found


def single(statements: Statements) -> Statements:
    """Those that hold for all of an input's values."""
    return {topic: values for topic, values in statements.items() if len(values) == 1 or topic == "period"}


def _unknown(topic: str, values: Sequence[str], known: Sequence[str]) -> list[str]:
    found = same_names(values, list(dict.fromkeys(known))) >= 0
    try:
        ours, theirs = np.array(values, float), np.array(known, float)
    except ValueError:
        return [value for value, is_known in zip(values, found, strict=True) if not is_known]
    if topic in ("longitude", "latitude"):  # a model's nearest point is not quite the station
        found |= (coordinates.degrees_apart(ours[:, None], theirs) <= 0.25).any(1)
    elif _LEVEL.fullmatch(topic):  # screen level is 1.5 m to some, and 2 m to others
        found |= (np.abs(ours[:, None] - theirs) <= 0.5).any(1)
    return [value for value, is_known in zip(values, found, strict=True) if not is_known]


def warn_if_they_differ(source: str, ours: Statements, whose: str, theirs: Statements) -> None:
    """`whose` names the other input, as in "the model's"."""
    for topic in (topic for topic in ours if theirs.get(topic)):
        if other := _unknown(topic, ours[topic], theirs[topic]):
            warnings.warn(
                f"{source}: its {topic} is {listing(other, 4)}, and {whose} is {listing(theirs[topic], 4)}. "
                "Check that they are of the same thing.",
                UserWarning,
                stacklevel=2,
            )


def warn_if_files_differ(name: Hashable, files: Sequence[tuple[str, Mapping[Any, Any]]]) -> None:
    """`files` are the name of each, and its attributes of the variable `name`."""
    first, seen = _of_attributes(files[0][1]), []
    for source, attributes in files[1:]:
        if (statements := _of_attributes(attributes)) not in seen:
            warn_if_they_differ(f"{source}, {name!r}", statements, f"that of {files[0][0]}", first)
            seen.append(statements)


def warn_if_levels_differ(name: Hashable, files: Sequence[tuple[str, Any]]) -> None:
    """`files` are the name of each, and its one value of the label `name`, which does not tell them apart."""
    if _LEVEL.fullmatch(topic := vocabulary.words(name)):
        first_with = {text_of(value): file for file, value in reversed(files)}
        usual: Statements = {topic: (text_of(files[0][1]),)}
        for value, file in first_with.items():
            warn_if_they_differ(file, {topic: (value,)}, f"that of {files[0][0]}", usual)


def warn_if_obs_differ(source: Source, obs: Hashable, forecast: Hashable) -> None:
    """For obs in the same input as their forecasts."""
    ours, theirs = (_of_attributes(source.attributes(name)) for name in (obs, forecast))
    warn_if_they_differ(f"{source.source}, {obs!r}", ours, f"that of {forecast!r}", theirs)
