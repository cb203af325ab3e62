"""Places by ids that depend on their names alone, so that no order of rows or blocks can matter."""

import hashlib
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy

from jaxpost._runtime.records import saved_as
from jaxpost._scenarios.history import position_in

SAMPLE = 384
_NEIGHBOURS = np.array([0, 1, 3, 10, 30, 100])


def place_ids(keys: Sequence[tuple[str, ...]]) -> np.ndarray:
    """Saved models hold these, so the hash must never change."""
    names = ("\x1f".join(key).encode(errors="replace") for key in keys)
    digests = b"".join(hashlib.blake2b(name, digest_size=8).digest() for name in names)
    return np.frombuffer(digests, "<u8").astype(np.uint64)


@saved_as("join_atlas")
class Atlas(NamedTuple):
    """Where places are."""

    ids: np.ndarray
    """Sorted."""
    coords: np.ndarray
    """(places, 3): x and y, or longitude and latitude, and then a height. None of them is missing."""
    distance: str

    @classmethod
    def of(cls, ids: np.ndarray, coords: np.ndarray, distance: str) -> "Atlas":
        """A place with no position is left out, and one with no height takes the usual height."""
        located = np.flatnonzero(np.isfinite(coords[:, :2]).all(1))
        ids, first = np.unique(ids[located], return_index=True)
        coords = coords[located[first]].astype(float)
        has_height = np.isfinite(coords[:, 2])
        coords[~has_height, 2] = np.median(coords[has_height, 2]) if has_height.any() else 0
        return cls(ids, coords, distance)

    def coords_of(self, ids: np.ndarray) -> np.ndarray:
        """NaN for a place that it lacks."""
        index = position_in(self.ids, ids)
        return np.where(index[:, None] >= 0, self.coords[index], np.nan)

    def points_of(self, ids: np.ndarray) -> np.ndarray:
        """Points between which distances are Euclidean, with the height last."""
        from jaxpost.spatial._geometry import embed

        coords = self.coords_of(ids)
        return np.column_stack([embed(coords[:, :2], self.distance, "coords", np), coords[:, 2]])


def sampled(ids: np.ndarray, atlas: Atlas | None) -> np.ndarray:
    """At most `SAMPLE` of the sorted ids. Places come with neighbours, which show the short distances."""
    located = ids if atlas is None else ids[position_in(atlas.ids, ids) >= 0]
    if atlas is None or len(located) <= SAMPLE:
        return np.union1d(located[:SAMPLE], np.setdiff1d(ids, located)[: max(SAMPLE - len(located), 0)])
    points = atlas.points_of(located)[:, :-1]
    near = scipy.spatial.KDTree(points).query(points[: SAMPLE // len(_NEIGHBOURS)], _NEIGHBOURS + 1)[1]
    return np.unique(located[near])
