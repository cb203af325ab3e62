"""Tell which field is the rain, which are the coarse predictors, and which are static."""

import dataclasses
import math
import re
from collections.abc import Hashable, Sequence
from typing import Any

from jaxpost._io import vocabulary
from jaxpost._io.downscaling.fields import Field, Plane, fields_of, finest_plane, open_dataset
from jaxpost._io.grids.source import Grid
from jaxpost._io.source import fold, listing

_RAIN = re.compile(r"pr|rr|tp|prcp|ppt|.*(precip|rain).*")
_LAYOUT = (
    "Downscaling needs coarse fields on (time, latitude, longitude), and daily rain on a finer grid, "
    "each with its own axes of one dimension. Axes y and x of a projection will do too."
)


def _is_static(field: Field) -> bool:
    return field.clock is None or field.times.size == 1


def _names(fields: Sequence[Field]) -> str:
    return listing(dict.fromkeys(each.name for each in fields)) or "none"


def _cells(field: Field) -> int:
    return math.prod(field.plane.shape)


def _is_named_as_rain(field: Field) -> bool:
    facts = field.name, field.grid.attributes(field.name).get("standard_name")
    return any(_RAIN.fullmatch(vocabulary.words(each)) for each in facts)


def _is_coarser(field: Field, other: Field) -> bool:
    return field.plane.spacing > 1.001 * other.plane.spacing


@dataclasses.dataclass(frozen=True, eq=False)
class Inputs:
    """The main input, and any separate ones of the rain and of the fine grid's static fields."""

    main: Grid
    observations: Grid | None
    target: Grid | None
    fields: list[Field]

    @classmethod
    def open(cls, data: Any, observations: Any, target: Any, missing: Any) -> "Inputs":
        main = open_dataset(data, missing)
        others = [None if each is None else open_dataset(each, missing) for each in (observations, target)]
        grids = [each for each in (others[1], others[0], main) if each is not None]
        return cls(main, others[0], others[1], [field for each in grids for field in fields_of(each)])

    @property
    def grids(self) -> list[Grid]:
        return [each for each in (self.main, self.observations, self.target) if each is not None]

    def close(self) -> None:
        for each in self.grids:
            each.release(())

    def _changing(self, grid: Grid) -> list[Field]:
        return [each for each in self.fields if each.grid is grid and each.clock is not None]

    def _chosen(self, grid: Grid, among: list[Field], names: Any, flag: str, kind: str) -> list[Field]:
        found = grid.columns(names, flag)
        for name in found:
            if not any(each.name == name for each in among):
                dims = listing(grid.variable(name).dims)
                grid.fail(
                    f"{name!r}, on ({dims}), is no {kind}, as {flag} needs. These are: {_names(among)}."
                )
        return [each for name in found for each in among if each.name == name]

    def rain(self, name: Hashable | None) -> Field:
        """The one that is named, or else the only one on the finest grid, or the only one called rain."""
        grid = self.observations or self.main
        found = changing = self._changing(grid)
        if not changing:
            grid.fail(f"no variable is a map that changes with time. {_LAYOUT} {grid.contents}")
        if name is not None:
            found = self._chosen(grid, changing, [name], "--rain", "map that changes with time")
        elif (
            len(found := [one for one in changing if not any(_is_coarser(one, each) for each in changing)])
            > 1
        ):
            found = [each for each in found if _is_named_as_rain(each)]
        if len(found) > 1 and len({each.name for each in found}) == 1:
            grid.fail(f"the rain, {found[0].name!r}, also runs along {listing(found[0].levels)}. Select one.")
        if len(found) != 1:
            grid.fail(
                f"the rain is not clear among {_names(changing)}. Name it with --rain, or give its file with "
                "--observations (rain= and observations= in Python)."
            )
        return found[0]

    def predictors(self, names: Any, rain: Field) -> list[Field]:
        """Those that are named, or else all on coarser grids, or else all others."""
        changing = [each for each in self._changing(self.main) if each is not rain]
        if names is not None:
            found = self._chosen(self.main, changing, names, "--predictors", "coarse field")
        else:
            changing = [each for each in changing if not _is_static(each)]
            found = [each for each in changing if _is_coarser(each, rain)] or changing
        if not found:
            self.main.fail(f"there is no coarse field beside the rain, {rain.name!r}. {_LAYOUT}")
        for field in found:
            for dim in field.levels:
                is_level = not (
                    vocabulary.named(vocabulary.MEMBER_ID, [dim]) or vocabulary.named(vocabulary.LEAD, [dim])
                )
                if not is_level and self.main.dataset.sizes[dim] > 1:
                    self.main.fail(f"{field.name!r} has members or leads, along {dim!r}. Select one of them.")
        return found

    def static(self, names: Any, rain: Field) -> list[Field]:
        """Those that are named, or else all that the rain's grid has. A name counts once."""
        static = [each for each in self.fields if _is_static(each) and each is not rain]
        if names is None:
            found = [each for each in static if each.grid is self.target or rain.plane.is_part_of(each.plane)]
        elif not len(names) or names == "none":
            found = []
        else:
            grid = self.target or next((each.grid for each in static), self.main)
            found = self._chosen(grid, static, names, "--static", "static map")
        return list({each.label: self.find(each.label, found) or each for each in found}.values())

    def find(self, label: str, among: Sequence[Field]) -> Field | None:
        return next((each for each in among if fold(each.label) == fold(label)), None)

    def known_predictors(self, labels: Sequence[str]) -> list[Field]:
        changing = self._changing(self.main)
        found = [self.find(label, changing) for label in labels]
        if absent := [label for label, each in zip(labels, found, strict=True) if each is None]:
            self.main.fail(
                f"the model needs the coarse fields {listing(absent)}, with their times. The maps that "
                f"change with time are: {listing(each.label for each in changing) or 'none'}."
            )
        return [each for each in found if each is not None]

    def known_static(self, labels: Sequence[str]) -> list[Field | None]:
        return [self.find(label, list(filter(_is_static, self.fields))) for label in labels]

    def fine_plane(self, rain: Field | None, predictors: Sequence[Field]) -> tuple[Grid, Plane] | None:
        """The grid to forecast on, and the input that has it. There may be only coarse fields."""
        if self.target is not None:
            if (plane := finest_plane(self.target)) is None:
                self.target.fail(f"--grid needs the axes lat and lon, or y and x. {self.target.contents}")
            return self.target, plane
        if rain is not None:
            return rain.grid, rain.plane
        plane = finest_plane(self.main)
        is_finer = plane is not None and all(
            each.plane.spacing > 1.001 * plane.spacing for each in predictors
        )
        return (self.main, plane) if plane is not None and is_finer else None

    def known_rain(self, name: Hashable | None, usual: str) -> Field | None:
        """New data needs no rain, unless it is named or has a file of its own."""
        found = self.find(usual, self._changing(self.observations or self.main)) if name is None else None
        return self.rain(name) if found is None and (name is not None or self.observations) else found
