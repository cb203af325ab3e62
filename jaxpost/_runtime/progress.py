"""What every `progress` argument means."""

import contextlib
from collections.abc import Callable, Iterator

Report = Callable[[str, float], None]
"""Hears the name of a task, and the share of it that is done."""
Progress = bool | Report


def silent(task: str, done: float) -> None:
    pass


@contextlib.contextmanager
def reporting(progress: Progress) -> Iterator[Report]:
    """True draws a bar on stderr. A function hears the reports itself."""
    if callable(progress) or not progress:
        yield progress or silent
        return
    import rich.console
    import rich.progress

    console = rich.console.Console(stderr=True)
    with rich.progress.Progress(console=console, transient=console.is_terminal, redirect_stdout=False) as bar:
        line = bar.add_task("", total=1, visible=False)

        def report(task: str, done: float) -> None:
            if not done:
                bar.reset(line)
            bar.update(line, description=task, completed=done, visible=True)

        yield report
