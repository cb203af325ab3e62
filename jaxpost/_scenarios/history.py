"""The rows of runs, and their past errors as scores of a standard normal variable."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy
from jax import Array

from jaxpost._runtime import chunks
from jaxpost.distributions import Distribution

_ROWS_PER_CHUNK = 4096


class RunRows(NamedTuple):
    """Each array has an entry for each row. The rows that were issued at one time are a run."""

    issued: np.ndarray
    valid: np.ndarray
    lead: np.ndarray
    """In minutes."""
    hour: np.ndarray
    """Numbers the sets of runs that are fitted apart, by their hour of issue."""
    place: np.ndarray
    """An id from `places.place_ids`."""


class Scores(NamedTuple):
    """`Φ⁻¹(F(obs))`, and the scores at which point masses censor it. All are 0 with no obs or no forecast."""

    value: Any
    lower: Any
    upper: Any


class History(NamedTuple):
    rows: RunRows
    scores: Scores


def take(tree: Any, index: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[index], tree)


def concatenated(trees: Sequence[Any]) -> Any:
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *trees)


def _scores_chunk(_: None, chunk: tuple[Array, Distribution]) -> Scores:
    from jaxpost.copula._latent import to_latent

    return Scores(*to_latent(*chunk))


def normal_scores(obs: np.ndarray, forecast: Distribution) -> Scores:
    """Of flat rows."""
    scores = chunks.map_chunks(_scores_chunk, None, (obs, forecast), shape=obs.shape, size=_ROWS_PER_CHUNK)
    return jax.tree.map(lambda leaf: np.asarray(leaf, np.float32), scores)


def is_present(scores: Scores) -> Any:
    return scores.upper > scores.lower


def middle_scores(scores: Scores) -> np.ndarray:
    """One number for each error, or NaN. An obs at a point mass takes the middle of that mass."""
    value, lower, upper = scores
    middle = np.where(value <= lower, scipy.special.ndtri(scipy.special.ndtr(lower) / 2), value)
    middle = np.where(value >= upper, -scipy.special.ndtri(scipy.special.ndtr(-upper) / 2), middle)
    return np.where(is_present(scores), middle, np.nan)


def position_in(known: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Where each value stands among the sorted `known` ones, or −1."""
    if not len(known):
        return np.full(len(values), -1)
    index = np.minimum(np.searchsorted(known, values), len(known) - 1)
    return np.where(known[index] == values, index, -1)


def as_cube(history: History, issued: np.ndarray, places: np.ndarray, leads: np.ndarray) -> Scores:
    """The scores as (runs, places, leads), along these sorted labels. Other rows are left out."""
    rows = history.rows
    index = np.stack(
        [position_in(issued, rows.issued), position_in(places, rows.place), position_in(leads, rows.lead)]
    )
    is_kept = (index >= 0).all(0)
    cube = np.zeros((3, len(issued), len(places), len(leads)), np.float32)
    cube[:, *index[:, is_kept]] = [each[is_kept] for each in history.scores]
    return Scores(*cube)
