"""The storms of a CSV file, or simulated ones."""

import argparse
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
from csv_table import numbers, read_cells

import jaxpost as jp

LAYOUT = (
    "a CSV file with a row for each pixel, and the columns storm, forecast, obs, "
    "either x_km and y_km or lon and lat, and optionally region"
)
RANGES = {"forecast": (0, 9998), "obs": (0, 9998), "lon": (-360, 360), "lat": (-90, 90)}


class Storm(NamedTuple):
    name: str
    region: str | None
    coords: np.ndarray
    forecast: np.ndarray
    obs: np.ndarray


def simulate(count: int, pixels: int) -> list[Storm]:
    run = jp.synthetic.storms(jax.random.key(0), count, pixels)
    return [Storm(f"{row}", None, run.coords[row], run.forecast[row], run.obs[row]) for row in range(count)]


def read(path: Path, parser: argparse.ArgumentParser) -> tuple[list[Storm], str]:
    """The storms, and the distance that suits their coordinates."""
    try:
        table = read_cells(path, "storm", "obs")
        axes = ["x_km", "y_km"] if {"x_km", "y_km"} <= set(table) else ["lon", "lat"]
        if table.empty or "storm" not in table or (table["storm"] == "").any():
            raise ValueError("there must be rows, and each must name its storm")
        values = np.column_stack(
            [numbers(table, name, RANGES.get(name, (-np.inf, np.inf))) for name in (*axes, "forecast", "obs")]
        )
        storms = []
        for name, rows in table.groupby("storm", sort=False).indices.items():
            regions = set(table["region"].iloc[rows]) - {""} if "region" in table else set()
            if len(rows) < 2:
                raise ValueError(f"storm {name} has one row alone")
            if len(regions) > 1:
                raise ValueError(f"storm {name} has more than one region")
            storms.append(Storm(str(name), min(regions, default=None), values[rows, :2], *values[rows, 2:].T))
    except (OSError, ValueError) as error:
        parser.error(f"{path}: {str(error).strip()}. It must be {LAYOUT}.")
    return storms, "plane" if axes[0] == "x_km" else "chordal"
