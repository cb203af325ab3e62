"""The storms of a CSV file, or simulated ones."""

import argparse
import io
import re
import sys
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd

import jaxpost as jp

LAYOUT = (
    "a CSV file with a row for each pixel, and the columns storm, forecast, obs, "
    "either x_km and y_km or lon and lat, and optionally region"
)


class Storm(NamedTuple):
    name: str
    region: str | None
    coords: np.ndarray
    forecast: np.ndarray
    obs: np.ndarray


def simulate(count: int, pixels: int) -> list[Storm]:
    run = jp.synthetic.storms(jax.random.key(0), count, pixels)
    return [Storm(f"{row}", None, run.coords[row], run.forecast[row], run.obs[row]) for row in range(count)]


def _table(path: Path) -> pd.DataFrame:
    content = path.read_bytes()
    try:
        text = content.decode("utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
    except UnicodeDecodeError:
        print(f"{path} is not UTF-8, so it is read as Windows-1252", file=sys.stderr)
        text = content.decode("cp1252")
    lines = io.StringIO(text, newline=None).readlines()
    headers = (
        row for row, line in enumerate(lines) if {"storm", "obs"} <= set(re.findall(r"\w+", line.lower()))
    )
    if (top := next(headers, None)) is None:
        raise ValueError("no line names the columns storm and obs")
    separator = max(",;\t", key=lines[top].count)
    as_text = {"dtype": str, "keep_default_na": False, "header": None, "skip_blank_lines": False}
    table = pd.read_csv(io.StringIO("".join(lines[top:])), sep=separator, **as_text)
    table.index += top
    table = table.fillna("").apply(lambda column: column.str.strip())
    table = table.set_axis(table.iloc[0].str.lower(), axis=1).iloc[1:]
    if table.columns[table.columns != ""].has_duplicates:
        raise ValueError("two columns have one name")
    return table[(table != "").any(axis=1)].assign(_decimal="." if separator == "," else ",")


def _numbers(table: pd.DataFrame, name: str) -> np.ndarray:
    text = table[name].str.replace(table["_decimal"].iloc[0], ".")
    values = pd.to_numeric(text, errors="coerce").to_numpy(float)
    faulty = ~np.isfinite(values) & ~text.str.lower().isin(["", "na", "nan"]).to_numpy()
    faulty |= values < {"forecast": 0, "obs": 0, "lon": -360, "lat": -90}.get(name, -np.inf)
    faulty |= np.isin(values, (-999, -9999)) | (values >= (9999 if name in ("forecast", "obs") else 1e20))
    if faulty.any():
        row = table.index[faulty][0]
        raise ValueError(f"row {row + 1} has {name} {table[name][row]!r}. Leave a missing value empty")
    return values


def read(path: Path, parser: argparse.ArgumentParser) -> tuple[list[Storm], str]:
    """The storms, and the distance that suits their coordinates."""
    try:
        table = _table(path)
        axes = ["x_km", "y_km"] if {"x_km", "y_km"} <= set(table) else ["lon", "lat"]
        if absent := [name for name in ("storm", "forecast", "obs", *axes) if name not in table]:
            raise ValueError(f"there is no column {absent[0]}")
        if table.empty or (table["storm"] == "").any():
            raise ValueError("there must be rows, and each must name its storm")
        numbers = np.column_stack([_numbers(table, name) for name in (*axes, "forecast", "obs")])
        storms = []
        for name, rows in table.groupby("storm", sort=False).indices.items():
            regions = set(table["region"].iloc[rows]) - {""} if "region" in table else set()
            if len(regions) > 1:
                raise ValueError(f"storm {name} has more than one region")
            storms.append(
                Storm(str(name), min(regions, default=None), numbers[rows, :2], *numbers[rows, 2:].T)
            )
    except (OSError, ValueError) as error:
        parser.error(f"{path}: {str(error).strip()}. It must be {LAYOUT}.")
    return storms, "plane" if axes[0] == "x_km" else "chordal"
