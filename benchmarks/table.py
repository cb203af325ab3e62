"""The one table of current figures, which `python -m benchmarks` keeps in docs/benchmarks.md."""

import importlib.metadata
import os
import platform
import re
from pathlib import Path
from typing import Any

PAGE = Path(__file__).parents[1] / "docs" / "benchmarks.md"
_HEADER = [
    "Benchmark",
    "Job",
    "Time",
    "Peer",
    "Speed-up",
    "Accuracy",
    "Compilation",
    "Peak memory",
    "Targets",
]
_TABLE = re.compile(r"(?m)^Machine: (.*)\n\n\| Benchmark .*\n.*\n((?:\|.*\n)*)")


def machine() -> str:
    details = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", details.read_text()) if details.exists() else None
    versions = f"Python {platform.python_version()}, jax {importlib.metadata.version('jax')}"
    return f"{named[1] if named else platform.machine()}, {os.cpu_count()} cores, {versions}."


def _figure(value: float) -> str:
    return f"{value:.0f}" if value >= 10 else f"{value:#.2g}".rstrip(".")


def duration(seconds: float | None) -> str:
    if seconds is None:
        return ""
    unit, size = ("s", 1) if seconds >= 0.01 else ("ms", 1e-3) if seconds >= 1e-3 else ("µs", 1e-6)
    return f"{_figure(seconds / size)} {unit}"


def cells(name: str, row: dict[str, Any]) -> list[str]:
    peer, memory = row["peer"], row["memory"]
    return [
        f"`{name}`",
        row["job"],
        duration(row["seconds"]),
        f"{peer[0]}: {duration(peer[1])}" if peer else "",
        f"{_figure(peer[1] / row['seconds'])}×" if peer else "",
        row["accuracy"],
        duration(row["compilation"]) if (row["compilation"] or 0) >= 0.1 else "",
        f"{memory:.1f} GB" if memory else "",
        "; ".join(row["targets"]),
    ]


def _line(row: list[str]) -> str:
    return f"| {' | '.join(row)} |\n"


def updated(page: str, name: str, rows: list[dict[str, Any]], order: list[str]) -> str:
    """With the rows of one benchmark in place of its old ones. Those from another machine are dropped."""
    table = _TABLE.search(page)
    lines = table[2].splitlines(keepends=True) if table[1] == machine() else []
    lines = [line for line in lines if line.split("`")[1] != name] + [_line(cells(name, row)) for row in rows]
    lines.sort(key=lambda line: order.index(line.split("`")[1]))
    head = f"Machine: {machine()}\n\n{_line(_HEADER)}|{'---|' * len(_HEADER)}\n"
    return page[: table.start()] + head + "".join(lines) + page[table.end() :]
