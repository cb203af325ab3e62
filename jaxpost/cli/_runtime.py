"""What surrounds every command: the compilation cache, and messages on stderr."""

import contextlib
import logging
import os
import signal
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import typer

from jaxpost.cli._console import guarded_console


def _use_compilation_cache() -> None:
    import jax

    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        try:
            folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxpost"
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        except (OSError, RuntimeError):
            return  # the cache only saves time
        jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


class _Notes(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        print(f"note: {record.getMessage()}", file=sys.stderr)  # looked up now, as a progress bar swaps it


def _show_warning(message: Any, *_: Any, **__: Any) -> None:
    print(f"warning: {message}", file=sys.stderr)


def _exit_on_signals() -> None:
    """When a batch system stops the job or its terminal closes, drafts are removed as they are on Ctrl-C."""

    def leave(number: int, _: Any) -> None:
        sys.exit(128 + number)

    signal.signal(signal.SIGTERM, leave)
    if hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) == signal.SIG_DFL:  # not under nohup
        signal.signal(signal.SIGHUP, leave)


@contextlib.contextmanager
def running() -> Iterator[None]:
    """Turn bad input into one message and exit code 2."""
    from jaxpost._io.limits import CHUNKED_ROUTE
    from jaxpost._runtime.files import written_descriptors
    from jaxpost.labelled import InputError

    _use_compilation_cache()
    log = logging.getLogger("jaxpost")
    log.handlers, log.propagate = [_Notes()], False
    log.setLevel(logging.INFO)
    _exit_on_signals()
    written_descriptors.clear()
    with guarded_console(), warnings.catch_warnings():
        warnings.showwarning = _show_warning
        warnings.filterwarnings("always", category=UserWarning, module="jaxpost")
        warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
        try:
            yield
        except InputError as error:
            print(f"error: {error}", file=sys.stderr)
            raise typer.Exit(2) from None
        except MemoryError:
            print(f"error: there is not enough memory for this. {CHUNKED_ROUTE}", file=sys.stderr)
            raise typer.Exit(2) from None


def on_terminal() -> bool:
    """Whether a person watches stderr, and so wants a progress bar."""
    from rich.console import Console

    return Console(stderr=True).is_terminal
