"""Check a column of numbers or of names, and convert it."""

import collections
import unicodedata
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxpost._io.source import Rows, fold, listing
from jaxpost.calibration._gross_rules import is_like_a_code

MISSING_WORDS = ("", "NA", "NaN", "nan", "N/A", "n/a", "#N/A", "NULL", "null", "None", "<NA>")
_SENTINELS = (-999, -999.9, -999.99, -9999, -9999.9, -9999.99, -99999, -999999)
_SMALLEST_FILL_VALUE = 1e19  # NetCDF and GRIB files mark gaps with 1e20 and more
_NEAR = 0.2  # of a code's size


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


def _as_floats(table: Rows, column: Hashable) -> np.ndarray:
    """NaN for all that is no number."""
    cells = table.cells(column)
    if cells.dtype.kind in "iuf":
        return cells.to_numpy(float, na_value=np.nan)
    is_text = cells.astype(object).map(lambda cell: isinstance(cell, str)).to_numpy(bool)
    text = _as_text(cells)
    return np.where(is_text, _parse(text, table.decimal), _parse(text, "."))


def _as_text(cells: pd.Series) -> pd.Series:
    return cells.astype(object).where(cells.notna(), "").map(str).str.strip()


def _neighbours(code: float, values: np.ndarray) -> np.ndarray:
    """The values close to a code that are no codes themselves."""
    near = values[np.abs(values - code) < _NEAR * abs(code)]
    return near[~is_like_a_code(near) & ~looks_like_a_code(near)]


def lone_codes(values: np.ndarray) -> list[float]:
    """The usual codes among the values that no other value lies near, as it would if they were real."""
    found = pd.unique(values[looks_like_a_code(values)])
    return [code for code in found if abs(code) > _SMALLEST_FILL_VALUE or not len(_neighbours(code, values))]


def _check_codes(table: Rows, column: Hashable, values: np.ndarray, beside: Sequence[Hashable]) -> None:
    """Refuse a usual code for a missing value, unless the values round it show that it may be real."""
    for code in pd.unique(values[looks_like_a_code(values)]):
        rows, near = values == code, _neighbours(code, values)
        if not len(near) and beside:
            near = _neighbours(code, np.concatenate([_as_floats(table, name)[rows] for name in beside]))
        cure = f"--missing={code:.8g} (missing=[{code:.8g}] in Python)."
        if not len(near) or abs(code) > _SMALLEST_FILL_VALUE:
            table.refuse(column, rows, f"looks like a code for a missing value. Declare it with {cure}")
        # A real value is about as frequent as its neighbours, and has as many decimals.
        is_rounder = (np.abs(near * 100 - np.round(near * 100)) > 0.1).mean() > 0.5
        if is_rounder or rows.sum() > 3 * np.unique(near, return_counts=True)[1].max():
            doubt = f"{code:.8g} is read as a value, as others lie near it. If it means missing, give {cure}"
            table.warn(rows, doubt)


def numbers(
    table: Rows, column: Hashable, missing: Sequence[float | str] = (), beside: Sequence[Hashable] = ()
) -> np.ndarray:
    """Finite float64 values, and NaN for those that are missing. They may share the table's memory.

    The columns `beside` it hold the same quantity, and may show that a value such as −999 is real.
    """
    cells, values = table.cells(column), _as_floats(table, column)
    if cells.dtype.kind in "iuf":
        lowest, highest = np.fmin.reduce(values), np.fmax.reduce(values)
        if not missing and max(_SENTINELS) + 1 < lowest and highest < _SMALLEST_FILL_VALUE:
            return values
    else:
        unread = np.isnan(values)
        blank = (
            _as_text(cells[unread]).str.casefold().isin([fold(word) for word in (*MISSING_WORDS, *missing)])
        )
        unread[unread] = ~blank.to_numpy()
        problem = "is not a number. Mend it, or declare it with --missing (missing= in Python)."
        table.refuse(column, unread, problem)

    values = without_declared(values, missing)
    table.refuse(column, np.isinf(values), "is not a finite number. Mend it, or leave the cell empty.")
    _check_codes(table, column, values, beside)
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


def first_rows(entry: np.ndarray) -> np.ndarray:
    """Where each of these `numbered` entries first appears."""
    return np.flatnonzero(np.diff(np.maximum.accumulate(entry), prepend=-1))


def _warn_of_spellings(table: Rows, column: Hashable, labels: list[Any], codes: np.ndarray) -> None:
    """Of names that differ only in their letter case, or in the spaces inside them."""
    spellings = collections.defaultdict(list)
    for label in dict.fromkeys(label for label in labels if isinstance(label, str)):
        spellings[" ".join(unicodedata.normalize("NFC", label).casefold().split())].append(label)
    if not (alike := [each for each in spellings.values() if len(each) > 1]):
        return
    written = np.array(labels, object)[codes]
    counts = collections.Counter(written)
    rarer = [label for each in alike for label in sorted(each, key=counts.__getitem__)[:-1]]
    pairs = listing((" and ".join(map(repr, each)) for each in alike), 5)
    table.warn(
        pd.Series(written).isin(rarer).to_numpy(),
        f"{table.noun} {str(column)!r} has names that differ only in case or spacing: {pairs}. They count as "
        "different. If they mean the same, spell them alike.",
    )


def names(table: Rows, column: Hashable) -> tuple[pd.Series, np.ndarray]:
    """Labels of groups, as written but for the spaces round them, and a number for each."""
    cells, (codes, labels) = table.cells(column), distinct(table, column)
    texts = [
        label.decode(errors="backslashreplace") if isinstance(label, bytes) else label for label in labels
    ]
    spellings: dict[str, str] = {}  # an accent may be part of its letter or not, and a space may not break
    stripped = [
        spellings.setdefault(unicodedata.normalize("NFC", label.strip()).replace("\xa0", " "), label.strip())
        if isinstance(label, str)
        else label
        for label in texts
    ]
    if len(set(map(type, stripped))) > 1:
        stripped = list(map(as_name, stripped))
    empty = np.array([*(label == "" for label in stripped), True])
    if empty[:-1].any() or codes.min() < 0:
        table.refuse(column, empty[codes], "names no group. Fill it in, or remove the row.")
    _warn_of_spellings(table, column, stripped, codes)
    if stripped == list(labels):
        return cells, codes
    cleaned = np.array(stripped, object)
    return pd.Series(cleaned[codes], index=cells.index), pd.factorize(cleaned)[0][codes]
