"""Numbers and tables as text, for the console and for JSON."""

import json
import sys
from typing import Any

import numpy as np
import pandas as pd

from jaxpost._runtime.files import written_descriptors


def show(text: str) -> None:
    """On stdout, unless an output went there, which more text would spoil."""
    print(text, file=sys.stderr if 1 in written_descriptors else sys.stdout)


def aligned(rows: list[list[str]], labels: int) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "  ".join(
            cell.ljust(width) if index < labels else cell.rjust(width)
            for index, (cell, width) in enumerate(zip(row, widths, strict=True))
        ).rstrip()
        for row in rows
    )


def number(value: float, form: str) -> str:
    return format(value, form) if abs(value) < 1e9 else "-" if np.isnan(value) else f"{value:.3e}"


def records(summary: pd.DataFrame) -> list[dict[Any, Any]]:
    flat = summary.reset_index().replace([np.inf, -np.inf], np.nan).astype(object)
    return flat.where(flat.notna(), None).to_dict("records")


def show_json(content: Any) -> None:
    show(json.dumps(content, indent=2, allow_nan=False, default=str))
