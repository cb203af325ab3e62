"""Write a file so that an interruption loses nothing, and tell whether one is whole."""

import contextlib
import errno
import hashlib
import os
import re
import secrets
import shutil
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import IO

import numpy as np
import safetensors

from jaxpost._runtime.permissions import copy_permissions

_MOST_LINKS = 40
_DESCRIPTOR = re.compile(r"/(?:dev|proc/(?P<process>\d+)(?:/task/\d+)?)/fd/(?P<number>\d+)")

written_descriptors: set[int] = set()
"""The open files of this process that an output went to. 1 is stdout, which then has no room for more."""


def _descriptor_link(path: Path) -> re.Match[str] | None:
    """/dev/stdout and its like lead to a file that is open already, such as a log that must not be lost."""
    for _ in range(_MOST_LINKS):
        path = Path(os.path.realpath(path.parent), path.name)
        if (found := _DESCRIPTOR.fullmatch(path.as_posix())) or not path.is_symlink():
            return found
        path = path.parent / path.readlink()
    raise OSError(errno.ELOOP, os.strerror(errno.ELOOP))


def is_stream(path: Path) -> bool:
    """Whether this is a device, a pipe or an open file, or a link to one. Those are never replaced."""
    return bool(_descriptor_link(path)) or (path.exists() and not path.is_file() and not path.is_dir())


def _open_stream(path: Path) -> int:
    link = _descriptor_link(path)
    if link is None or link["process"] not in (None, str(os.getpid())):
        return os.open(path, os.O_WRONLY | os.O_APPEND | getattr(os, "O_BINARY", 0))
    for printed in filter(None, (sys.stdout, sys.stderr)):
        printed.flush()
    written_descriptors.add(int(link["number"]))
    return os.dup(int(link["number"]))  # a copy writes on from where the original stands


def _remove(path: Path) -> None:
    if path.is_dir():
        shutil.rmtree(path, ignore_errors=True)
    elif path.exists():
        path.unlink()


@contextlib.contextmanager
def drafting(path: Path, is_folder: bool = False) -> Iterator[Path]:
    """An empty, hidden file or folder, which takes the place of `path` once it is complete."""
    if is_stream(path):
        raise OSError("it is a device or a pipe, and not a file or folder")
    target = path.resolve()
    draft = target.with_name(f".{target.name[:50]}.{secrets.token_hex(4)}.part")
    old, discarded = draft.with_suffix(".old"), draft.with_suffix(".gone")
    has_model = target.exists() and target.is_dir() == is_folder
    try:
        if is_folder:
            draft.mkdir()
        else:  # private, until it gets the permissions of the old file
            draft.touch(0o600 if has_model else 0o666, exist_ok=False)
        yield draft
        if has_model and target.exists():
            copy_permissions(target, draft)
        if target.exists() and is_folder:
            target.rename(old)  # a folder cannot be renamed over another
        draft.replace(target)
    finally:
        if old.exists() and not target.exists():
            old.rename(target)
        with contextlib.suppress(OSError):
            draft.rename(discarded)  # so that tasks which still run cannot add to it while it is removed
        for leftover in (draft, discarded, old):
            _remove(leftover)


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[IO[bytes]]:
    """A file that takes the place of `path` once it is complete. A stream is written to instead.

    The file has no name. gzip would store one, and pyarrow would open it afresh and delete it on failure.
    """
    if is_stream(path):
        with open(_open_stream(path), "wb") as file:
            yield file
        return
    flags = os.O_WRONLY | getattr(os, "O_BINARY", 0)
    with drafting(path) as draft, open(os.open(draft, flags), "wb") as file:
        yield file
        file.flush()
        os.fsync(file.fileno())


def read_tensors(path: str | os.PathLike[str]) -> tuple[dict[str, str], dict[str, np.ndarray]]:
    """The header and the arrays of a safetensors file. Both are empty if it is not one."""
    try:
        with safetensors.safe_open(os.fspath(path), "numpy") as file:
            return file.metadata() or {}, {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
    except (safetensors.SafetensorError, TypeError, AttributeError):  # the last two for a foreign dtype
        return {}, {}


def checksum(description: str, arrays: dict[str, np.ndarray]) -> str:
    digest = hashlib.sha256(description.encode())
    for name, array in sorted(arrays.items()):
        digest.update(f"{name} {array.dtype.name} {array.shape}".encode())
        digest.update(array.astype(array.dtype.newbyteorder("<")).tobytes())
    return digest.hexdigest()
