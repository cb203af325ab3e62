"""Check a column of numbers or of names, and convert it."""

import unicodedata
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxpost._io.source import Rows, fold

MISSING_WORDS = ("", "NA", "NaN", "nan", "N/A", "n/a", "#N/A", "NULL", "null", "None", "<NA>")
_SENTINELS = (-999, -999.9, -999.99, -9999, -9999.9, -9999.99, -99999, -999999)
_SMALLEST_FILL_VALUE = 1e19  # NetCDF and GRIB files mark gaps with 1e20 and more


def _parse(text: pd.Series, decimal: str) -> np.ndarray:
    text = text.str.replace("−", "-")
    if decimal == ",":
        text = text.mask(text.str.contains(".", regex=False), "?").str.replace(",", ".")
    return pd.to_numeric(text, errors="coerce").to_numpy(float, na_value=np.nan, copy=True)


def _rounded(values: np.ndarray) -> np.ndarray:
    """Codes are compared in single precision, as a float32 column holds no exact −999.9."""
    with np.errstate(over="ignore"):
        return values.astype(np.float32)


def without_declared(values: np.ndarray, missing: Sequence[float | str]) -> np.ndarray:
    if not missing:
        return values
    declared = pd.Series([str(value).strip().replace(",", ".") for value in missing], dtype=object)
    return np.where(np.isin(_rounded(values), _rounded(_parse(declared, "."))), np.nan, values)


def looks_like_a_code(values: np.ndarray) -> np.ndarray:
    return np.isin(_rounded(values), np.array(_SENTINELS, np.float32)) | (
        np.abs(values) > _SMALLEST_FILL_VALUE
    )


def numbers(table: Rows, column: Hashable, missing: Sequence[float | str] = ()) -> np.ndarray:
    """Finite float64 values, and NaN for those that are missing. They may share the table's memory."""
    cells = table.cells(column)
    if cells.dtype.kind in "iuf":
        values = cells.to_numpy(float, na_value=np.nan)
        lowest, highest = np.fmin.reduce(values), np.fmax.reduce(values)
        if not missing and max(_SENTINELS) + 1 < lowest and highest < _SMALLEST_FILL_VALUE:
            return values
    else:
        is_text = cells.astype(object).map(lambda cell: isinstance(cell, str)).to_numpy(bool)
        text = cells.astype(object).where(cells.notna(), "").map(str).str.strip()
        values = np.where(is_text, _parse(text, table.decimal), _parse(text, "."))
        blank = text.str.casefold().isin([fold(word) for word in (*MISSING_WORDS, *missing)])
        problem = "is not a number. Mend it, or declare it with --missing (missing= in Python)."
        table.refuse(column, np.isnan(values) & ~blank.to_numpy(), problem)

    values = without_declared(values, missing)
    table.refuse(column, np.isinf(values), "is not a finite number. Mend it, or leave the cell empty.")
    if (coded := looks_like_a_code(values)).any():
        code = f"{values[coded][0]:.8g}"
        problem = f"looks like a code for a missing value. Declare it with --missing={code} "
        problem += f"(missing=[{code}] in Python)."
        table.refuse(column, coded, problem)
    return values


def as_name(label: Any) -> str:
    """Station 123 is one station, whether a table holds it as text, an integer or a float."""
    return str(int(label)) if isinstance(label, float | np.floating) and label.is_integer() else str(label)


def distinct(table: Rows, column: Hashable) -> tuple[np.ndarray, pd.Index]:
    """Each row's position among the column's different values, or −1 if its cell is empty."""
    try:
        codes, labels = pd.factorize(table.cells(column))
    except (TypeError, NotImplementedError):
        table.fail(f"{table.noun} {column!r} holds lists or records. It needs one value in each cell.")
    return codes, labels.astype(labels.categories.dtype) if isinstance(
        labels, pd.CategoricalIndex
    ) else labels


def numbered(*keys: np.ndarray) -> np.ndarray:
    """Number the combinations of integer keys from 0, in the order in which they first appear."""
    number, count = np.zeros(len(keys[0]), np.int64), 1
    for key in (key.view(np.int64) if key.dtype.kind in "mM" else key for key in keys):
        if span := int(np.ptp(key)):
            number, found = pd.factorize(
                key if count == 1 else number * (span + 1) + (key - key.min()), size_hint=1024
            )
            count = len(found)
    return number


def names(table: Rows, column: Hashable) -> tuple[pd.Series, np.ndarray]:
    """Labels of groups, as written but for the spaces round them, and a number for each."""
    cells, (codes, labels) = table.cells(column), distinct(table, column)
    texts = [
        label.decode(errors="backslashreplace") if isinstance(label, bytes) else label for label in labels
    ]
    spellings: dict[str, str] = {}  # an accent may be part of its letter, or a character of its own
    stripped = [
        spellings.setdefault(unicodedata.normalize("NFC", label.strip()), label.strip())
        if isinstance(label, str)
        else label
        for label in texts
    ]
    if len(set(map(type, stripped))) > 1:
        stripped = list(map(as_name, stripped))
    empty = np.array([*(label == "" for label in stripped), True])
    if empty[:-1].any() or codes.min() < 0:
        table.refuse(column, empty[codes], "names no group. Fill it in, or remove the row.")
    if stripped == list(labels):
        return cells, codes
    cleaned = np.array(stripped, object)
    return pd.Series(cleaned[codes], index=cells.index), pd.factorize(cleaned)[0][codes]
