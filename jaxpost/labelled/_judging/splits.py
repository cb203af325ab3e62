"""`--split`: the groups of cases that a scorecard has rows for."""

import itertools
import logging
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxpost._io import values
from jaxpost._io.columns import as_tuple
from jaxpost._io.inputs import Input
from jaxpost._io.source import InputError, Rows, listing
from jaxpost._io.times import in_units

SEASONS = ("DJF", "MAM", "JJA", "SON")
CARD_COLUMNS = ("system", "score", "cases", "value", "skill", "lower", "upper")
_OF_TIME: dict[str, Callable[[pd.DatetimeIndex], Any]] = {
    "month": lambda time: time.month,
    "season": lambda time: pd.Categorical.from_codes(time.month % 12 // 3, pd.Index(SEASONS), ordered=True),
    "hour": lambda time: time.hour,
    "year": lambda time: time.year,
}
BUILT_IN = ("lead", *_OF_TIME)


class Split(NamedTuple):
    """Each row's group, as its position among the labels."""

    codes: np.ndarray
    labels: pd.Index

    def take(self, rows: Any) -> "Split":
        return self._replace(codes=self.codes[rows])


def split_names(split: Any) -> tuple[Hashable, ...]:
    """From a list, or from text such as "lead,season"."""
    given = [
        name for each in as_tuple(split) for name in (each.split(",") if isinstance(each, str) else [each])
    ]
    names = tuple(dict.fromkeys(name.strip() if isinstance(name, str) else name for name in given))
    if taken := [name for name in names if name in CARD_COLUMNS]:
        raise InputError(f"--split {listing(taken)}: the scorecard has a column of that name. Rename yours.")
    return names


def split_column(data: Input, name: Hashable) -> Hashable | None:
    """The input's column for a split that is not built in, if it has one."""
    column = data.source.find(name)
    if column is not None and column == data.columns.obs:
        data.source.fail(
            "--split by the obs would reward false alarms, as each group is chosen by what happened. For "
            "extremes, give --threshold."
        )
    return column


def note_shadowed(split: Sequence[Hashable], inputs: Sequence[Input]) -> None:
    for data, name in itertools.product(inputs, _OF_TIME):
        if name in split and data.source.find(name) is not None:
            note = "%s: --split %s is that of the valid time. To split by your own %r, rename it."
            logging.getLogger("jaxpost").info(note, data.source.source, name, name)


def check_has_lead(split: Sequence[Hashable], has_lead: bool) -> None:
    if "lead" in split and not has_lead:
        raise InputError("--split lead needs the lead time, and none was found. Name it with --lead.")


def of_column(table: Rows, column: Hashable) -> Split:
    """The labels are text, whatever the other blocks hold. `as_numbers` turns them back."""
    codes, found = values.distinct(table, column)
    same, labels = pd.factorize(pd.Index([*(values.as_name(each).strip() for each in found), "(empty)"]))
    return Split(same[codes], labels)


def as_numbers(labels: pd.Index) -> pd.Index:
    """If all are numbers that print as they are. Station 03772 is not."""
    if labels.dtype.kind != "O" or isinstance(labels, pd.CategoricalIndex):
        return labels
    numbers = pd.Index(pd.to_numeric(labels.to_series(), errors="coerce"))
    return numbers if list(map(values.as_name, numbers)) == list(labels) else labels


def of_times(name: Hashable, valid: np.ndarray, lead: np.ndarray) -> Split:
    """The lead is in hours. The others are of the valid time."""
    codes, found = pd.factorize((lead if name == "lead" else valid).view(np.int64), size_hint=1024)
    if name == "lead":
        return Split(codes, pd.Index(in_units(found.view(lead.dtype))))
    times = pd.DatetimeIndex(found.view(valid.dtype).astype("datetime64[s]"))
    same, labels = pd.factorize(pd.Index(_OF_TIME[str(name)](times)))
    return Split(same[codes], labels)
