"""From the paths, patterns and folders that the user gave to a list of files."""

import glob
import logging
import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from jaxpost._io.formats import is_zarr
from jaxpost._io.source import InputError, listing

_NOT_DATA = (
    *(
        ".idx",
        ".index",
        ".inv",
        ".lock",
        ".part",
        ".tmp",
        ".bak",
        ".crc",
        ".md5",
        ".sha256",
        ".log",
        ".jaxpost",
    ),
    *(".md", ".rst", ".json", ".yaml", ".yml", ".toml", ".xml", ".ini", ".html", ".pdf", ".png", ".jpg"),
    *(".py", ".r", ".sh", ".ipynb"),
)


class NothingToReadError(InputError):
    """A folder, a pattern or a table that holds nothing, as the obs of a daily run may."""


def has_no_rows(path: Path) -> bool:
    """Whether a text file is empty, or has only a header, in which there is no year."""
    try:
        text = path.read_bytes().strip() if path.is_file() and path.stat().st_size < 4096 else b"\n"
    except OSError:
        return False
    return not re.search(rb"[\0-\x08\n\r]|\d{4}", text)


def _is_hidden(name: str) -> bool:
    """As drafts, Excel's locks and Spark's marks are."""
    return name.startswith((".", "~$", "_")) or name.endswith("~") or name == "Thumbs.db"


def _is_data(path: Path) -> bool:
    return path.suffix.lower() not in _NOT_DATA and path.stem.upper() not in ("README", "LICENSE", "LICENCE")


def _walk(folder: Path, above: frozenset[Path] = frozenset()) -> Iterator[Path]:
    """The files and Zarr stores under a folder, in the order of their names."""
    try:
        entries = sorted(os.scandir(folder), key=lambda entry: entry.name)
    except OSError as error:
        raise InputError(f"{folder}: cannot be read: {error.strerror}.") from None
    above |= {folder.resolve()}
    for entry in (each for each in entries if not _is_hidden(each.name)):
        if not entry.is_dir() or is_zarr(Path(entry.path)):
            yield Path(entry.path)
        elif Path(entry.path).resolve() not in above:  # a link may lead back up
            yield from _walk(Path(entry.path), above)


def _data_among(subject: Path, found: Sequence[Path], say: bool) -> list[Path]:
    if say and (skipped := [path.name for path in found if not _is_data(path)]):
        logging.getLogger("jaxpost").info("%s: skipped %s.", subject, listing(skipped, 5))
    return [path for path in found if _is_data(path)]


def _files_of(path: Path, say: bool) -> list[Path]:
    if not os.path.lexists(path) and glob.has_magic(str(path)):
        matches = _data_among(path, list(map(Path, sorted(glob.glob(str(path), recursive=True)))), say)
        if not matches:
            raise NothingToReadError(f"{path}: no file matches this pattern. Check the path.")
        return [file for match in matches for file in _files_of(match, say)]
    if not os.path.isdir(path) or is_zarr(path):
        return [path]
    files = _data_among(path, list(_walk(path)), say)
    if not files:
        raise NothingToReadError(f"{path}: this is a folder, and holds no file of data. Name a file.")
    # Parquet's own reader takes a folder, and finds columns in names such as station=Alpha.
    return [path] if all(file.suffix == ".parquet" for file in files) else files


def expanded(data: Any, say: bool = True) -> list[Any]:
    """Each file once, in the order given. What is no path, such as a DataFrame, is passed on."""
    found: dict[Any, Any] = {}
    for position, item in enumerate(data if isinstance(data, list | tuple) else [data]):
        if isinstance(item, str | os.PathLike):
            for file in _files_of(Path(item), say):
                found.setdefault(os.path.abspath(file), file)
        else:
            found[position] = item
    if not found:
        raise NothingToReadError("The list of inputs is empty. Give at least one file.")
    return list(found.values())
