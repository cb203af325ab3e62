"""Read a Parquet file, or a folder of them, which may be partitioned."""

import os
import warnings
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
from pyarrow import parquet

from jaxpost._io import limits
from jaxpost._io.source import InputError, listing


def _parts(folder: Path) -> list[str]:
    """Names that start with a dot or an underscore are by custom no data."""
    parts, others = [], []
    for path in sorted(folder.rglob("*")):
        if path.is_file() and not any(part.startswith((".", "_")) for part in path.relative_to(folder).parts):
            with path.open("rb") as file:
                is_parquet = path.suffix == ".parquet" or file.read(4) == b"PAR1"
            if is_parquet:
                parts.append(os.fspath(path))
            else:
                others.append(path.name)
    if others:
        message = f"{folder}: only the Parquet files are read, and not {listing(others)}."
        warnings.warn(message, UserWarning, stacklevel=2)
    return parts


def _common_type(folder: Path, name: str, types: list[Any]) -> Any:
    if len(types) == 1:
        return types[0]
    plain = [each.value_type if pa.types.is_dictionary(each) else each for each in types]
    try:
        schemas = [pa.schema({name: each}) for each in plain]
        return pa.unify_schemas(schemas, promote_options="permissive").types[0]
    except (pa.ArrowTypeError, pa.ArrowInvalid):
        if any(pa.types.is_string(each) or pa.types.is_large_string(each) for each in plain):
            return pa.large_string()  # as a text file would hold them
    raise InputError(f"{folder}: its files store {name!r} as {listing(types)}. Give it one type in all.")


def _read_folder(folder: Path) -> pd.DataFrame:
    """Left alone, pyarrow gives all files the first one's columns, and reads station=00123 as 123."""
    from pyarrow import dataset

    parts = _parts(folder.resolve())

    def opened(**options: Any) -> Any:
        return dataset.dataset(parts, format="parquet", partition_base_dir=str(folder.resolve()), **options)

    types: dict[str, dict[Any, None]] = {}
    for fragment in opened().get_fragments():
        for field in fragment.physical_schema:
            if not field.name.startswith("__index_level_"):
                types.setdefault(field.name, {})[field.type] = None
    stored = {name: _common_type(folder, name, list(each)) for name, each in types.items()}
    folders = (name for part in parts for name in Path(part).relative_to(folder.resolve()).parts[:-1])
    named = (name.partition("=")[0] for name in folders if "=" in name)
    keys = {name: pa.string() for name in named if name not in stored}
    files = opened(
        schema=pa.schema(stored | keys), partitioning=dataset.partitioning(pa.schema(keys), flavor="hive")
    )
    limits.VALUES.check(folder, files.count_rows() * len(files.schema))
    return files.to_table().to_pandas()


def read_parquet(path: Path) -> pd.DataFrame:
    if path.is_dir():
        return _read_folder(path)
    with parquet.ParquetFile(path.resolve()) as file:
        limits.VALUES.check(path, file.metadata.num_rows * file.metadata.num_columns)
        return file.read().to_pandas()
