"""Keep a full disk, a closed pipe or a narrow encoding on stdout and stderr from ending in a traceback."""

import contextlib
import io
import os
import sys
from collections.abc import Iterator
from typing import Any, TextIO


class _StdoutError(Exception):
    """Not an OSError, which typer and rich would catch and hide."""


class _Guarded:
    """A stream that falls silent at its first failure. That ends the command if the stream `is_vital`."""

    def __init__(self, stream: TextIO, is_vital: bool) -> None:
        self._stream, self._is_vital = stream, is_vital
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    @contextlib.contextmanager
    def _watched(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            # Python flushes the stream again as it exits, and that must not fail too.
            with contextlib.suppress(OSError), open(os.devnull, "wb") as nowhere:
                os.dup2(nowhere.fileno(), self._stream.fileno())
            if self._is_vital:
                raise _StdoutError(error.strerror or error) from None

    def write(self, text: str) -> int:
        with self._watched():
            self._stream.write(text)
        return len(text)

    def flush(self) -> None:
        with self._watched():
            self._stream.flush()


@contextlib.contextmanager
def guarded_console() -> Iterator[None]:
    """If stdout fails, exit with one message and code 2. If stderr fails, the work goes on without it."""
    # Python has None for a stream that was closed at the start, and would print stderr's text on stdout.
    stdout: Any = _Guarded(sys.stdout or io.StringIO(), is_vital=True)
    stderr: Any = _Guarded(sys.stderr or io.StringIO(), is_vital=False)
    with contextlib.redirect_stdout(stdout), contextlib.redirect_stderr(stderr):
        try:
            try:
                yield
            finally:
                stdout.flush()
        except _StdoutError as error:
            print(f"error: stdout: cannot be written: {error}.", file=stderr)
            raise SystemExit(2) from None
