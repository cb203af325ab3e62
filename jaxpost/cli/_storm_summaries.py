"""What the `storms` commands print, and the tables that their report shares."""

from pathlib import Path

import numpy as np
import pandas as pd

from jaxpost.cli._text import aligned, show
from jaxpost.labelled.storms import Model, Prediction

_MOST_ROWS_SHOWN = 30
_TITLES = {
    "mean": "expected",
    "highest_q95": "highest 95% bound",
    "obs": "observed",
    "crps": "CRPS",
    "raw_crps": "raw CRPS",
    "q95_holds": "95% bound holds",
    "range_km": "range (km)",
}
_ADVICE = {
    "in_sample": "The model was fitted on storms of this file, so their scores flatter it.",
    "extrapolated": "Some pixels' forecasts are over three times the highest that the model was fitted on.",
    "missing_input": "Some pixels have no forecast, or no coordinates.",
}


def amount(value: float) -> str:
    """Three significant digits, whatever the units."""
    return "-" if np.isnan(value) else f"{value:,.0f}" if value >= 100 else f"{value:#.3g}" if value else "0"


def table_rows(table: pd.DataFrame) -> list[list[str]]:
    """The header, and then each row's cells."""
    table, columns = table.drop(columns="scored", errors="ignore"), {}
    for name, values in table.items():
        if name == "q95_holds" or str(name).startswith("p_above_"):
            cells = ["-" if np.isnan(value) else f"{value:.1%}" for value in values]
        else:
            cells = [f"{value:,}" if name == "pixels" else amount(value) for value in values]
        columns[_TITLES.get(str(name), str(name).replace("p_above_", "above "))] = cells
    shown = pd.DataFrame(columns, table.index).reset_index()
    return [list(map(str, shown.columns)), *shown.astype(str).to_numpy().tolist()]


def status_notes(result: Prediction) -> list[str]:
    return [
        f"{advice} Their status is {name}." for name, advice in _ADVICE.items() if name in result.statuses
    ]


def _print_table(table: pd.DataFrame) -> None:
    show(aligned(table_rows(table.iloc[:_MOST_ROWS_SHOWN]), table.index.nlevels))
    show(f"... and {len(table) - _MOST_ROWS_SHOWN} more\n" if len(table) > _MOST_ROWS_SHOWN else "")


def print_fit(model: Model, path: Path) -> None:
    _print_table(model.storms)
    show(f"Saved {path}: the {model.name} model, from {len(model.storms)} storms.")


def print_prediction(result: Prediction, path: Path) -> None:
    _print_table(result.summary)
    if len(result.basins):
        _print_table(result.basins)
    show(
        f"Wrote {path}. Pixels: " + ", ".join(f"{count} ({name})" for name, count in result.statuses.items())
    )
    for note in status_notes(result):
        show(note)
