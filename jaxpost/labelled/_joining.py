"""`--join`: what the commands do to make their members scenarios."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxpost._io import limits
from jaxpost._io.archive import Archive
from jaxpost._io.inputs import Input
from jaxpost._io.method import choose
from jaxpost._io.source import InputError
from jaxpost._io.written import written_members
from jaxpost._runtime.records import saved_as
from jaxpost._scenarios import lessons, orders, places
from jaxpost._scenarios.history import History, RunRows, Scores, normal_scores, take
from jaxpost._scenarios.lessons import Lesson
from jaxpost._scenarios.places import Atlas
from jaxpost._status import Status
from jaxpost.calibration import Calibrated, Cases
from jaxpost.labelled._describe import take_rows
from jaxpost.labelled._run_rows import atlas_of, with_new_places
from jaxpost.labelled._schemes import check_seed
from jaxpost.labelled._sites import Positions

JOINS = ("ecc", "schaake", "gaussian")
VALUES_IN_ONE_BLOCK = 100_000_000
_UNLOCATED = limits.Limit(3000, "places with no coordinates, for --join gaussian")
_LEADS = limits.Limit(1000, "different leads, for --join")

Replay = Callable[[Cases, Any], Calibrated]
"""A calibrator's hindcast of the cases, from a time on."""


@saved_as("join")
class Learnt(NamedTuple):
    """What a model keeps for its scenarios."""

    kind: str
    atlas: Atlas | None
    lessons: tuple[Lesson, ...] = ()

    @property
    def needs_all_places(self) -> bool:
        return self.kind == "gaussian" and self.atlas is None


class Guide(NamedTuple):
    """What the order of some rows' members is taken from."""

    raw_members: Any
    lessons: tuple[Lesson, ...]
    history: History | None = None
    """That of the rows' places, if the lessons lack their errors."""
    positions: Positions | None = None
    """Those in new data, which may have places that the model has not seen."""


def check_join(join: Any, members: int | None = None) -> None:
    """`members` is None for a command that writes none."""
    if join is not None:
        choose("--join", join, JOINS)
        if members is not None and members < 2:
            raise InputError("--join puts members in order, so it needs --ensemble N, with N at least 2.")


def check_raw_members(kind: str | None, data: Input) -> None:
    if kind == "ecc" and data.columns.members is None:
        data.source.fail(
            "--join ecc copies the order of the raw members, and this forecast has none. Use --join gaussian."
        )


def planned(kind: str | None, data: Input) -> Learnt | None:
    """A join that is still to be learnt from these data."""
    check_raw_members(kind, data)
    return None if kind is None else Learnt(kind, atlas_of(data))


@dataclasses.dataclass(frozen=True, eq=False)
class Joining:
    """A job's join."""

    join: Learnt
    seed: int
    is_small: bool
    """Whether all places fit in one block, which saves a first pass."""
    in_turn_from: Any = None
    """A hindcast learns again and again, for the rows from this time on, or NaT for all. A fit has None."""
    lessons: dict[str, tuple[Lesson, ...]] | None = None
    """By scheme, if a first pass has learnt them."""

    @classmethod
    def of(cls, join: Learnt, data: Input, seed: int, members: int, in_turn_from: Any = None) -> "Joining":
        """`members` counts those of all schemes."""
        check_seed(seed)
        layout = data.layout
        values = 0 if layout is None else layout.count(list(layout.sizes)) * (members + layout.width + 50)
        return cls(join, int(seed), values <= VALUES_IN_ONE_BLOCK, in_turn_from)

    @property
    def learns(self) -> bool:
        return self.join.kind != "ecc"

    @property
    def needs_all_places(self) -> bool:
        return self.is_small or self.join.needs_all_places

    @property
    def needs_history(self) -> bool:
        """Whether it needs the past errors of the rows at hand."""
        return self.join.kind == "schaake" or (self.learns and self.lessons is None)

    def sample_of(self, ids: np.ndarray) -> np.ndarray:
        """The places to learn from, among these sorted ones."""
        return ids if self.join.needs_all_places else places.sampled(ids, self.join.atlas)

    def learn(self, source: str, history: History, ids: np.ndarray) -> tuple[Lesson, ...]:
        """`ids` are all the places. The history holds at least the `sample_of` them."""
        rows, first = history.rows, None
        if self.in_turn_from is not None:
            first = rows.issued[~(rows.valid < self.in_turn_from)].min()
        history = take(history, np.isin(rows.place, self.sample_of(ids)))
        rows = history.rows
        runs, count, leads = (len(np.unique(each)) for each in (rows.issued, rows.place, rows.lead))
        _UNLOCATED.check(source, count, "Give --coords, or use --join schaake.")
        _LEADS.check(source, leads, "Round the leads, or check --lead.")
        limits.VALUES.check(source, runs * count * leads, "Check that the rows of a run share an issue time.")
        return lessons.learn(self.join.kind, history, self.join.atlas, len(ids), first)

    def lessons_of(self, scheme: str, source: str, history: History | None) -> tuple[Lesson, ...]:
        """Those of a first pass, or else those of the history of the rows at hand."""
        if history is None or self.lessons is not None:
            return (self.lessons or {}).get(scheme, ())
        return self.learn(source, history, np.unique(history.rows.place))

    def reorder(self, results: dict[str, Any], rows: RunRows, guide: Guide) -> None:
        """Join the members, which the `results` of the `rows` hold in ascending order."""
        names = written_members(list(results))
        atlas = self.join.atlas
        draw = orders.Draw(
            len(names), self.seed, with_new_places(atlas, guide.positions), atlas and atlas.ids
        )
        if self.learns:
            order, is_alone = orders.learnt_order(draw, guide.lessons, rows, guide.history)
            is_flagged = is_alone & (results["status"] == Status.OK)
            results["status"] = np.where(is_flagged, Status.NOT_JOINED, results["status"])
        else:
            order = orders.raw_order(draw, guide.raw_members, rows)
        members = np.empty((len(names), len(order)))
        np.put_along_axis(members, order.T, np.array([results[name] for name in names]), 0)
        results.update(zip(names, members, strict=True))


def with_scores(scores: Scores, archive: Archive, rows: np.ndarray, result: Calibrated) -> Scores:
    """The normal `scores` of all the archive's rows, with those of the flat `result` at `rows`."""
    found: Any = np.array(scores)
    found[:, rows] = normal_scores(archive.transformed_obs[rows], result.forecast)
    return Scores(*found)


def earlier_scores(archive: Archive, cases: Cases, replay: Replay, before: np.datetime64 | None) -> Scores:
    """Those of forecasts out of sample, for as many of the rows before a time as a lesson remembers."""
    labels, blank = archive.labels, Scores(*np.zeros((3, len(archive.obs)), np.float32))
    if before is None or not (is_early := (labels.time < before) & ~archive.misdated).any():
        return blank
    begin = lessons.memory_begins(labels.time[is_early])
    rows = np.flatnonzero(is_early & (labels.time >= begin))
    result = replay(cases._only(cases.time < before), begin)
    return with_scores(blank, archive, rows, take_rows(result, (labels.series[rows], archive.slot[rows])))
