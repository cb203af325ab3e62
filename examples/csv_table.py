"""The CSV files of the examples, whose layouts are not those of `jaxpost.labelled`."""

import io
import re
import sys
import unicodedata
from pathlib import Path

import numpy as np
import pandas as pd


def looks_like_a_code(values: np.ndarray) -> np.ndarray:
    return np.isin(values, (-999, -999.9, -9999, -9999.9, -99999)) | (abs(values) >= 1e20)


def read_cells(path: Path, *names: str) -> pd.DataFrame:
    """As text, under the first line that holds the `names`. The columns are in lower case."""
    content = path.read_bytes()
    try:
        text = content.decode("utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
    except UnicodeDecodeError:
        print(f"{path} is not UTF-8, so it is read as Windows-1252", file=sys.stderr)
        text = content.decode("cp1252")
    lines = io.StringIO(unicodedata.normalize("NFC", text), newline=None).readlines()
    headers = (row for row, line in enumerate(lines) if set(names) <= set(re.findall(r"\w+", line.lower())))
    if (top := next(headers, None)) is None:
        raise ValueError(f"no line names {' and '.join(names)}")
    separator = max(",;\t", key=lines[top].count)
    as_text = {"dtype": str, "keep_default_na": False, "header": None, "skip_blank_lines": False}
    table = pd.read_csv(io.StringIO("".join(lines[top:])), sep=separator, **as_text)
    table.index += top
    table = table.fillna("").apply(lambda column: column.str.strip())
    table = table.set_axis(table.iloc[0].str.lower(), axis=1).iloc[1:]
    if table.columns[table.columns != ""].has_duplicates:
        raise ValueError("two columns have one name")
    table.attrs["decimal"] = "." if separator == "," else ","
    return table[(table != "").any(axis=1)]


def numbers(table: pd.DataFrame, name: str, within: tuple[float, float] = (-np.inf, np.inf)) -> np.ndarray:
    if name not in table:
        raise ValueError(f"there is no column {name}")
    text = table[name].str.replace(table.attrs["decimal"], ".")
    values = pd.to_numeric(text, errors="coerce").to_numpy(float)
    faulty = ~np.isfinite(values) & ~text.str.lower().isin(["", "na", "nan"]).to_numpy()
    faulty |= (values < within[0]) | (values > within[1]) | looks_like_a_code(values)
    if faulty.any():
        row = table.index[faulty][0]
        raise ValueError(f"row {row + 1} has {name} {table[name][row]!r}. Leave a missing value empty")
    return values
