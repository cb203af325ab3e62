"""From a model to its description and its arrays, and back."""

import dataclasses
import importlib
import math
from typing import Any

import jax
import numpy as np

from jaxpost._io.method import NO_FAMILY
from jaxpost._io.models.description import RECORDS
from jaxpost._io.source import InputError, listing
from jaxpost._runtime import records
from jaxpost._runtime.registry import Registry
from jaxpost.calibration import Calibrator
from jaxpost.calibration._calibrator import CALIBRATORS
from jaxpost.families._registry import FAMILIES


def _field_names(kind: Any) -> list[str]:
    return (
        [field.name for field in dataclasses.fields(kind) if field.init]
        if dataclasses.is_dataclass(kind)
        else kind._fields
    )


def attributes(record: records.Record) -> dict[str, str]:
    """For each field of a record in the file, the attribute of its class."""
    own = _field_names(record.kind)
    found = {
        field: record.attributes.get(field, field if field in own else f"_{field}")
        for field in RECORDS[record.name].fields
    }
    if differing := set(found.values()) ^ set(own):
        raise RuntimeError(
            f"{record.kind.__name__} and the record {record.name!r} differ in {listing(differing)}"
        )
    return found


def _settings(calibrator: Calibrator) -> dict[str, Any]:
    kind = type(calibrator)
    if CALIBRATORS.get(vars(kind).get("name", "")) is not kind:
        raise TypeError(f"{kind.__name__} cannot be saved until it is decorated with {CALIBRATORS.decorator}")
    if dataclasses.is_dataclass(kind):
        return {name: getattr(calibrator, name) for name in _field_names(kind)}
    if vars(calibrator):
        raise TypeError(
            f"{kind.__name__} must be a dataclass for its settings to be saved: {listing(vars(calibrator))}"
        )
    return {}


def encode(value: Any, path: str, arrays: dict[str, np.ndarray]) -> Any:
    """What JSON can hold. The arrays go into `arrays`."""

    def named(values: dict[str, Any]) -> dict[str, Any]:
        return {name: encode(each, f"{path}.{name}", arrays) for name, each in values.items()}

    if type(value) is tuple and all(type(item) is str for item in value):
        return list(value)  # a grid has such a key for each cell, so this saves most of the time
    if record := records.BY_CLASS.get(type(value)):
        fields = {field: getattr(value, attribute) for field, attribute in attributes(record).items()}
        return {"type": record.name, "fields": named(fields)}
    if isinstance(value, Calibrator):
        return {"settings": named(_settings(value)), "calibrator": value.name}
    if type(value) in (tuple, list):
        items = [encode(item, f"{path}.{index}", arrays) for index, item in enumerate(value)]
        return items if isinstance(value, tuple) else {"list": items}
    if type(value) is dict and all(isinstance(key, str) for key in value):
        return {"dict": named(value)}
    if (
        isinstance(value, np.ndarray | jax.Array | np.datetime64 | np.timedelta64)
        and value.dtype.kind in "biufVmM"
    ):
        array, key = np.asarray(value), path if path not in arrays else f"{path}#{len(arrays)}"
        arrays[key] = np.array(array, np.int64 if array.dtype.kind in "mM" else None, order="C")
        return {"array": key, "dtype": array.dtype.name}
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": str(value)}
    if value is None or isinstance(value, str | int | float):
        return value
    raise TypeError(
        f"{path} cannot be saved: a file holds text, numbers and arrays of numbers, in tuples, lists and "
        f"dicts with text as keys; got a {type(value).__name__}"
    )


def _registered(registry: Registry, name: str) -> Any:
    if name not in registry:
        raise InputError(
            f"this model needs the {registry.noun} {name!r}, which is not registered. In Python, import the "
            f"code that passes it to {registry.decorator}, and then load the model."
        )
    return registry[name]


def _decode_record(name: str, fields: dict[str, Any], arrays: dict[str, np.ndarray]) -> Any:
    package, expected = RECORDS[name]
    if set(fields) != set(expected):
        raise InputError(
            f"its record {name!r} differs from the format in {listing(set(fields) ^ set(expected))}."
        )
    if fields.get("family", NO_FAMILY) != NO_FAMILY:
        _registered(FAMILIES, fields["family"])
    importlib.import_module(f"jaxpost.{package}")
    record = records.BY_NAME[name]
    return record.kind(
        **{attribute: decode(fields[field], arrays) for field, attribute in attributes(record).items()}
    )


def decode(entry: Any, arrays: dict[str, np.ndarray]) -> Any:
    if isinstance(entry, list):
        return tuple([item if type(item) is str else decode(item, arrays) for item in entry])
    if not isinstance(entry, dict):
        return entry
    if "float" in entry:
        return float(entry["float"])
    if "array" in entry:
        array = arrays[entry["array"]].astype(entry["dtype"])
        return array[()] if array.dtype.kind in "mM" else array
    if "list" in entry:
        return list(decode(entry["list"], arrays))
    if "dict" in entry:
        return {name: decode(each, arrays) for name, each in entry["dict"].items()}
    if "calibrator" in entry:
        kind, settings = (
            _registered(CALIBRATORS, entry["calibrator"]),
            decode({"dict": entry["settings"]}, arrays),
        )
        try:
            return kind(**settings)
        except TypeError as error:
            raise InputError(
                f"the calibrator {kind.name!r} does not take the saved settings: {error}."
            ) from None
    return _decode_record(entry["type"], entry["fields"], arrays)
