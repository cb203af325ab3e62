"""A text file's content as UTF-8 with plain line ends, however it was saved."""

import codecs
import copy
import functools
import gzip
import io
import warnings
from collections.abc import Iterator
from pathlib import Path

from jaxpost._io import limits
from jaxpost._io.source import InputError

_BLOCK = 1 << 20
PACKED = (b"\x1f\x8b", b"BZh9", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd")
"""How files start that gzip, bzip2, xz and zstd have packed."""
_BINARY = (b"CDF\x01", b"CDF\x02", b"\x89HDF", b"PAR1", b"SQLite format 3\0", b"GRIB\0")


def _unzipped(path: Path, content: bytes) -> bytes:
    """In pieces, as a small file can unpack to any size."""
    unpacked = io.BytesIO()
    with gzip.open(io.BytesIO(content)) as file:
        while piece := file.read(1 << 24):
            unpacked.write(piece)
            limits.TEXT.check(path, unpacked.tell())
    return unpacked.getvalue()


def _decode(path: Path, content: bytes, encoding: str | None) -> str:
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif content.startswith(codecs.BOM_UTF8):
        encoding = "utf-8-sig"
    elif encoding is None and b"\0" in content[:2]:
        encoding = "utf-16-be" if content[0] == 0 else "utf-16-le"
    try:
        return content.decode(encoding or "utf-8")
    except LookupError:
        raise InputError(
            f"--encoding is {encoding!r}, which is not an encoding such as utf-8 or cp1252."
        ) from None
    except UnicodeError as error:
        line = content.count(b"\n", 0, getattr(error, "start", 0)) + 1
        if encoding or b"\0" in content:
            raise InputError(
                f"{path}, line {line}: this is not {encoding or 'plain'} text. Save it as CSV in UTF-8."
            ) from None
    message = f"{path}, line {line}: this is not UTF-8, so the file is read as Windows-1252. "
    warnings.warn(message + "If names come out wrong, give --encoding.", UserWarning, stacklevel=2)
    # Five bytes have no meaning there, and replacing them could merge two stations' names.
    return content.decode("cp1252", errors="backslashreplace")


def _read_as_utf8(path: Path, encoding: str | None) -> bytes:
    content = path.read_bytes()
    if content.startswith(b"\x1f\x8b"):
        content = _unzipped(path, content)
    if content.startswith(PACKED + _BINARY):
        raise InputError(f"{path}: this is packed, or comes through a pipe. Unpack it to a file first.")
    if not content.isascii() or b"\0" in content:
        content = _decode(path, content, encoding).encode()
    if b"\0" in content:
        raise InputError(f"{path}: this is not a text file, or it is damaged. Save it as CSV.")
    return content.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in content else content


class Text:
    """A plain file stays on disk, where pandas reads it fastest. Any other is converted in memory."""

    def __init__(self, path: Path, encoding: str | None) -> None:
        self.path = path
        self._converted: bytes | None = None
        limits.TEXT.check(path, path.stat().st_size)
        self.has_spaces = self.has_hashes = False
        if not path.is_file() or not self._scan():
            self._hold(_read_as_utf8(path, encoding))

    def _hold(self, content: bytes) -> None:
        self._converted, self.has_spaces, self.has_hashes = content, b" " in content, b"#" in content

    def rewritten(self, content: bytes) -> "Text":
        """The same file with other content."""
        text = copy.copy(self)
        vars(text).pop("head", None)
        text._hold(content)
        return text

    def _scan(self) -> bool:
        """Whether the file is plain. The same pass looks for spaces and comments."""
        with self.open() as file:
            while block := file.read(_BLOCK // 4):
                if not block.isascii() or b"\0" in block or b"\r" in block:
                    return False
                self.has_spaces |= b" " in block
                self.has_hashes |= b"#" in block
        return True

    def open(self, skipped_lines: int = 0) -> io.BufferedIOBase:
        file = self.path.open("rb") if self._converted is None else io.BytesIO(self._converted)
        for _ in range(skipped_lines):
            file.readline()
        return file

    def blocks(self, skipped_lines: int = 0) -> Iterator[bytes]:
        """Of whole lines."""
        with self.open(skipped_lines) as file:
            while block := file.read(_BLOCK):
                yield block + file.readline(_BLOCK)

    @functools.cached_property
    def head(self) -> str:
        with self.open() as file:
            return file.read(_BLOCK).decode(errors="ignore")

    def first_lines(self, count: int) -> list[str]:
        return self.head.split("\n", count)[:count]

    def for_pandas(self, skipped_lines: int) -> tuple[Path | io.BufferedIOBase, int]:
        """What to read, and the lines that are still to skip. pandas does not count those within quotes."""
        titles = self.first_lines(skipped_lines)
        if self._converted is None and not any(line.count('"') % 2 for line in titles):
            return self.path.resolve(), skipped_lines
        with self.open(skipped_lines) as file:
            return io.BytesIO(file.read()), 0
