"""Save and load fitted models: a safetensors file of arrays, with the rest as JSON in its header.

Files must open in every later release. The names of the types below, and of their fields, are
part of the format: to change one, raise `VERSION` and migrate the older description on loading.
"""

import dataclasses
import json
import math
import os
from pathlib import Path
from typing import Any

import jax
import numpy as np
import safetensors.numpy

from jaxpost import additive, copula, downscaling, emos, multivariate, spatial, storms
from jaxpost._io.columns import Columns
from jaxpost._io.output import atomic, check_output
from jaxpost._io.source import InputError
from jaxpost._runtime.files import checksum, read_tensors
from jaxpost.additive._basis import Placement
from jaxpost.additive._terms import Margin
from jaxpost.downscaling._archive import Normalisation
from jaxpost.emos._adaptation import Memory
from jaxpost.emos._estimate import Estimate
from jaxpost.emos._seasonal import Trained
from jaxpost.labelled._method import Method
from jaxpost.labelled._model import Model, PendingModel
from jaxpost.multivariate._estimate import Frame
from jaxpost.multivariate._structure import Structure
from jaxpost.storms._evidence import Evidence

VERSION = 2
_LONGEST_IN_HEADER = 20_000_000  # characters: safetensors refuses a header over 100 MB
_ADDED_IN_VERSION_2: dict[str, dict[str, Any]] = {
    "columns": {"issue_time": None, "member_id": None, "lead_unit": 60},
    "labelled.Model": {"masked": []},
}
_RENAMED_IN_VERSION_2 = {"spatial.Fit": {"log_likelihood": "loglik", "size": "n"}}
_MODELS: dict[str, type] = {
    "emos.Fit": emos.Fit,
    "additive.Fit": additive.Fit,
    "additive.Posterior": additive.Posterior,
    "multivariate.Fit": multivariate.Fit,
    "multivariate.Posterior": multivariate.Posterior,
    "spatial.Fit": spatial.Fit,
    "storms.Posterior": storms.Posterior,
    "storms.Bias": storms.Bias,
    "copula.Fit": copula.Fit,
    "downscaling.Model": downscaling.Model,
    "downscaling.GLM": downscaling.GLM,
    "labelled.Model": Model,
}
_TYPES: dict[str, type] = {
    **_MODELS,
    "term": additive.Term,
    "margin": Margin,
    "placement": Placement,
    "columns": Columns,
    "method": Method,
    "window_fit": Estimate,
    "seasonal_fit": Trained,
    "memory": Memory,
    "sliding": emos.Sliding,
    "regularized": emos.Regularized,
    "plus": emos.Plus,
    "smooth": emos.Smooth,
    "adaptive": emos.Adaptive,
    "joint_frame": Frame,
    "joint_structure": Structure,
    "smooth_in_lag": multivariate.SmoothInLag,
    "smooth_in_lead": multivariate.SmoothInLead,
    "matern": spatial.Matern,
    "storm_evidence": Evidence,
    "grid": downscaling.Grid,
    "architecture": downscaling.Architecture,
    "normalisation": Normalisation,
}
_NAMES = {kind: name for name, kind in _TYPES.items()}


def _field_names(kind: Any) -> list[str]:
    return (
        [field.name for field in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else kind._fields
    )


def _encode(value: Any, path: str, arrays: dict[str, np.ndarray]) -> Any:
    if type(value) in _NAMES:
        names = {name.lstrip("_"): name for name in _field_names(type(value))}
        fields = {key: _encode(getattr(value, name), f"{path}.{key}", arrays) for key, name in names.items()}
        return {"type": _NAMES[type(value)], "fields": fields}
    if isinstance(value, tuple | list):
        return [_encode(item, f"{path}.{index}", arrays) for index, item in enumerate(value)]
    if isinstance(value, np.ndarray | jax.Array | np.datetime64 | np.timedelta64):
        array = np.asarray(value)
        arrays[path] = np.array(array, np.int64 if array.dtype.kind in "mM" else None, order="C")
        return {"array": path, "dtype": array.dtype.name}
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": str(value)}
    if value is None or isinstance(value, str | int | float):
        return value
    raise TypeError(f"{path} cannot be saved: a file holds numbers and text, not a {type(value).__name__}")


def _decode(entry: Any, arrays: dict[str, np.ndarray]) -> Any:
    if isinstance(entry, list):
        return tuple(_decode(item, arrays) for item in entry)
    if not isinstance(entry, dict):
        return entry
    if "float" in entry:
        return float(entry["float"])
    if "array" in entry:
        array = arrays[entry["array"]].astype(entry["dtype"])
        return array[()] if array.dtype.kind in "mM" else array
    kind, renamed = _TYPES[entry["type"]], _RENAMED_IN_VERSION_2.get(entry["type"], {})
    fields = {renamed.get(name, name): value for name, value in entry["fields"].items()}
    fields = _ADDED_IN_VERSION_2.get(entry["type"], {}) | fields
    return kind(**{name: _decode(fields[name.lstrip("_")], arrays) for name in _field_names(kind)})


def save(model: Any, path: str | os.PathLike[str]) -> None:
    """Write any fitted model of this library. An old file stays whole until the new one is complete."""
    if isinstance(model, PendingModel):
        model = model.compute()
    if type(model) not in _MODELS.values():
        raise TypeError(
            f"save takes a model, then a path. A model is {', '.join(_MODELS)}; got {type(model).__name__}"
        )
    arrays: dict[str, np.ndarray] = {}
    description = json.dumps(_encode(model, "model", arrays))
    header = {"format": "jaxpost", "version": str(VERSION), "model": description}
    header["sha256"] = checksum(description, arrays)
    if len(description) > _LONGEST_IN_HEADER:
        arrays["description"] = np.frombuffer(header.pop("model").encode(), np.uint8)
    content = safetensors.numpy.save(arrays, header)
    check_output(Path(path))
    with atomic(Path(path)) as file:
        file.write(content)


def load(path: str | os.PathLike[str]) -> Any:
    """Read a model that `save` or `jaxpost fit` wrote. Its arrays are NumPy's, and no code is run."""
    damaged = InputError(f"{path}: this is not a jaxpost model, or it is cut short or damaged. Fit it again.")
    if not Path(path).is_file():
        raise InputError(f"{path}: there is no such file. Check the path.")
    try:
        header, arrays = read_tensors(path)
        version = header.get("version", "")
        if header.get("format") != "jaxpost" or not version.isdecimal():
            raise damaged
        if int(version) > VERSION:
            raise InputError(
                f"{path}: its format, version {version}, is newer than {VERSION}. Upgrade jaxpost."
            )
        description = header.get("model") or arrays.pop("description").tobytes().decode()
        if header["sha256"] != checksum(description, arrays):
            raise damaged
        return _decode(json.loads(description), arrays)
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error}.") from None
    except (LookupError, TypeError, ValueError, AttributeError):
        raise damaged from None
