"""Check a column of numbers or of names, and convert it."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxpost.labelled._table import Table

MISSING_WORDS = ("", "NA", "NaN", "nan", "N/A", "n/a", "#N/A", "NULL", "null", "None", "<NA>")
_SENTINELS = (-999, -999.9, -999.99, -9999, -9999.9, -9999.99, -99999, -999999)
_SMALLEST_FILL_VALUE = 1e19  # NetCDF and GRIB files mark gaps with 1e20 and more


def _parse(text: pd.Series, decimal: str) -> np.ndarray:
    text = text.str.replace("−", "-")
    if decimal == ",":
        text = text.mask(text.str.contains(".", regex=False), "?").str.replace(",", ".")
    return pd.to_numeric(text, errors="coerce").to_numpy(float, na_value=np.nan, copy=True)


def numbers(table: Table, column: Hashable, missing: Sequence[float | str] = ()) -> np.ndarray:
    """Finite float64 values, and NaN for those that are missing."""
    cells = table.frame[column]
    declared = pd.Series([str(value).strip() for value in missing], dtype=object)
    if pd.api.types.is_numeric_dtype(cells) and not pd.api.types.is_bool_dtype(cells):
        values = cells.to_numpy(float, na_value=np.nan, copy=True)
    else:
        is_text = cells.astype(object).map(lambda cell: isinstance(cell, str)).to_numpy(bool)
        text = cells.astype(object).where(cells.notna(), "").map(str).str.strip()
        values = np.where(is_text, _parse(text, table.decimal), _parse(text, "."))
        blank = text.str.casefold().isin([word.casefold() for word in (*MISSING_WORDS, *declared)])
        problem = "is not a number. Mend it, or declare it with --missing (missing= in Python)."
        table.refuse(column, np.isnan(values) & ~blank.to_numpy(), problem)

    # Compared in single precision, as a float32 column holds no exact −999.9.
    with np.errstate(over="ignore"):
        rounded = values.astype(np.float32)
        codes = _parse(declared.str.replace(",", "."), ".").astype(np.float32)
    values[np.isin(rounded, codes)] = np.nan
    table.refuse(column, np.isinf(values), "is not a finite number. Mend it, or leave the cell empty.")
    coded = np.isin(rounded, np.array(_SENTINELS, np.float32)) | (np.abs(values) > _SMALLEST_FILL_VALUE)
    coded &= ~np.isnan(values)
    if coded.any():
        code = f"{values[coded][0]:.8g}"
        problem = f"looks like a code for a missing value. Declare it with --missing={code} "
        problem += f"(missing=[{code}] in Python)."
        table.refuse(column, coded, problem)
    return values


def as_name(label: Any) -> str:
    """Station 123 is one station, whether a table holds it as text, an integer or a float."""
    return str(int(label)) if isinstance(label, float | np.floating) and label.is_integer() else str(label)


def names(table: Table, column: Hashable) -> pd.Series:
    """Labels of groups, as written but for the spaces round them."""
    cells = table.frame[column]
    codes, labels = pd.factorize(cells)
    stripped = [label.strip() if isinstance(label, str) else label for label in labels]
    if len(set(map(type, stripped))) > 1:
        stripped = list(map(as_name, stripped))
    empty = np.array([*(label == "" for label in stripped), True])
    table.refuse(column, empty[codes], "names no group. Fill it in, or remove the row.")
    if stripped == list(labels):
        return cells
    return pd.Series(np.array(stripped, object)[codes], index=cells.index)
