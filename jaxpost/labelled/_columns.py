"""What the user says about a table's columns, and the same in the table's own names."""

import collections
import dataclasses
from collections.abc import Hashable
from typing import Any

import pandas as pd

from jaxpost.labelled import _times
from jaxpost.labelled._table import InputError, Table, listing


def as_tuple(values: Any) -> tuple[Any, ...]:
    if values is None:
        return ()
    return tuple(values) if pd.api.types.is_list_like(values) else (values,)


@dataclasses.dataclass(frozen=True)
class Columns:
    obs: Hashable
    time: Hashable
    lead: Any
    members: Any = None
    mean: Hashable | None = None
    sd: Hashable | None = None
    by: Any = ()
    pool: Any = ()
    missing: Any = ()
    date_order: str | None = None
    encoding: str | None = None

    def __post_init__(self) -> None:
        for name in ("by", "pool", "missing"):
            object.__setattr__(self, name, as_tuple(getattr(self, name)))
        given = [value is not None for value in (self.members, self.mean, self.sd)]
        if given not in ([True, False, False], [False, True, True]):
            raise InputError(
                "Name the forecast's columns either with --members, or with both --mean and --sd."
            )
        if self.date_order not in (None, *_times.DATE_ORDERS):
            raise InputError(f"--date-order must be dmy or mdy; got {self.date_order!r}.")

    @property
    def lead_column(self) -> Hashable | None:
        return self.lead if _times.duration(self.lead) is None else None

    @property
    def forecasts(self) -> list[Hashable]:
        return [self.mean, self.sd] if self.members is None else list(self.members)

    @property
    def labels(self) -> list[Hashable]:
        return [self.time, *as_tuple(self.lead_column), *self.by, *self.pool]

    def resolved(self, table: Table, needs_obs: bool) -> "Columns":
        """With every name and pattern looked up. `obs` is None if it is neither there nor needed."""
        found: dict[str, Any] = {
            "obs": table.column(self.obs, "--obs") if needs_obs else table.find(self.obs),
            "time": table.column(self.time, "--time"),
        }
        if self.members is None:
            found |= {"mean": table.column(self.mean, "--mean"), "sd": table.column(self.sd, "--sd")}
        else:
            found["members"] = tuple(table.columns(self.members, "--members"))
            if len(found["members"]) < 2:
                table.fail(
                    f"--members selects only {listing(found['members'])}. A spread needs at least two."
                )
        lead = _times.duration(self.lead) if self.lead_column is None else table.find(self.lead)
        if lead is None:
            table.fail(
                f"--lead is {str(self.lead)!r}, which is neither a duration such as 24h or 2d, nor a column. "
                f"The columns are {listing(table.frame.columns)}."
            )
        by = [
            column for column in table.columns(self.by, "--by") if self.lead_column is None or column != lead
        ]
        columns = dataclasses.replace(
            self, **found, lead=lead, by=by, pool=table.columns(self.pool, "--pool")
        )
        column, roles = collections.Counter([columns.obs, *columns.forecasts, *columns.labels]).most_common(
            1
        )[0]
        if roles > 1:
            table.fail(f"column {column!r} is given two roles. Name each column once, or narrow --members.")
        return columns
