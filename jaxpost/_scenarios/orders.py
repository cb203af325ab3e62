"""For each row, which member takes its lowest quantile, which the next, and so on."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy

from jaxpost._scenarios import fields
from jaxpost._scenarios.history import History, RunRows, position_in, take
from jaxpost._scenarios.leads import season_of, year_share
from jaxpost._scenarios.lessons import Gaussian, Lesson, Templates, with_errors
from jaxpost._scenarios.noise import row_noise, run_generator, uniform_noise
from jaxpost._scenarios.places import Atlas

_FEWEST_CANDIDATES = 180  # runs, from the nearest days of the year
_PLACES_PER_PASS = 8192
_TIE_BREAK = 1e-4


class Draw(NamedTuple):
    members: int
    seed: int
    atlas: Atlas | None = None
    known: np.ndarray | None = None
    """The places that the atlas had before any new ones joined it."""


def _runs(issued: np.ndarray) -> Iterator[tuple[np.datetime64, np.ndarray]]:
    order = np.argsort(issued, kind="stable")
    times, starts = np.unique(issued[order], return_index=True)
    return zip(times, np.split(order, starts[1:]), strict=True)


def _nearest(leads: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    return np.searchsorted((leads[1:] + leads[:-1]) / 2, wanted)


def _gaussian(draw: Draw, lesson: Lesson, rows: RunRows) -> np.ndarray:
    """(rows, members). The two factors act in turn, so no matrix spans both places and leads."""
    assert isinstance(lesson.dependence, Gaussian)
    (factors, across), (ids, place) = lesson.dependence, np.unique(rows.place, return_inverse=True)
    common, own = fields.loadings(across, ids, draw.atlas, draw.known, draw.seed)
    lead, latent = _nearest(lesson.leads, rows.lead), np.empty((len(place), draw.members))
    for issued, run in _runs(rows.issued):
        shape = len(lesson.leads), draw.members
        shared = run_generator(draw.seed, issued).standard_normal((common.shape[1], np.prod(shape)))
        field = (common @ shared).reshape(len(ids), *shape)
        if own.any():
            noise = uniform_noise(draw.seed, issued, ids[:, None], lesson.leads, draw.members)
            field += own[:, None, None] * scipy.special.ndtri(noise)
        latent[run] = (factors[season_of(issued)] @ field)[place[run], lead[run]]
    return latent


def _gaussian_in_passes(draw: Draw, lesson: Lesson, rows: RunRows) -> np.ndarray:
    turn = np.unique(rows.place, return_inverse=True)[1] // _PLACES_PER_PASS
    latent = np.empty((len(turn), draw.members))
    for number in range(turn.max() + 1):
        latent[turn == number] = _gaussian(draw, lesson, take(rows, turn == number))
    return latent


def _schaake(draw: Draw, lesson: Lesson, rows: RunRows) -> np.ndarray:
    assert isinstance(lesson.dependence, Templates)
    past, typical, ids, errors = lesson.dependence
    place, lead = position_in(ids, rows.place)[:, None], _nearest(lesson.leads, rows.lead)[:, None]
    latent, rest = row_noise(draw.seed, rows, draw.members), np.sqrt(max(1 - (typical**2).mean(), 0.01))
    for issued, run in _runs(rows.issued):
        apart = np.abs((year_share(past) - year_share(issued) + 0.5) % 1 - 0.5)
        candidates = np.argsort(apart, kind="stable")[: max(_FEWEST_CANDIDATES, 2 * draw.members)]
        chosen = np.resize(run_generator(draw.seed, issued).permutation(candidates), draw.members)
        own = np.where(place[run] >= 0, errors[place[run], chosen, lead[run]], np.nan)
        stand_in = typical[chosen, lead[run]] + rest * latent[run]
        latent[run] = np.where(np.isnan(own), stand_in, own + _TIE_BREAK * latent[run])
    return latent


def learnt_order(
    draw: Draw, lessons: Sequence[Lesson], rows: RunRows, history: History | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """The order (rows, members), and the rows that no lesson serves. Those are shuffled independently.

    Templates take their errors from any `history` as they are used, so only one set at a time takes memory.
    """
    turn, order = np.full(len(rows.place), -1), np.empty((len(rows.place), draw.members), np.int16)
    for number, lesson in enumerate(lessons):
        turn[(rows.hour == lesson.hour) & ~(rows.issued < lesson.since)] = number
    for number in np.unique(turn):
        own = take(rows, turn == number)
        if number < 0:
            latent = row_noise(draw.seed, own, draw.members)
        else:
            lesson = lessons[number] if history is None else with_errors(lessons[number], history)
            method = _schaake if isinstance(lesson.dependence, Templates) else _gaussian_in_passes
            latent = method(draw, lesson, own)
        order[turn == number] = latent.argsort(1)
    return order, turn < 0


def raw_order(draw: Draw, raw: np.ndarray, rows: RunRows) -> np.ndarray:
    """That of the `raw` members (rows, m), which repeat if they are too few. Ties fall at random.

    A member that is missing in a row takes a random rank there.
    """
    template = raw[:, np.arange(draw.members) % raw.shape[1]]
    noise = uniform_noise(draw.seed, rows.issued, rows.place, rows.lead, draw.members)
    if (gaps := np.isnan(template).any(1)).any():
        present = (~np.isnan(raw[gaps])).sum(1, keepdims=True)
        pick = (noise[gaps] * 1024 % 1 * present).astype(int)  # from digits that the ties do not rest on
        others = np.take_along_axis(np.sort(raw[gaps], 1), pick, 1)
        template[gaps] = np.where(np.isnan(template[gaps]), others, template[gaps])
    return np.lexsort((noise, template), axis=1)
