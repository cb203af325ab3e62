"""Training batches. Each depends on the seed and its step alone, so that a run can resume."""

import functools
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from jaxpost.downscaling._archive import GAP, read, window, with_steps
from jaxpost.downscaling._network import Terrain
from jaxpost.downscaling._settings import Architecture
from jaxpost.downscaling._step import Batch

_CELLS_IN_A_SAMPLE = 96  # neighbours have much the same rain, so more would add time and little else


def _spans(corner: np.ndarray, patch: tuple[int, ...]) -> list[slice]:
    return [slice(int(first), int(first) + side) for first, side in zip(corner, patch, strict=True)]


class FinePatches:
    """Squares of fine cells, each with the whole coarse grid."""

    def __init__(self, obs: Any, coarse: Any, observed: np.ndarray, patch: int) -> None:
        self.obs, self.coarse, self.patch = obs, coarse, tuple(min(patch, side) for side in observed.shape)
        # Corners beyond the grid are moved onto it, or its edges would seldom be seen.
        axes = [
            np.clip(np.arange(-(own // 2), side - own + own // 2 + 1), 0, side - own)
            for own, side in zip(self.patch, observed.shape, strict=True)
        ]
        corners = np.stack(np.meshgrid(*axes), -1).reshape(-1, 2)
        cells = sliding_window_view(observed, self.patch).sum((-2, -1))[corners[:, 0], corners[:, 1]]
        self.corners = corners[cells > 0].astype(np.int32)
        self.to_cover = round(max(observed.sum() / cells[cells > 0].mean(), 1))

    def example(self, rows: np.ndarray, corner: np.ndarray, _: np.random.Generator) -> tuple[np.ndarray, ...]:
        obs = read(self.obs, rows, np.float32, *_spans(corner, self.patch))
        return with_steps(read(self.coarse, rows, np.float32)), obs, corner


class SampledCells:
    """Squares of the coarse grid, each with a sample of its fine cells, however many there are."""

    def __init__(self, obs: Any, coarse: Any, observed: np.ndarray, patch: int, terrain: Terrain) -> None:
        self.obs, self.coarse, self.sides = obs, coarse, np.array(coarse.shape[-3:-1])
        self.patch = tuple(np.minimum(patch, self.sides).tolist())
        self.cells = np.argwhere(observed).astype(np.int32)
        nearest = [weights.argmax(1)[own] for weights, own in zip(terrain[:2], self.cells.T, strict=True)]
        # Grouped by their nearest coarse point, so that a draw need not look at every cell.
        self.points, group, self.counts = np.unique(
            np.column_stack(nearest), axis=0, return_inverse=True, return_counts=True
        )
        self.cells, self.firsts = (
            self.cells[np.argsort(group.ravel(), kind="stable")],
            self.counts.cumsum() - self.counts,
        )
        self.corners = np.clip(self.points - np.array(self.patch) // 2, 0, self.sides - self.patch).astype(
            np.int32
        )
        self.to_cover = round(len(self.points) / np.mean([len(self._inside(each)) for each in self.corners]))

    def _inside(self, corner: np.ndarray) -> np.ndarray:
        """The coarse points with cells, but for those close to where the patch cuts the grid."""
        margin, end = np.minimum((np.array(self.patch) - 1) // 2, 2), corner + self.patch
        low, high = corner + margin * (corner > 0), end - margin * (end < self.sides)
        return np.flatnonzero(((self.points >= low) & (self.points < high)).all(1))

    def example(
        self, rows: np.ndarray, corner: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, ...]:
        inside = self._inside(corner)
        points = rng.choice(inside, _CELLS_IN_A_SAMPLE, p=self.counts[inside] / self.counts[inside].sum())
        cells = self.cells[self.firsts[points] + rng.integers(self.counts[points])]
        steps = [slice(None)] * (len(self.coarse.shape) - 4)
        coarse = with_steps(read(self.coarse, rows, np.float32, *steps, *_spans(corner, self.patch)))
        return coarse, self._obs(rows, cells), corner, cells

    def _obs(self, rows: np.ndarray, cells: np.ndarray) -> np.ndarray:
        if type(self.obs) in (np.ndarray, np.memmap):  # these need not read the cells between
            obs = self.obs[rows[:, None], cells[:, 0], cells[:, 1]]
            return np.where(rows[:, None] == GAP, np.nan, obs).astype(np.float32)
        first = cells.min(0)
        box = read(self.obs, rows, np.float32, *_spans(first, tuple(np.ptp(cells, axis=0) + 1)))
        return box[:, cells[:, 0] - first[0], cells[:, 1] - first[1]]


Places = FinePatches | SampledCells


def _windows(length: int, days: int) -> int:
    return -(-length // days) + 1


class Batches:
    def __init__(
        self, places: Places, line: np.ndarray, days: int, size: int, per_epoch: int, seed: Any
    ) -> None:
        self.places, self.line, self.seed = places, line, seed
        self.days, self.size, self.per_epoch = days, size, per_epoch
        self._plan = functools.lru_cache(1)(self._plan_epoch)

    def _plan_epoch(self, epoch: int) -> tuple[np.ndarray, np.ndarray]:
        rng, count = np.random.default_rng([*self.seed, epoch]), self.per_epoch * self.size
        windows = rng.permutation(count) % _windows(len(self.line), self.days)
        begins = windows * self.days - rng.integers(0, self.days, count)
        return begins.reshape(-1, self.size), rng.choice(self.places.corners, (self.per_epoch, self.size))

    def __getitem__(self, step: int) -> Batch:
        begins, corners = (each[step % self.per_epoch] for each in self._plan(step // self.per_epoch))
        rng = np.random.default_rng([step, *self.seed])
        examples = [
            self.places.example(window(self.line, begin, self.days), corner, rng)
            for begin, corner in zip(begins, corners, strict=True)
        ]
        return Batch(*map(np.stack, zip(*examples, strict=True)))


def batches_of(
    obs: Any,
    coarse: Any,
    lines: list[np.ndarray],
    observed: np.ndarray,
    terrain: Terrain,
    architecture: Architecture,
    size: int,
    seeds: list[np.ndarray],
) -> list[Batches]:
    """For each network's timeline. An epoch covers the grid on each day of the longest."""
    places: Places = (
        FinePatches(obs, coarse, observed, architecture.patch)
        if architecture.upsample == "first"
        else SampledCells(obs, coarse, observed, architecture.patch, terrain)
    )
    per_epoch = -(-_windows(max(map(len, lines)), architecture.days) * places.to_cover // size)
    return [
        Batches(places, line, architecture.days, size, per_epoch, seed)
        for line, seed in zip(lines, seeds, strict=True)
    ]
