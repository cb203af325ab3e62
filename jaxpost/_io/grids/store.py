"""Write a grid's forecasts as Zarr or NetCDF. They get their name only once they are complete.

The libraries encode into memory, and the bytes go to the disk from here. HDF5 crashes the process when a
write fails, and Zarr's threads write on after a run has stopped, which would bring its draft back.
"""

import contextlib
import io
import secrets
from collections.abc import Hashable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from jaxpost._io.grids.encoding import portable
from jaxpost._io.grids.plan import Where
from jaxpost._io.output import atomic, writing
from jaxpost._io.source import InputError, cause
from jaxpost._io.suffixes import format_to_write
from jaxpost._runtime.files import drafting

# Version 3 has no standard yet for text, or for consolidated metadata.
_ZARR: dict[str, Any] = {"zarr_format": 2, "consolidated": True, "mode": "w-"}


def region(dims: Sequence[Hashable], where: Where) -> tuple[slice, ...]:
    return tuple(where.get(dim, slice(None)) for dim in dims)


@contextlib.contextmanager
def _encoding(dataset: xr.Dataset, path: Path) -> Iterator[None]:
    """Name what the format cannot hold."""
    cure = "Change that in the input, or write .parquet or .csv."
    for name in dataset.variables:
        if not isinstance(name, str) or "/" in name or name in ("", ".", ".."):
            raise InputError(f"{path}: a variable of this format cannot be named {name!r}. {cure}")
    try:
        yield
    except InputError:
        raise
    except (TypeError, ValueError) as error:
        raise InputError(f"{path}: cannot be written: {cause(error)}. {cure}") from error


def _as_zarr(dataset: xr.Dataset, **options: Any) -> dict[str, Any]:
    """The content of each file of the store, by its path."""
    from zarr.storage import MemoryStore

    files: dict[str, Any] = {}
    dataset.to_zarr(MemoryStore(files), **options, **_ZARR)
    return files


def _fill(draft: Path, files: Mapping[str, Any]) -> None:
    for key, content in files.items():
        (draft / key).parent.mkdir(exist_ok=True)
        (draft / key).write_bytes(content.to_bytes())


@contextlib.contextmanager
def zarr_to_fill(dataset: xr.Dataset, fields: Sequence[str], path: Path) -> Iterator[Path]:
    """A store that holds all but the values of the `fields`."""
    with _encoding(dataset, path):
        dataset = portable(dataset)
        for name, variable in dataset.variables.items():
            if name not in fields:
                variable.load()
        files = _as_zarr(dataset, compute=False)
    with writing(path), drafting(path, is_folder=True) as draft:
        _fill(draft, files)
        yield draft


def write_block(
    draft: Path, dims: Mapping[str, Sequence[Hashable]], where: Where, arrays: Mapping[str, np.ndarray]
) -> None:
    """A block is a whole chunk, so no two tasks write one file, and one that runs twice does no harm."""
    import zarr
    from zarr.buffer import cpu
    from zarr.storage import MemoryStore

    if not draft.is_dir():
        raise InputError(f"{draft.parent}: a worker cannot see this folder. Write where all workers can.")
    for name, values in arrays.items():
        files: dict[str, Any] = {".zarray": cpu.Buffer.from_bytes((draft / name / ".zarray").read_bytes())}
        array = zarr.open_array(MemoryStore(files), mode="r+", zarr_format=2)
        array.with_config({"write_empty_chunks": True})[region(dims[name], where)] = values
        for key in files.keys() - {".zarray"}:
            partial = draft / name / f".{key}.{secrets.token_hex(4)}"
            partial.write_bytes(files[key].to_bytes())
            partial.replace(draft / name / key)


def write_whole(dataset: xr.Dataset, chunks: Mapping[Hashable, int], path: Path) -> None:
    if format_to_write(path) == "netcdf":
        content = io.BytesIO()
        with _encoding(dataset, path):
            dataset = portable(dataset, for_netcdf=True).compute()
            for name, each in dataset.data_vars.items():
                if str(name).startswith("member_"):  # the file is held in memory, and these are most of it
                    each.encoding |= {"zlib": True, "complevel": 1}
            dataset.to_netcdf(content, engine="h5netcdf")
        with atomic(path) as file:
            file.write(content.getbuffer())
        return
    with _encoding(dataset, path):
        dataset = portable(dataset).compute()
        for each in dataset.data_vars.values():
            each.encoding["chunks"] = [chunks.get(dim, size) for dim, size in each.sizes.items()]
        files = _as_zarr(dataset, write_empty_chunks=True)
    with writing(path), drafting(path, is_folder=True) as draft:
        _fill(draft, files)
