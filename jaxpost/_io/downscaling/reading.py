"""Read a field's values onto the wanted days and points, a block at a time, and check each of them."""

import dataclasses
import logging
import math
import tempfile
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxpost._io import limits, values
from jaxpost._io.bounds import ROUNDING
from jaxpost._io.downscaling.fields import Field, Plane
from jaxpost._io.grids import conventions
from jaxpost._io.source import Table, reading
from jaxpost._io.units import Conversion, conversion

_VALUES_PER_READ = 1 << 22
_MOST_RAIN = 2000  # mm: the wettest day on record had 1,825
_LOG = logging.getLogger("jaxpost")
Missing = Sequence[float | str]


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class _Block(Table):
    """Some of a field's values as one column, so that they get the checks of any other."""

    coordinates: dict[Hashable, np.ndarray]

    noun = "variable"

    def place(self, rows: np.ndarray) -> str:
        index = np.unravel_index(rows.argmax(), [len(each) for each in self.coordinates.values()])
        pairs = zip(self.coordinates.items(), index, strict=True)
        return " ".join(f"{name}={each[at]}" for (name, each), at in pairs if name is not None)


_Check = Callable[[Field, _Block, np.ndarray], np.ndarray]


def missing_array(*shape: int) -> np.ndarray:
    """All NaN, in float32. One that is too large for memory lies in a temporary file."""
    if math.prod(shape) <= limits.VALUES.most:
        return np.full(shape, np.nan, np.float32)
    with tempfile.TemporaryFile() as file:
        array = np.memmap(file, np.float32, shape=shape)
    array[...] = np.nan
    return array


def _fractional(wanted: np.ndarray, given: np.ndarray, exact: np.ndarray, wraps: bool) -> np.ndarray:
    """Where each wanted coordinate lies along the given axis, counted in its points. NaN is outside it."""
    if wraps:
        given = np.unwrap(given, period=360)
        wanted = (wanted - given.min()) % 360 + given.min()
    order = np.argsort(given)
    return np.where(exact >= 0, exact, np.interp(wanted, given[order], order, np.nan, np.nan))


def _locate(field: Field, plane: Plane) -> list[np.ndarray]:
    own, exact = field.plane, plane.among(field.plane)
    places = [
        _fractional(plane.y, own.y, exact[0], False),
        _fractional(plane.x, own.x, exact[1], own.in_degrees),
    ]
    if own.in_degrees != plane.in_degrees or np.isnan(np.concatenate(places)).any():
        field.grid.fail(f"{field.label!r} covers {own.extent}, and is needed for {plane.extent}.")
    if not plane.is_part_of(own):
        _LOG.info(
            "%s: %r is on other points than those needed, and is interpolated.",
            field.grid.source,
            field.label,
        )
    return places


def _interpolated(block: np.ndarray, places: np.ndarray, axis: int) -> np.ndarray:
    below, above = (block.take(end(places).astype(int), axis) for end in (np.floor, np.ceil))
    return below + (above - below) * (places % 1).reshape(-1, *[1] * (2 - axis))


def _to_units(field: Field, units: str | None) -> Conversion:
    found = conversion(field.units, units) if field.units and units else Conversion()
    if found is None:
        field.grid.fail(
            f"{field.label!r} is in {field.units}, which cannot be converted to the model's {units}."
        )
    if found != Conversion():
        _LOG.info("%s: %r is converted from %s to %s.", field.grid.source, field.label, field.units, units)
    return found


def _read(
    field: Field,
    rows: np.ndarray,
    plane: Plane,
    units: str | None,
    missing: Missing,
    out: np.ndarray,
    check: _Check | None = None,
) -> None:
    """Fill `out` (days, rows, columns) with the field's `rows` of time. Where a row is −1, it stays."""
    source, stored, variable = field.grid.source, field.grid.variable(field.name), field.variable
    conventions.check_decoded(source, field.name, stored, missing)
    convert, places, codes = _to_units(field, units), _locate(field, plane), conventions.fills(stored)
    box = [slice(math.floor(each.min()), math.ceil(each.max()) + 1) for each in places]
    variable = variable[..., box[0], box[1]]
    axes = dict(zip(field.plane.dims, (field.plane.y[box[0]], field.plane.x[box[1]]), strict=True))
    length = max(_VALUES_PER_READ // math.prod(variable.shape[-2:]), 1)
    for number in np.unique(rows[rows >= 0] // length):
        days = np.flatnonzero(rows // length == number)
        first, own = rows[days].min(), rows[days]
        with reading(source):
            block = (
                variable[first : own.max() + 1].to_numpy()
                if variable.ndim == 3
                else variable.to_numpy()[None]
            )
        block = block[own - first].astype(float)
        block[conventions.is_fill(block, codes)] = np.nan
        labels = {field.clock: own if field.clock is None else field.times[own], **axes}
        table = _Block(pd.DataFrame({field.label: block.ravel()}, copy=False), source, coordinates=labels)
        flat = values.numbers(table, field.label, missing)
        block = convert(flat if check is None else check(field, table, flat)).reshape(block.shape)
        for axis, (each, span) in enumerate(zip(places, box, strict=True), 1):
            block = _interpolated(block, each - span.start, axis)
        out[days] = block


def _rows(field: Field, own: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Where each wanted time is among the field's `own`, or −1."""
    index = pd.Index(own.astype("datetime64[s]"))
    if index.has_duplicates:
        field.grid.fail(
            f"{field.label!r} has several fields for {own[index.duplicated()][0]}. Remove any repeats. "
            "Rain needs one total for each day."
        )
    return index.get_indexer(pd.Index(wanted.astype("datetime64[s]")))


def days_of(field: Field) -> np.ndarray:
    return field.times.astype("datetime64[D]")


def minutes_of(field: Field) -> tuple[int, ...]:
    """The times of day of its steps. A daily field has none."""
    if len(np.unique(days_of(field))) == len(np.unique(field.times)):
        return ()
    return tuple(np.unique((field.times - days_of(field)) // np.timedelta64(1, "m")).tolist())


def read_coarse(
    fields: Sequence[Field],
    units: Sequence[str | None],
    days: np.ndarray,
    minutes: Sequence[int],
    plane: Plane,
    missing: Missing,
) -> np.ndarray:
    """(days, steps, rows, columns, fields). A daily field among others serves for all of a day's steps."""
    out = missing_array(len(days), len(minutes) or 1, *plane.shape, len(fields))
    for number, (field, unit) in enumerate(zip(fields, units, strict=True)):
        if not minutes_of(field):
            _read(field, _rows(field, days_of(field), days), plane, unit, missing, out[:, 0, ..., number])
            out[:, 1:, ..., number] = out[:, :1, ..., number]
            continue
        rows = _rows(field, field.times, (days[:, None] + np.array(minutes, "timedelta64[m]")).ravel())
        _read(field, rows, plane, unit, missing, out.reshape(-1, *out.shape[2:])[..., number])
    return out


def read_static(
    fields: Sequence[Field], units: Sequence[str | None], plane: Plane, missing: Missing
) -> np.ndarray:
    """(rows, columns, fields)"""
    out = missing_array(1, *plane.shape, len(fields))
    for number, (field, unit) in enumerate(zip(fields, units, strict=True)):
        _read(field, np.zeros(1, int), plane, unit, missing, out[..., number])
    return out[0]


def _as_rain(field: Field, table: _Block, amounts: np.ndarray) -> np.ndarray:
    to_mm, cure = field.units and conversion(field.units, "mm/day"), "Mend it, or declare it with --missing."
    in_mm: Any = to_mm(amounts) if to_mm else amounts
    table.refuse(field.label, in_mm < -ROUNDING, f"is negative, which rain cannot be. {cure}")
    table.refuse(
        field.label, (in_mm > _MOST_RAIN) & bool(to_mm), f"is more rain than any day has had. {cure}"
    )
    if (rounded := amounts < 0).any():
        remark = "rain is just below 0, as rounding leaves it, and is read as 0."
        _LOG.info(
            "%s: in %d cells and days, from %s, %s", table.source, rounded.sum(), table.place(rounded), remark
        )
    return np.where(rounded, 0, amounts)


def read_rain(
    field: Field, units: str | None, days: np.ndarray, plane: Plane, missing: Missing
) -> np.ndarray:
    """(days, rows, columns)"""
    out = missing_array(len(days), *plane.shape)
    _read(field, _rows(field, days_of(field), days), plane, units, missing, out, _as_rain)
    return out
