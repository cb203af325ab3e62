"""Write a model file whole or not at all, and refuse one that is not whole."""

import json
from pathlib import Path
from typing import Any

import numpy as np
import safetensors.numpy

from jaxpost._io.models.coding import decode, encode
from jaxpost._io.models.description import MODELS, VERSION
from jaxpost._io.models.migrations import migrated
from jaxpost._io.output import atomic, check_output
from jaxpost._io.source import InputError
from jaxpost._runtime import records
from jaxpost._runtime.files import checksum, read_tensors

_LONGEST_IN_HEADER = 20_000_000  # characters: safetensors refuses a header over 100 MB
_DAMAGED = "this is not a jaxpost model, or it is cut short or damaged. Fit it again."


def write_model(model: Any, path: Any) -> None:
    record = records.BY_CLASS.get(type(model))
    if record is None or record.name not in MODELS:
        raise TypeError(
            f"save takes a model, then a path. A model is {', '.join(MODELS)}; got {type(model).__name__}"
        )
    arrays: dict[str, np.ndarray] = {}
    description = json.dumps(encode(model, "model", arrays))
    header = {"format": "jaxpost", "version": str(VERSION), "model": description}
    header["sha256"] = checksum(description, arrays)
    if len(description) > _LONGEST_IN_HEADER:
        arrays["description"] = np.frombuffer(header.pop("model").encode(), np.uint8)
    content = safetensors.numpy.save(arrays, header)
    check_output(Path(path))
    with atomic(Path(path)) as file:
        file.write(content)


def _read(path: Any) -> Any:
    header, arrays = read_tensors(path)
    version = header.get("version", "")
    if header.get("format") != "jaxpost" or not version.isdecimal():
        raise InputError(_DAMAGED)
    if int(version) > VERSION:
        raise InputError(f"its format, version {version}, is newer than {VERSION}. Upgrade jaxpost.")
    description = header.get("model") or arrays.pop("description").tobytes().decode()
    if header["sha256"] != checksum(description, arrays):
        raise InputError(_DAMAGED)
    return decode(migrated(json.loads(description), arrays, int(version)), arrays)


def read_model(path: Any) -> Any:
    if not Path(path).is_file():
        raise InputError(f"{path}: there is no such file. Check the path.")
    try:
        return _read(path)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error}.") from None
    except (LookupError, TypeError, ValueError, AttributeError):
        raise InputError(f"{path}: {_DAMAGED}") from None
