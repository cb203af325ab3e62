"""Training patches. Each batch depends on the seed and its step alone, so that a run can resume."""

import functools
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from jaxpost.downscaling._archive import read, window, with_steps
from jaxpost.downscaling._step import Batch


class Batches:
    def __init__(
        self,
        obs: Any,
        coarse: Any,
        line: np.ndarray,
        observed: np.ndarray,
        days: int,
        patch: int,
        size: int,
        seed: Any,
    ) -> None:
        self.obs, self.coarse, self.line, self.days, self.size, self.seed = (
            obs,
            coarse,
            line,
            days,
            size,
            seed,
        )
        self.patch = tuple(min(patch, side) for side in observed.shape)
        # Corners beyond the grid are moved onto it, or its edges would seldom be seen.
        axes = [
            np.clip(np.arange(-(own // 2), side - own + own // 2 + 1), 0, side - own)
            for own, side in zip(self.patch, observed.shape, strict=True)
        ]
        corners = np.stack(np.meshgrid(*axes), -1).reshape(-1, 2)
        cells = sliding_window_view(observed, self.patch).sum((-2, -1))[corners[:, 0], corners[:, 1]]
        self.corners = corners[cells > 0].astype(np.int32)
        self.windows = -(-len(line) // days) + 1
        self.per_epoch = -(-self.windows * round(max(observed.sum() / cells[cells > 0].mean(), 1)) // size)
        self._plan = functools.lru_cache(1)(self._plan_epoch)

    def _plan_epoch(self, epoch: int) -> tuple[np.ndarray, np.ndarray]:
        rng, count = np.random.default_rng([*self.seed, epoch]), self.per_epoch * self.size
        begins = rng.permutation(count) % self.windows * self.days - rng.integers(0, self.days, count)
        return begins.reshape(-1, self.size), rng.choice(self.corners, (self.per_epoch, self.size))

    def __getitem__(self, step: int) -> Batch:
        begins, corners = (each[step % self.per_epoch] for each in self._plan(step // self.per_epoch))
        coarse, obs = [], []
        for begin, corner in zip(begins, corners, strict=True):
            rows = window(self.line, begin, self.days)
            cells = (
                slice(int(first), int(first) + side) for first, side in zip(corner, self.patch, strict=True)
            )
            coarse.append(with_steps(read(self.coarse, rows, np.float32)))
            obs.append(read(self.obs, rows, np.float32, *cells))
        return Batch(np.stack(coarse), np.stack(obs), corners)
