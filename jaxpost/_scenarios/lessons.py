"""What a join learns from past errors, and when: no run's order rests on an obs that came after it."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxpost._runtime.records import saved_as
from jaxpost._scenarios.fields import Kernel, Matrix, place_dependence
from jaxpost._scenarios.history import History, Scores, as_cube, is_present, middle_scores, take
from jaxpost._scenarios.leads import lead_factors
from jaxpost._scenarios.places import Atlas

FEWEST_RUNS = 10
_ALWAYS = np.datetime64("NaT", "m")
_MEMORY = 730  # days that have a run, so an archive of summers alone is remembered for longer
_REFIT_AFTER = np.timedelta64(91, "D")
_REFIT_ON_GROWTH = 1.25
_TEMPLATE_VALUES, _FEWEST_TEMPLATES = 50_000_000, 100


@saved_as("join_gaussian")
class Gaussian(NamedTuple):
    """The latent correlation of two rows is that of their leads times that of their places."""

    lead_factors: np.ndarray
    places: Kernel | Matrix


@saved_as("join_templates")
class Templates(NamedTuple):
    """Past runs, whose errors lend their order to the members."""

    issued: np.ndarray
    typical: np.ndarray
    """(runs, leads): the mean score of the places, which stands in where a place has none."""
    ids: Any = None
    """The places, sorted. This and the errors are None until a block of places fills them in."""
    errors: Any = None
    """(places, runs, leads): scores, or NaN."""


@saved_as("join_lesson")
class Lesson(NamedTuple):
    """It serves the runs of one hour that are issued from `since` on, or all of them if that is NaT."""

    since: np.datetime64
    hour: int
    leads: np.ndarray
    dependence: Gaussian | Templates


def memory_begins(times: np.ndarray) -> np.datetime64:
    """The first of the days that a lesson learns from, if these are the times before it."""
    return np.unique(times.astype("datetime64[D]"))[-_MEMORY:][0].astype(times.dtype)


def _templates(cube: Scores, issued: np.ndarray, places: int) -> Templates:
    present = is_present(cube)
    counts = present.sum((1, 2))
    full = np.flatnonzero(counts >= 0.8 * np.median(counts))
    most = max(_TEMPLATE_VALUES // (places * present.shape[2]), _FEWEST_TEMPLATES)
    kept = full[np.linspace(0, len(full) - 1, min(most, len(full))).astype(int)]
    totals, present = np.nansum(middle_scores(take(cube, kept)), 1), present[kept].sum(1)
    of_run = totals.sum(1, keepdims=True) / present.sum(1, keepdims=True)
    return Templates(issued[kept], np.where(present, totals / np.maximum(present, 1), of_run))


def _refits(issued: np.ndarray, verified: np.ndarray, first: np.datetime64) -> Iterator[np.datetime64]:
    """`verified` holds the sorted times at which past runs became known."""
    last, size = first, 0
    for time in issued[issued >= first]:
        count = int(np.searchsorted(verified, time, "right"))
        is_due = count >= _REFIT_ON_GROWTH * size or (count > size and time - last >= _REFIT_AFTER)
        if count >= FEWEST_RUNS and is_due:
            last, size = time, count
            yield time


def _lessons_of_hour(
    kind: str, history: History, atlas: Atlas | None, places: int, first: np.datetime64 | None
) -> Iterator[Lesson]:
    rows = history.rows
    (issued, run), ids, leads = (
        np.unique(rows.issued, return_inverse=True),
        *map(np.unique, (rows.place, rows.lead)),
    )
    cube = as_cube(history, issued, ids, leads)
    ends = (issued + np.timedelta64(1, "m")).view(np.int64)  # with a lead of 0, no run learns from itself
    np.maximum.at(ends, run, rows.valid.view(np.int64))
    ends, has_scores = ends.view(issued.dtype), is_present(cube).any((1, 2))
    if first is None:
        times = [ends.max()] * bool(has_scores.sum() >= FEWEST_RUNS)
    else:
        times = list(_refits(issued, np.sort(ends[has_scores]), first))
    for since in times:
        known = has_scores & (ends <= since)
        known &= issued >= memory_begins(issued[known])
        past = take(cube, known)
        dependence: Gaussian | Templates
        if kind == "schaake":
            dependence = _templates(past, issued[known], places)
        else:
            dependence = Gaussian(lead_factors(past, issued[known]), place_dependence(past, ids, atlas))
        yield Lesson(_ALWAYS if first is None else since, int(rows.hour[0]), leads, dependence)


def learn(
    kind: str, history: History, atlas: Atlas | None, places: int, first: np.datetime64 | None
) -> tuple[Lesson, ...]:
    """Lessons in turn for the runs from the issue time `first` on or, with None, one from all the history.

    The history may be of a sample of the `places`.
    """
    hours = history.rows.hour
    return tuple(
        lesson
        for hour in np.unique(hours)
        for lesson in _lessons_of_hour(kind, take(history, hours == hour), atlas, places, first)
    )


def with_errors(lesson: Lesson, history: History) -> Lesson:
    """Templates get the errors of the places in this history."""
    templates, ids = lesson.dependence, np.unique(history.rows.place)
    if not isinstance(templates, Templates):
        return lesson
    errors = middle_scores(as_cube(history, templates.issued, ids, lesson.leads)).swapaxes(0, 1)
    return lesson._replace(dependence=templates._replace(ids=ids, errors=errors.astype(np.float16)))


def of_all_blocks(blocks: list[tuple[Lesson, ...]]) -> tuple[Lesson, ...]:
    """The blocks have the same lessons, but for the errors of their own places."""

    def merged(lessons: tuple[Any, ...]) -> Lesson:
        first, parts = lessons[0], [each.dependence for each in lessons]
        if not isinstance(first.dependence, Templates):
            return first
        ids, order = np.unique(np.concatenate([each.ids for each in parts]), return_index=True)
        errors = np.concatenate([each.errors for each in parts])[order]
        return first._replace(dependence=first.dependence._replace(ids=ids, errors=errors))

    return tuple(map(merged, zip(*blocks, strict=True)))
