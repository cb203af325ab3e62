"""Dependence across places, as a kernel of distance or as a matrix, and the fields that follow it."""

from typing import NamedTuple

import numpy as np
import scipy

from jaxpost._runtime.records import saved_as
from jaxpost._scenarios import correlations
from jaxpost._scenarios.history import Scores, is_present, position_in, take
from jaxpost._scenarios.places import Atlas

_MOST_CASES = 4000
_RANGES = 10
_SMOOTHNESS = (0.5, 2.5)
_HEIGHT_SHARES = (0, 0.1, 0.3, 1)  # a usual difference in height, as a share of a usual distance
_MOST_DENSE = 1500  # places
_WAVES = 512


def _matern(nu: float, distance: np.ndarray) -> np.ndarray:
    """As `spatial.Matern`, with a range of 1."""
    x = np.minimum(np.sqrt(2 * nu) * distance, 1e3)
    return np.exp(-x) * (1 if nu == 0.5 else 1 + x + x**2 / 3)


@saved_as("join_kernel")
class Kernel(NamedTuple):
    """The correlation of two places is `shared`, plus a weighted sum of Matérn kernels of their distance."""

    shared: float
    weights: np.ndarray
    ranges: np.ndarray
    smoothness: np.ndarray
    height_scale: float
    """The distance that one unit of height counts for."""

    def stretched(self, points: np.ndarray) -> np.ndarray:
        return np.column_stack([points[:, :-1], self.height_scale * points[:, -1]])

    def correlation(self, points: np.ndarray, others: np.ndarray) -> np.ndarray:
        """A point that is NaN has only the shared part."""
        apart = np.nan_to_num(
            scipy.spatial.distance.cdist(self.stretched(points), self.stretched(others)), nan=np.inf
        )
        total = np.full(apart.shape, self.shared)
        for weight, range_, nu in zip(self.weights, self.ranges, self.smoothness, strict=True):
            total += weight * _matern(nu, apart / range_)
        return total


@saved_as("join_matrix")
class Matrix(NamedTuple):
    """The correlations of places that have no position. Any other place has the `shared` one."""

    shared: float
    ids: np.ndarray
    values: np.ndarray


def _place_pairs(cube: Scores) -> correlations.Pairs:
    runs, places, _ = cube.value.shape
    seen = np.flatnonzero(is_present(cube).any((0, 1)))
    used = seen[np.linspace(0, len(seen) - 1, min(max(_MOST_CASES // runs, 2), len(seen))).astype(int)]
    scores = Scores(*(each[:, :, used].swapaxes(1, 2).reshape(-1, places) for each in cube))
    # The leads of a run share their errors, so it counts as one case.
    weights = np.full((1, len(scores.value)), 1 / len(used))
    return correlations.pairs_of(correlations.pair_sums(scores, weights)[0])


def _shares(columns: np.ndarray, pairs: correlations.Pairs) -> tuple[np.ndarray, float]:
    """Weights of the columns (pairs, n) that are not negative and sum to at most 1, and their misfit."""
    root = np.sqrt(pairs.cases)
    # The last column is the nugget, and the last row holds the sum of all weights at 1.
    design = np.pad(columns * root[:, None], [(0, 1), (0, 1)])
    design[-1] = root.sum()
    weights, misfit = scipy.optimize.nnls(design, np.append(pairs.correlation * root, root.sum()))
    return weights[:-1] / max(weights.sum(), 1), misfit


def _fitted_kernel(pairs: correlations.Pairs, points: np.ndarray) -> Kernel:
    """Least squares with a constant term keeps the mean correlation, and so the variance of an area's sum."""
    is_located = np.isfinite(points).all(1)
    first, second = np.nonzero(np.triu(pairs.cases > 0, 1) & is_located[:, None] & is_located)
    offsets = points[first] - points[second]
    along, up = np.linalg.norm(offsets[:, :-1], axis=1), np.abs(offsets[:, -1])
    if not along.any():
        return Kernel(max(_mean_correlation(pairs), 0), np.zeros(0), np.zeros(0), np.zeros(0), 0.0)
    ranges = np.geomspace(np.quantile(along[along > 0], 0.002), along.max(), _RANGES)
    ranges, smoothness = (each.ravel() for each in np.meshgrid(ranges, _SMOOTHNESS))
    found = []
    for share in _HEIGHT_SHARES if up.any() else [0]:
        scale = float(share and share * along.mean() / up.mean())
        apart = np.hypot(along, scale * up)
        parts = [_matern(nu, apart / range_) for nu, range_ in zip(smoothness, ranges, strict=True)]
        weights, misfit = _shares(
            np.column_stack([np.ones(len(apart)), *parts]), take(pairs, (first, second))
        )
        used = weights[1:] > 0
        found.append(
            (misfit, Kernel(float(weights[0]), weights[1:][used], ranges[used], smoothness[used], scale))
        )
    return min(found, key=lambda each: each[0])[1]


def _mean_correlation(pairs: correlations.Pairs) -> float:
    return float(correlations.group_means(pairs, np.eye(len(pairs.cases), dtype=int))[0, -1])


def place_dependence(cube: Scores, ids: np.ndarray, atlas: Atlas | None) -> Kernel | Matrix:
    """From scores (runs, places, leads)."""
    if len(ids) == 1:
        return Matrix(0.0, ids, np.ones((1, 1), np.float32))
    pairs = _place_pairs(cube)
    if atlas is not None:
        return _fitted_kernel(pairs, atlas.points_of(ids))
    shared = _mean_correlation(pairs)
    values = correlations.made_valid(correlations.shrunk(pairs, np.full(pairs.cases.shape, shared)))
    return Matrix(shared, ids, values.astype(np.float32))


class Loadings(NamedTuple):
    """A field is `common` times noise that all places share, plus `own` times each place's own noise."""

    common: np.ndarray
    own: np.ndarray


def _factored(among_known: np.ndarray, with_known: np.ndarray, index: np.ndarray) -> Loadings:
    """The known places take their rows of the Cholesky factor. Any other is regressed on those.

    `index` says where each place is among the known, or is −1. `with_known` has a row for each of the others.
    """
    np.fill_diagonal(among_known, 1 + 1e-9)
    factor = np.linalg.cholesky(among_known)
    common, own = factor[index], np.zeros(len(index))
    if len(with_known):
        others = scipy.linalg.solve_triangular(factor, with_known.T, lower=True).T
        explained = (others**2).sum(1)  # a new place may be said to share more than is possible
        common[index < 0] = others / np.sqrt(np.maximum(explained, 1))[:, None]
        own[index < 0] = np.sqrt(np.maximum(1 - explained, 0))
    return Loadings(common, own)


def _frequencies(nu: float, count: int, axes: int, rng: np.random.Generator) -> np.ndarray:
    """(count, axes): even draws from the spectrum of `_matern`, which is Student's law with 2ν degrees."""
    levels = scipy.stats.qmc.Halton(axes + 1, rng=rng).random(count).clip(1e-12, 1 - 1e-12)
    directions = scipy.special.ndtri(levels[:, 1:])
    squared_length = axes * scipy.special.fdtri(axes, 2 * nu, levels[:, :1])
    return directions * np.sqrt(squared_length / (directions**2).sum(1, keepdims=True))


def _waves(kernel: Kernel, points: np.ndarray, rng: np.random.Generator) -> Loadings:
    """Sines and cosines whose products average to the kernel. A place's row depends on no other place."""
    points = kernel.stretched(points)[:, : None if kernel.height_scale else -1]
    columns = [np.full((len(points), 1), kernel.shared**0.5)]
    for weight, range_, nu in zip(kernel.weights, kernel.ranges, kernel.smoothness, strict=True):
        count = int(np.ceil(_WAVES * weight / kernel.weights.sum()))
        phases = points @ _frequencies(nu, count, points.shape[1], rng).T / range_
        columns += [np.sqrt(weight / count) * wave(phases) for wave in (np.cos, np.sin)]
    common = np.nan_to_num(np.hstack(columns), copy=False)
    is_located = np.isfinite(points).all(1)
    return Loadings(common, np.sqrt(np.maximum(1 - kernel.shared - is_located * kernel.weights.sum(), 0)))


def loadings(
    dependence: Kernel | Matrix, ids: np.ndarray, atlas: Atlas | None, known: np.ndarray | None, seed: int
) -> Loadings:
    """A place's row depends on no other of the `ids`. `known` are those of the atlas when it was learnt."""
    if isinstance(dependence, Matrix):
        index = position_in(dependence.ids, ids)
        with_known = np.full(((index < 0).sum(), len(dependence.ids)), dependence.shared)
        return _factored(dependence.values.astype(float), with_known, index)
    assert atlas is not None
    if known is None or len(known) > _MOST_DENSE:
        return _waves(dependence, atlas.points_of(ids), np.random.default_rng(seed))
    index, points = position_in(known, ids), atlas.points_of(known)
    with_known = dependence.correlation(atlas.points_of(ids[index < 0]), points)
    return _factored(dependence.correlation(points, points), with_known, index)
