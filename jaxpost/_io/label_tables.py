"""The labels of a table or a grid as columns, so that one piece of code reads both."""

import dataclasses
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxpost._io.columns import Columns, as_tuple
from jaxpost._io.source import Source, Table


@dataclasses.dataclass(frozen=True, eq=False)
class Coordinates(Table):
    noun = "variable"

    def place(self, rows: np.ndarray) -> str:
        return f"position {rows.argmax()}"


def label_table(source: Any, names: Sequence[Hashable], sizes: Mapping[Hashable, int] | None = None) -> Table:
    """A table itself. A grid gives a row for each combination of the dimensions `sizes`, or of the names'."""
    if isinstance(source, Table):
        return source
    for name in names:
        if " since " in str(source.attributes(name).get("units")):
            source.fail(f"{name!r} holds counts, not dates. Open the data with decode_times=True.")
    if sizes is None:
        sizes = {dim: size for name in names for dim, size in source.variable(name).sizes.items()}
    spread = {name: source.loaded(name).set_dims(dict(sizes)) for name in names}
    return Coordinates(
        pd.DataFrame({name: each.to_numpy().ravel() for name, each in spread.items()}), source.source
    )


def clock_table(source: Source, columns: Columns, *others: Hashable) -> Table:
    """One that holds the times, the lead and the `others`."""
    clocks = [*as_tuple(columns.time), *as_tuple(columns.issue_time), *as_tuple(columns.lead_column)]
    return label_table(source, [*clocks, *others])
