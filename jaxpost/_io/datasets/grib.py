"""Open a GRIB file as one Dataset, with cfgrib's names, attributes and coordinates.

cfgrib's own engine opens only a file whose variables share all their coordinates. It also keeps just one of
two fields with the same labels, and gives every field the first one's grid. So the fields are laid out here.
"""

import collections
import copy
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import cfgrib
import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

from jaxpost._io.datasets.grib_messages import ECCODES_LOCK, Field, read_fields, read_message, read_values
from jaxpost._io.datasets.grib_variables import period_name, sort_fields
from jaxpost._io.source import InputError, listing

_AXES = {"number": "int64", "time": "datetime64[ns]", "step": "timedelta64[ns]", "level": "float64"}
_CELL_METHODS = {"accum": "sum", "avg": "mean", "max": "maximum", "min": "minimum"}


class _Fields(BackendArray):
    """A variable's values, which stay on disk until they are asked for. An absent field is NaN."""

    def __init__(self, path: Path, fields: np.ndarray, grid_shape: tuple[int, ...]) -> None:
        self.path, self.fields, self.grid_shape = path, fields, grid_shape
        self.shape, self.dtype = fields.shape + grid_shape, np.dtype(np.float32)

    def __getitem__(self, key: Any) -> np.ndarray:
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.BASIC, self._read)

    def _read(self, key: tuple[Any, ...]) -> np.ndarray:
        fields, points = self.fields[(*key[: self.fields.ndim], ...)], key[self.fields.ndim :]
        values = np.full(fields.shape + np.broadcast_to(0, self.grid_shape)[points].shape, np.nan, self.dtype)
        for position, field in np.ndenumerate(fields):
            if field is not None:
                values[position] = read_values(self.path, field, self.grid_shape)[points]
        return values


class _Description(NamedTuple):
    """What cfgrib makes of one field."""

    attributes: dict[str, Any]
    sizes: dict[str, int]
    coordinates: dict[str, Any]
    file_attributes: dict[str, Any]

    def has_grid_of(self, other: "_Description") -> bool:
        return self.sizes == other.sizes and all(
            name in self.coordinates
            and name in other.coordinates
            and np.allclose(self.coordinates[name].data, other.coordinates[name].data, rtol=0, atol=1e-3)
            for name in ("latitude", "longitude")
        )


def _longitudes_as_stored(longitudes: np.ndarray, attributes: dict[str, Any]) -> np.ndarray:
    """ecCodes sorts them, though the values may run from east to west, or across the meridian of 0°."""
    sign = -1 if attributes.get("GRIB_iScansNegatively") else 1
    first = attributes["GRIB_longitudeOfFirstGridPointInDegrees"]
    ordered = longitudes[np.argsort((sign * (longitudes - first) + 1e-3) % 360, kind="stable")]
    if (sign * np.diff(ordered) > 0).all():
        return ordered
    if abs(np.ptp(longitudes) - 360) < 1e-3:  # the first column is there again at the end
        return np.sort(longitudes)[::sign]
    unwrapped = np.unwrap(ordered, period=360)
    return unwrapped - 360 if unwrapped.max() >= 360 else unwrapped


def _describe(path: Path, field: Field) -> _Description:
    with ECCODES_LOCK:
        opened = cfgrib.open_fieldset([read_message(path, field)], errors="ignore")  # or it logs spectra
    coordinates = dict(opened.variables)
    (name,) = (name for name, each in coordinates.items() if "coordinates" in each.attributes)
    attributes = dict(coordinates.pop(name).attributes)
    for stale in ("coordinates", "GRIB_dataType"):
        attributes.pop(stale, None)
    for key in ("units", "standard_name"):
        if attributes.get(key) in ("unknown", "~"):
            del attributes[key]
    if "longitude" in opened.dimensions:
        east = coordinates["longitude"] = copy.copy(coordinates["longitude"])  # cfgrib caches the original
        east.data = _longitudes_as_stored(east.data, attributes)
    return _Description(attributes, opened.dimensions, coordinates, opened.attributes)


def _grid_numbers(described: dict[str, _Description]) -> dict[str, int]:
    """One grid has several checksums if, say, it is written in both editions of GRIB."""
    distinct: list[_Description] = []
    numbers = {}
    for checksum, grid in described.items():
        number = next((n for n, known in enumerate(distinct) if grid.has_grid_of(known)), len(distinct))
        distinct += [grid] * (number == len(distinct))
        numbers[checksum] = number
    return numbers


def _on_points(path: Path, fields: list[Field], grids: dict[str, _Description]) -> list[Field]:
    spectral = {
        key for key, grid in grids.items() if grid.attributes["GRIB_gridType"] in ("sh", "lambert_bf")
    }
    kept = [field for field in fields if field.grid not in spectral]
    if spectral:
        names = listing(dict.fromkeys(field.name for field in fields if field.grid in spectral))
        problem = f"{path}: the fields of {names} are spectral coefficients"
        if not kept:
            raise InputError(f"{problem}. Fetch them on a grid.")
        warnings.warn(f"{problem}, and are left out.", UserWarning, stacklevel=2)
    return kept


def _labels(fields: list[Field], axis: str) -> list[Any]:
    is_pressure = axis == "level" and fields[0].level_type.startswith("isobaricIn")
    return sorted({getattr(field, axis) for field in fields} - {None}, reverse=is_pressure)


def _statistic(fields: list[Field]) -> dict[str, str]:
    """`GRIB_period` is such as "6h", or "total" for all the time since the run began."""
    last = max(fields, key=lambda field: field.step)
    if last.step_type not in _CELL_METHODS:
        return {}
    periods = {period_name(field) for field in fields if field.period != field.step} or {"total"}
    return {
        "GRIB_stepType": last.step_type,
        "cell_methods": f"time: {_CELL_METHODS[last.step_type]}",
        "GRIB_period": " ".join(sorted(periods)),
    }


def _arranged(fields: list[Field], axes: dict[str, list[Any]]) -> np.ndarray:
    """The fields in an array with those axes, and None where the file has no field."""
    positions = {axis: {label: n for n, label in enumerate(labels)} for axis, labels in axes.items()}
    arranged = np.full([len(labels) for labels in axes.values()], None, object)
    for field in fields:
        arranged[tuple(positions[axis][getattr(field, axis)] for axis in axes)] = field
    return arranged


def _coordinate(name: str, labels: list[Any], dtype: str, like: _Description) -> xr.Variable:
    stated = like.coordinates[name].attributes if name in like.coordinates else {}
    encoded = ("units", "calendar", "dtype") if "time" in dtype else ()
    attributes = {key: value for key, value in stated.items() if key not in encoded}
    return xr.Variable(name, np.array(labels, dtype), attributes).squeeze()


def open_grib(path: Path) -> xr.Dataset:
    """Only the messages' headers are read, and nothing is written."""
    fields = read_fields(path)
    examples = {field.grid: field for field in reversed(fields)}
    commonest = collections.Counter(field.grid for field in fields).most_common()
    grids = {checksum: _describe(path, examples[checksum]) for checksum, _ in commonest}
    fields = _on_points(path, fields, grids)
    numbers = _grid_numbers({key: grids[key] for key in grids if any(each.grid == key for each in fields)})
    suffixes = {checksum: f"grid{number + 1}" if number else "" for checksum, number in numbers.items()}
    variables = sort_fields(path, fields, lambda field: suffixes[field.grid])

    axes = {axis: labels for axis in _AXES if (labels := _labels(fields, axis))}
    if len({(each[0].level_type, *_labels(each, "level")) for each in variables.values()}) > 1:
        del axes["level"]  # each variable has one level, which its attributes give
    names = {axis: axis for axis in axes} | {"level": fields[0].level_type}
    data, coordinates = {}, {}
    for name, own in variables.items():
        first = own[0]
        described = grids[first.grid] if first == examples[first.grid] else _describe(path, first)
        has_members = len(_labels(own, "number")) > 1
        for axis, labels in axes.items():
            if names[axis] not in coordinates and (axis != "number" or first.number is not None):
                coordinates[names[axis]] = _coordinate(names[axis], labels, _AXES[axis], described)
        along = {
            axis: labels
            for axis, labels in axes.items()
            if len(labels) > 1 and (axis != "number" or has_members)
        }
        ending = suffixes[first.grid] and f"_{suffixes[first.grid]}"
        for key in ("latitude", "longitude"):
            if (each := described.coordinates.get(key)) is not None:
                dims = [dim + ending for dim in each.dimensions]
                coordinates.setdefault(key + ending, xr.Variable(dims, each.data.copy(), each.attributes))
        values = _Fields(path, _arranged(own, along), tuple(described.sizes.values()))
        level = {} if "level" in axes else {"GRIB_level": first.level}
        data[name] = xr.Variable(
            [*(names[axis] for axis in along), *(dim + ending for dim in described.sizes)],
            indexing.LazilyIndexedArray(values),
            described.attributes | level | _statistic(own),
        )
    coordinates["valid_time"] = coordinates["time"] + coordinates["step"]
    coordinates["valid_time"].attrs = {"standard_name": "time", "long_name": "time"}
    stated = {key: value for key, value in described.file_attributes.items() if key != "history"}
    dataset = xr.Dataset(data, coordinates, stated)
    dataset.encoding["source"] = str(path)
    return dataset
