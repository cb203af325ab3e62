"""The dimensions along which Datasets are put together, and where each Dataset lies along them."""

import collections
import dataclasses
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from jaxpost._io import coordinates, vocabulary
from jaxpost._io.places import text_of
from jaxpost._io.source import InputError
from jaxpost._io.vocabulary import words

TIME_IN_RUN = "time_in_run"
"""Stands in for a dimension of valid times, along which the runs would overlap."""
_KINDS = {
    "valid": vocabulary.VALID_TIME,
    "issue": vocabulary.ISSUE_TIME,
    "lead": vocabulary.LEAD,
    "member": vocabulary.MEMBER_ID,
    "station": vocabulary.STATION,
    "time": vocabulary.ANY_TIME,
}
_STANDARD_NAMES = {"forecast_reference_time": "issue", "forecast_period": "lead", "realization": "member"}
_CLOCKS = ("issue", "lead", "valid", "time")
_ORDER = ("issue", "lead", "member", "station", "valid", "time", "position", None)


def kind_of(name: Hashable, variable: xr.Variable) -> str | None:
    """What a variable labels, if it is a label."""
    by_name = next((kind for kind, pattern in _KINDS.items() if pattern.fullmatch(words(name))), None)
    stated = _STANDARD_NAMES.get(str(variable.attrs.get("standard_name")))
    if by_name == "valid":  # one that was worked out in xarray keeps the attributes of its terms
        return by_name
    by_type = {"M": "time", "m": "lead"}.get(variable.dtype.kind)
    is_station = "station" if "cf_role" in variable.attrs else None
    return (
        stated
        or by_name
        or by_type
        or is_station
        or ("position" if coordinates.is_coordinate(name) else None)
    )


@dataclasses.dataclass
class Sheet:
    """One of the Datasets."""

    source: str
    variables: dict[Hashable, xr.Variable]
    sizes: dict[Hashable, int]
    keys: dict[Hashable, tuple[Any, ...]] = dataclasses.field(default_factory=dict)
    """For each dimension along which the Datasets differ, what tells its entries apart."""


class Axis(NamedTuple):
    size: int
    positions: list[np.ndarray | None]
    """Where each Dataset's entries lie, or None if it does not say."""


def _values(variable: xr.Variable) -> tuple[Any, ...]:
    values = variable.to_numpy().ravel()
    if values.dtype.kind in "mM":
        values = values.astype(f"{values.dtype.kind}8[s]").astype(np.int64)
    return tuple(values.tolist())


def _is_same(ours: xr.Variable | None, theirs: xr.Variable) -> bool:
    if ours is None or ours.dims != theirs.dims:
        return False
    return np.array_equal(
        ours.to_numpy(), theirs.to_numpy(), ours.dtype.kind in "fmM" and ours.dtype == theirs.dtype
    )


def _differs(sheets: Sequence[Sheet], name: Hashable) -> bool:
    first, *others = (sheet.variables[name] for sheet in sheets if name in sheet.variables)
    return not all(_is_same(each, first) for each in others)


def _by_time_in_run(sheets: Sequence[Sheet], kinds: dict[Hashable, str | None]) -> None:
    """Where each run has valid times of its own, line the runs up by the time since their issue.

    The sheets are changed in place: their dimension of valid times becomes `TIME_IN_RUN`.
    """
    first = sheets[0].variables

    def times_in_every_sheet(*wanted: str) -> Hashable | None:
        names = (name for name, each in first.items() if kinds[name] in wanted and each.ndim <= 1)
        found = (name for name in names if first[name].dtype.kind in "MO")
        return next((name for name in found if all(name in sheet.variables for sheet in sheets)), None)

    issue, valid = times_in_every_sheet("issue"), times_in_every_sheet("valid", "time")
    if (
        issue is None
        or valid is None
        or any(len(set(_values(sheet.variables[issue]))) > 1 for sheet in sheets)
    ):
        return
    has_own_lead = any(kinds[name] == "lead" and each.dims in ((), (name,)) for name, each in first.items())
    if (has_own_lead and first[valid].dims != (valid,)) or not _differs(sheets, issue):
        return
    for sheet in sheets:
        issued, dims = sheet.variables[issue], sheet.variables[valid].dims
        if not dims or issued.dims != (issue,):
            sheet.variables[issue] = issued = issued.isel(dict.fromkeys(issued.dims, 0))
        since = sheet.variables[valid].to_numpy().ravel() - issued.to_numpy().ravel()[0]
        sheet.keys[TIME_IN_RUN] = _values(xr.Variable("since", since.astype("m8[s]")))
        for name, each in sheet.variables.items():
            if dims and dims[0] in each.dims:
                sheet.variables[name] = each = each.to_base_variable()
                each.dims = [TIME_IN_RUN if dim == dims[0] else dim for dim in each.dims]
        sheet.sizes = {dim: size for each in sheet.variables.values() for dim, size in each.sizes.items()}


def _station_keys(station: xr.Variable, position: Sequence[xr.Variable]) -> tuple[Any, ...]:
    """A site with no identifier is known by its position."""
    where = [np.round(each.to_numpy().ravel().astype(float) % 360, 3).tolist() for each in position]
    names = map(text_of, station.to_numpy().ravel().tolist())
    return tuple(name.lstrip("0") or name or tuple(at) for name, *at in zip(names, *where, strict=True))


def _keys_along(
    sheet: Sheet, number: int, dim: Hashable, kinds: dict[Hashable, str | None]
) -> tuple[Any, ...]:
    """What tells a sheet's entries apart along `dim`, so that they can be found in the other sheets.

    That is the dimension's own coordinate, or a station's identifier, or the times and positions along it.
    `number` is the sheet's, and keeps rows that have no key of their own apart from any other sheet's.
    """
    size = sheet.sizes.get(dim, 1)
    own = () if dim not in sheet.sizes else (dim,)
    along = {
        name: each for name, each in sheet.variables.items() if each.dims == own and (own or name == dim)
    }
    stations, position, clocks = (
        [
            each
            for name, each in sorted(along.items(), key=lambda item: item[0] != dim)
            if kinds[name] in wanted
        ]
        for wanted in (("station",), ("position",), (*_CLOCKS, "member"))
    )
    if dim in along and (kinds[dim] not in (None, "station") or not (stations or len(position) > 1)):
        keys = _values(along[dim])
    elif stations and not clocks:
        # An index that only counts the sites, as 0, 1, 2, says nothing of which they are.
        real = [each for each in stations if _values(each) != tuple(range(size))] or stations
        keys = _station_keys(real[0], position)
    elif clocks or position:
        rounded = [each.copy(data=np.round(each.to_numpy().astype(float) % 360, 4)) for each in position]
        keys = tuple(zip(*map(_values, [*clocks, *(stations[:1] or rounded)]), strict=True))
    else:
        keys = tuple(range(size))
    if len(set(keys)) == size:
        return keys
    if clocks:  # rows, as of a table
        return tuple((number, row) for row in range(size))
    raise InputError(f"{sheet.source}: {dim!r} has the same entry twice. Remove the repeat.")


def _differing_dims(sheets: Sequence[Sheet], kinds: dict[Hashable, str | None]) -> list[Hashable]:
    """The dimensions whose size or labels are not the same in every sheet."""
    dims = dict.fromkeys(dim for sheet in sheets for dim in sheet.sizes if dim != TIME_IN_RUN)
    labels = collections.defaultdict(set)
    for sheet in sheets:
        for name, each in sheet.variables.items():
            if each.ndim == 1 and (kinds[name] or each.dims == (name,)):
                labels[each.dims[0]].add(name)
    found = []
    for dim in dims:
        sizes = {sheet.sizes[dim] for sheet in sheets if dim in sheet.sizes}
        if len(sizes) > 1 and not labels[dim] and not vocabulary.named(vocabulary.MEMBER_ID, [dim]):
            raise InputError(
                f"{sheets[0].source} and the other files: {dim!r} has the sizes {sorted(sizes)}, and no "
                "coordinate that says how they line up. Give it one."
            )
        if len(sizes) > 1 or any(_differs(sheets, name) for name in labels[dim]):
            found.append(dim)
    return found


def _add_scalar_axes(
    sheets: Sequence[Sheet], kinds: dict[Hashable, str | None], labels: set[Hashable]
) -> None:
    """A scalar becomes a dimension if it alone tells two Datasets apart, as a run's issue time does."""
    taken = {dim for sheet in sheets for dim in (*sheet.sizes, *sheet.keys)}
    scalars = [
        name
        for name in sheets[0].variables
        if (kinds[name] or name in labels) and name not in taken
        if all(name in sheet.variables and not sheet.variables[name].ndim for sheet in sheets)
    ]
    dated = {
        dim
        for sheet in sheets
        for name, each in sheet.variables.items()
        for dim in each.dims
        if each.ndim == 1 and kinds[name] in ("issue", "valid", "time")
    } - {TIME_IN_RUN}
    axes: list[Hashable] = [TIME_IN_RUN]
    for name in sorted(scalars, key=lambda name: _ORDER.index(kinds[name])):
        seen: dict[Any, tuple[Any, ...]] = {}
        for sheet in sheets:
            # The axes that may tell the sheets apart already, and so explain why this scalar differs.
            apart = axes if kinds[name] else list(sheet.keys)
            if kinds[name] in _CLOCKS:
                apart = [*apart, *dated]
            fields = None if kinds[name] else frozenset(sheet.variables)
            value = tuple(map(str, _values(sheet.variables[name])))  # as text, so that NaN equals NaN
            if seen.setdefault((fields, *(sheet.keys.get(dim) for dim in apart)), value) != value:
                axes.append(name)
                for each in sheets:
                    each.keys[name] = _values(each.variables[name])
                break


def _axis(dim: Hashable, keys: list[tuple[Any, ...] | None], is_sorted: bool) -> Axis:
    """The union of the sheets' `keys`, in order if it `is_sorted`, and otherwise as they first appear."""
    distinct = [each for each in dict.fromkeys(keys) if each is not None]
    spelling: dict[Any, Any] = {}
    if not is_sorted and all(isinstance(key, float) for each in distinct for key in each):
        for each in distinct:  # a coordinate in float32, or with longitudes from −180, is the same coordinate
            known = list(dict.fromkeys(spelling.values()))
            found = coordinates.same_values(dim, each, known)
            spelling |= {key: known[at] if at >= 0 else key for key, at in zip(each, found, strict=True)}
    union = list(dict.fromkeys(spelling.get(key, key) for each in distinct for key in each))
    position = {key: at for at, key in enumerate(sorted(union) if is_sorted else union)}
    placed = {each: np.array([position[spelling.get(key, key)] for key in each], int) for each in distinct}
    return Axis(len(union), [None if each is None else placed[each] for each in keys])


def find_axes(
    sheets: Sequence[Sheet], kinds: dict[Hashable, str | None], labels: set[Hashable], of_runs: bool
) -> dict[Hashable, Axis]:
    """`labels` are the coordinates, and `kinds` holds `kind_of` each variable. Obs are not `of_runs`."""
    if of_runs:
        _by_time_in_run(sheets, kinds)
    for dim in _differing_dims(sheets, kinds):
        for number, sheet in enumerate(sheets):
            if dim in sheet.sizes or dim in sheet.variables:
                sheet.keys[dim] = _keys_along(sheet, number, dim, kinds)
    _add_scalar_axes(sheets, kinds, labels)
    return {
        dim: _axis(
            dim, [sheet.keys.get(dim) for sheet in sheets], dim == TIME_IN_RUN or kinds.get(dim) in _CLOCKS
        )
        for dim in dict.fromkeys(dim for sheet in sheets for dim in sheet.keys)
    }
