"""What the user says about the columns, and the same in the data's own names."""

import collections
import dataclasses
from collections.abc import Hashable
from typing import Any, NamedTuple

import pandas as pd

from jaxpost._io import times
from jaxpost._io.lead_units import unit_of_lead
from jaxpost._io.options import FLAGS
from jaxpost._io.source import InputError, Source, listing
from jaxpost._io.units import Conversion, conversion
from jaxpost._runtime.records import saved_as

_SINGLE_ROLES = ("obs", "time", "issue_time", "mean", "sd", "forecast", "member_id")
_RUNS = ("run", "hour")
"""Where no column is named so, --pool takes these for the hour of issue."""


def as_tuple(values: Any) -> tuple[Any, ...]:
    if values is None:
        return ()
    return tuple(values) if pd.api.types.is_list_like(values) else (values,)


@saved_as("extra")
class Extra(NamedTuple):
    """A further predictor, or the members of another weather model."""

    name: str
    columns: tuple[Hashable, ...]
    is_model: bool = False

    @property
    def predictors(self) -> tuple[str, ...]:
        """The names of what a calibrator gets of it."""
        return (f"{self.name}_mean", f"{self.name}_sd") if self.is_model else (self.name,)


@saved_as("unit")
class Unit(NamedTuple):
    """The units that a column's values are `given` in, and those that they are `used` in."""

    column: Hashable
    given: str
    used: str


@saved_as("columns")
@dataclasses.dataclass(frozen=True)
class Columns:
    """Any two of `time`, `issue_time` and `lead` give the third."""

    obs: Hashable | None = None
    time: Hashable | None = None
    lead: Any = None
    members: Any = None
    mean: Hashable | None = None
    sd: Hashable | None = None
    by: Any = ()
    pool: Any = ()
    missing: Any = ()
    date_order: str | None = None
    encoding: str | None = None
    issue_time: Hashable | None = None
    member_id: Hashable | None = None
    lead_unit: float | None = None
    """The minutes that 1 stands for in a lead column."""
    forecast: Hashable | None = None
    predictors: Any = ()
    other_members: Any = ()
    """An entry for each weather model."""
    extras: tuple[Extra, ...] = ()
    """These take the place of `predictors` and `other_members`, once every role is filled."""
    coords: Any = ()
    """The longitude, the latitude and any altitude."""
    pools_runs: bool = False
    runs: tuple[tuple[int, ...], ...] | None = None
    """For each set of runs that is fitted together, their hours of issue. None until the times are read.

    It is empty where the hours are not told apart, as in a model of format 2.
    """
    units: tuple[Unit, ...] = ()
    about: dict[str, tuple[str, ...]] = dataclasses.field(default_factory=dict)
    """What the forecasts say that they are of. See `statements`."""
    sites: dict[str, tuple[Any, ...]] = dataclasses.field(default_factory=dict)
    """If a gridded forecast is read at stations, their names and then their `coords`, by column."""

    def __post_init__(self) -> None:
        for name in ("by", "pool", "missing", "predictors", "other_members", "coords"):
            object.__setattr__(self, name, as_tuple(getattr(self, name)))
        has_members = self.members is not None or self.member_id is not None
        forms = has_members + (self.mean is not None) + (self.forecast is not None)
        if (self.mean is None) != (self.sd is None) or forms > 1:
            raise InputError(
                "Name the forecast's columns either with --members, or with both --mean and --sd, or with "
                "--forecast for a deterministic one."
            )
        if len(self.coords) == 1 and isinstance(self.coords[0], str):
            object.__setattr__(self, "coords", tuple(name.strip() for name in self.coords[0].split(",")))
        if len(self.coords) not in (0, 2, 3):
            raise InputError(
                f"--coords takes the columns lon,lat or lon,lat,alt; got {listing(self.coords)}."
            )
        if self.date_order not in (None, *times.DATE_ORDERS):
            raise InputError(f"--date-order must be dmy or mdy; got {self.date_order!r}.")

    @property
    def lead_column(self) -> Hashable | None:
        return self.lead if times.duration(self.lead) is None else None

    @property
    def time_label(self) -> Hashable:
        """The column of the output that holds the valid time."""
        return "valid_time" if self.time is None else self.time

    @property
    def lead_label(self) -> Hashable | None:
        derived = self.lead is None and self.time is not None and self.issue_time is not None
        return "lead_hours" if derived else self.lead_column

    @property
    def forecasts(self) -> list[Hashable]:
        if self.forecast is not None:
            return [self.forecast]
        return [self.mean, self.sd] if self.members is None else list(self.members)

    @property
    def names_forecasts(self) -> bool:
        return any(each is not None for each in (self.members, self.mean, self.forecast))

    @property
    def has_spread(self) -> bool:
        return self.forecast is None

    @property
    def extra_columns(self) -> list[Hashable]:
        return list(dict.fromkeys(name for extra in self.extras for name in extra.columns))

    @property
    def predictor_names(self) -> tuple[str, ...]:
        return tuple(sorted(name for extra in self.extras for name in extra.predictors))

    @property
    def conversions(self) -> dict[Hashable, Conversion]:
        """For each column whose `units` need one. A standard deviation has no offset."""
        found = {unit.column: conversion(unit.given, unit.used) or Conversion() for unit in self.units}
        found = {name: Conversion(each.scale) if name == self.sd else each for name, each in found.items()}
        return {name: each for name, each in found.items() if each != Conversion()}

    @property
    def groups(self) -> list[Hashable]:
        return [*self.by, *self.pool]

    @property
    def labels(self) -> list[Hashable]:
        return [*as_tuple(self.time), *as_tuple(self.issue_time), *as_tuple(self.lead_column), *self.groups]

    @property
    def used(self) -> list[Hashable]:
        """Those with a role that no other may share. A predictor may be a member too."""
        others = [name for model in self.other_members for name in as_tuple(model)]
        named = [self.obs, *self.forecasts, *self.labels, self.member_id, *others]
        named += [name for name in self.coords if name not in named]
        return [name for name in named if name is not None]

    def looked_up(self, source: Source, needs_obs: bool) -> "Columns":
        """With each name and pattern as the source has it. An obs that is not needed may be absent."""
        given = {role: getattr(self, role) for role in _SINGLE_ROLES if getattr(self, role) is not None}
        found: dict[str, Any] = (
            {} if needs_obs or self.obs is None else {"obs": source.find(given.pop("obs"))}
        )
        found |= {role: source.column(name, FLAGS[role]) for role, name in given.items()}
        if self.members is not None:
            found["members"] = tuple(source.columns(self.members, "--members"))
        lead = None if self.lead_column is None else source.find(self.lead)
        if lead is None and self.lead_column is not None:
            source.fail(
                f"--lead is {str(self.lead)!r}, which is neither a duration such as 24h or 2d, nor a "
                f"{source.noun}. {source.contents}"
            )
        runs = [name for name in self.pool if name in _RUNS and source.find(name) is None]
        coords = [source.find(name) for name in self.coords]
        columns = dataclasses.replace(
            self,
            **found,
            coords=() if None in coords else coords,  # they may be in the obs alone
            pools_runs=self.pools_runs or bool(runs),
            other_members=(),
            lead=times.duration(self.lead) if lead is None else lead,
            by=[column for column in source.columns(self.by, "--by") if column != lead],
            pool=source.columns([name for name in self.pool if name not in runs], "--pool"),
        )
        for model in self.other_members:
            columns = dataclasses.replace(
                columns, other_members=(*columns.other_members, columns._members_of(source, model))
            )
        return columns

    def _members_of(self, source: Source, model: Any) -> tuple[Hashable, ...]:
        """Another weather model's members. A pattern skips the columns that have a role."""
        found = [
            name
            for pattern in source.patterns(model)
            for name in source.columns([pattern], "--other-members")
            if name not in self.used or not source.is_pattern(pattern)
        ]
        if not found:
            source.fail(f"each {source.noun} that matches --other-members {model!r} has another role.")
        return tuple(dict.fromkeys(found))

    def checked(self, source: Source) -> "Columns":
        """Once every role is filled. The lead column gets its unit."""
        name, roles = collections.Counter(self.used).most_common(1)[0]
        if roles > 1:
            source.fail(f"{source.noun} {name!r} is given two roles. Name each once, or narrow --members.")
        if self.members is not None and (len(self.members) == 1) != (self.member_id is not None):
            source.fail(
                f"--members selects {listing(self.members)}. A spread needs at least two {source.noun}s of "
                "members, or just one with --member-id to tell the members in it apart. A deterministic "
                "forecast goes in --forecast."
            )
        if self.lead_column is None:
            return self
        return dataclasses.replace(self, lead_unit=unit_of_lead(source, self.lead, self.lead_unit))
